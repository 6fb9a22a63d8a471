package survey

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// A BadReplica is one that was proved to hold wrong bytes, or to be gone from its node.
type BadReplica struct {
	Path   string `json:"path"` // Of the file that has the block: the parity file, for parity.
	Block  string `json:"block"`
	Parity bool   `json:"parity"`
	Node   string `json:"node"`
	Cause  string `json:"cause"`
}

func (b BadReplica) String() string {
	return fmt.Sprintf("%s of %s on %s: %s", b.Block, b.Path, b.Node, b.Cause)
}

// Replicas checks replicas against their manifests, tells damage from what only looks like it, and
// reports damage to the NameNode.
type Replicas struct{ survey *Surveyor }

// Verify reads one replica of an intact member, and checks every byte.
func (s Replicas) Verify(ctx context.Context, r *Recipe, member int, node store.NodeID) error {
	return engine.Verify(ctx, s.survey.Cluster, r.member(member), r.TrailerOf(member), node)
}

var errOtherChecksum = errors.New("the block does not use CRC32C, which is what the manifest has")

// Confirm is Compare, but reads a replica whose checksums cannot be compared.
func (s Replicas) Confirm(ctx context.Context, r *Recipe, member int, node store.NodeID) error {
	if err := s.Compare(ctx, r, member, node); !errors.Is(err, errOtherChecksum) {
		return err
	}
	return s.Verify(ctx, r, member, node)
}

// Compare checks the checksums that a node keeps for a replica against the manifest. It moves
// no data, so it finds a replica that is wrong in itself, but not one that has rotted.
func (s Replicas) Compare(ctx context.Context, r *Recipe, member int, node store.NodeID) error {
	got, err := s.survey.Cluster.ReplicaCRC(ctx, r.Members[member].Block, node)
	switch {
	case err != nil:
		return err
	case got.Type != store.CRC32C:
		return errOtherChecksum
	case got.Sum != parity.ExtendCRC(r.Manifest.Member(member).CRC, r.TrailerOf(member)):
		return engine.ErrMismatch
	}
	return nil
}

// Report tells the NameNode of the faults that are damage, and returns those.
func (s Replicas) Report(ctx context.Context, stripe *Stripe, faults []engine.Fault, nodes *Nodes) ([]BadReplica, error) {
	reported, err := stripe.sift(faults, nodes, func(m Member, f engine.Fault) (bool, error) {
		return s.ReportBlock(ctx, *m.Holder, m.Block, f.Node, f.Cause)
	})
	for _, bad := range reported {
		s.survey.Log.Warn("bad replica", "path", bad.Path, "block", bad.Block, "parity", bad.Parity, "node", bad.Node, "cause", bad.Cause)
	}
	return reported, err
}

// Damage returns what Report would, and tells nobody.
func (s Replicas) Damage(ctx context.Context, stripe *Stripe, faults []engine.Fault, nodes *Nodes) ([]BadReplica, error) {
	return stripe.sift(faults, nodes, func(m Member, f engine.Fault) (bool, error) {
		damage, _, err := s.weigh(ctx, *m.Holder, m.Block, f.Node, f.Cause)
		return damage, err
	})
}

// sift describes, each once, the faults in intact members that are damage.
func (s *Stripe) sift(faults []engine.Fault, nodes *Nodes, isDamage func(Member, engine.Fault) (bool, error)) ([]BadReplica, error) {
	var bad []BadReplica
	var errs []error
	for n, f := range faults {
		m := s.Members[f.Member]
		repeat := slices.ContainsFunc(faults[:n], func(g engine.Fault) bool { return g.Member == f.Member && g.Node == f.Node })
		if m.Match != Intact || repeat {
			continue
		}
		damage, err := isDamage(m, f)
		errs = append(errs, err)
		if damage {
			bad = append(bad, BadReplica{m.Holder.Path, m.Block.String(), f.Member >= len(s.Data()), nodes.Node(f.Node).Name, f.Cause.Error()})
		}
	}
	return bad, errors.Join(errs...)
}

// ReportBlock tells the NameNode of one replica's fault, and returns true, if that is damage.
func (s Replicas) ReportBlock(ctx context.Context, holder store.File, b store.Block, node store.NodeID, cause error) (bool, error) {
	damage, tell, err := s.weigh(ctx, holder, b, node, cause)
	if err == nil && tell {
		err = s.survey.Cluster.ReportCorrupt(ctx, b, node)
	}
	return damage && err == nil, err
}

// weigh takes a fresh look at a fault, which may rest on an old listing. It says whether the fault
// is damage, and whether the NameNode has yet to be told.
func (s Replicas) weigh(ctx context.Context, holder store.File, b store.Block, node store.NodeID, cause error) (damage, tell bool, _ error) {
	now, err := s.refreshHolder(ctx, holder, b)
	if Vanished(err) {
		return false, false, nil
	} else if err != nil {
		return false, false, err
	}
	// A user who truncates and appends makes good bytes fail the old checks.
	i := slices.IndexFunc(now.Blocks, func(n store.Block) bool { return n.ID == b.ID && n.Stamp == b.Stamp })
	if i < 0 || now.Open && i == len(now.Blocks)-1 {
		return false, false, nil
	}
	if !errors.Is(cause, store.ErrNoReplica) {
		return true, true, nil
	}
	return s.weighMissing(ctx, now.Blocks[i], node, now.Replication)
}

// refreshHolder looks again at the file that has a block. For a joined file, that is one of the bundle's.
func (s Replicas) refreshHolder(ctx context.Context, holder store.File, b store.Block) (store.File, error) {
	if !holder.Mode.IsDir() {
		return refresh(ctx, s.survey.Cluster, holder)
	}
	bundle, err := s.survey.Bundles.Look(ctx, holder.Inode)
	if err != nil {
		return store.File{}, err
	}
	for _, f := range bundle.Holders() {
		if slices.ContainsFunc(f.Blocks, func(own store.Block) bool { return own.ID == b.ID }) {
			return *f, nil
		}
	}
	return store.File{}, fs.ErrNotExist
}

// weighMissing is for a replica that its node did not have. A replica that was moved, or dropped
// as surplus, stays listed for some seconds, and no listing marks it. So its absence is damage
// only if it leaves the block short, and the other nodes are asked, since they may lack it too.
func (s Replicas) weighMissing(ctx context.Context, b store.Block, node store.NodeID, replication int) (damage, tell bool, _ error) {
	probe := func(n store.NodeID) error {
		_, err := s.survey.Cluster.ReplicaCRC(ctx, b, n)
		return err
	}
	others := slices.DeleteFunc(slices.Clone(b.Replicas), func(r store.Replica) bool { return b.Corrupt || r.Node == node })
	if len(others) >= replication {
		others = slices.DeleteFunc(others, func(r store.Replica) bool { return engine.Accuses(probe(r.Node)) })
	}
	if len(others) >= replication {
		return false, false, nil
	}
	if !b.On(node) {
		// Either the node has told the NameNode by now, or the replica went long ago. The next
		// listing shows a block that is merely short for what it is, so only a lost one counts.
		return len(others) == 0, false, nil
	}
	// A move may have brought it back since.
	err := probe(node)
	if engine.Accuses(err) {
		return true, true, nil
	}
	return false, false, err
}
