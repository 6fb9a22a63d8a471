package raidnode

import (
	"context"
	"fmt"
	"slices"
	"syscall"

	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/usage"
)

// A Description is the state of one file.
type Description struct {
	Path   string `json:"path"`
	Inode  uint64 `json:"inode"`
	Length int64  `json:"length"`
	Blocks int    `json:"blocks"`
	// State is replicated, raiding, pending, raided, trial, stale, restored or unraided.
	State string `json:"state"`
	// Reason says why the file is not raided, or not as its policy asks.
	Reason              string `json:"reason,omitempty"`
	Policy              string `json:"policy,omitempty"`
	Replication         int    `json:"replication"`
	OriginalReplication int    `json:"original_replication,omitempty"`
	// StoredBytes is the replicas that the NameNode lists. ParityBytes of them are its share of parity.
	StoredBytes int64 `json:"stored_bytes"`
	ParityBytes int64 `json:"parity_bytes"`
	// PendingBytes of the stored ones come free when the snapshots that pin its replicas are deleted.
	PendingBytes int64 `json:"pending_bytes,omitempty"`
	// Nominal is set if that share is only what its code makes usual: see Usage.NominalFiles.
	Nominal    bool `json:"nominal,omitempty"`
	LostBlocks int  `json:"lost_blocks"` // Of the file itself.
	// Health is the verdict that fsck gives. It takes in the file's copies in snapshots.
	Health health.File `json:"health"`
	// Unrecoverable is set if some lost block cannot be rebuilt.
	Unrecoverable bool                `json:"unrecoverable"`
	Code          string              `json:"code,omitempty"`
	Parity        string              `json:"parity,omitempty"`
	Stripes       []StripeDescription `json:"stripes"`
	// Bundled is set if its stripes have other files' blocks too. Only the superuser is told the Bundle.
	Bundled bool               `json:"bundled,omitempty"`
	Bundle  *BundleDescription `json:"bundle,omitempty"`
}

// A BundleDescription is the files whose blocks share stripes.
type BundleDescription struct {
	Inode     uint64        `json:"inode"`
	Directory string        `json:"directory"` // The one whose guard holds them.
	Files     []BundledFile `json:"files"`
}

// A BundledFile is a file as it was bundled, and what has become of it.
type BundledFile struct {
	Path   string `json:"path"` // Where the newest guard has it.
	Inode  uint64 `json:"inode"`
	Length int64  `json:"length"`
	// State is ok, changed, or for a deleted file guarded or gone.
	State string `json:"state"`
}

// A StripeDescription is one stripe, and where its blocks are.
type StripeDescription struct {
	Index      int                 `json:"index"`
	Generation int                 `json:"generation"`
	Margin     int                 `json:"margin"`
	Problems   []string            `json:"problems"` // With its spread.
	Members    []MemberDescription `json:"members"`
}

// A MemberDescription is one block of a stripe.
type MemberDescription struct {
	Member int    `json:"member"`
	Parity bool   `json:"parity"`
	Block  string `json:"block"`
	Length int64  `json:"length"`
	// State is ok, lost, corrupt, changed or gone.
	State    string               `json:"state"`
	Replicas []ReplicaDescription `json:"replicas"`
	File     string               `json:"file,omitempty"` // Set if it is a block of another file of the bundle.
}

// A ReplicaDescription is where one copy is.
type ReplicaDescription struct {
	Node    string `json:"node"`
	UUID    string `json:"uuid"`
	Rack    string `json:"rack"`
	Storage string `json:"storage"`
	Down    bool   `json:"down"`
}

// Describe tells a file's state, stripes and placement, or why it is not raided.
func (n *Node) Describe(ctx context.Context, path string) (*Description, error) {
	file, err := n.site.Cluster.Stat(ctx, path)
	if err != nil {
		return nil, err
	}
	return View{Node: n}.Describe(ctx, file)
}

// Describe is Node.Describe for a file that has been looked up. The caller must have made sure that
// a User may read it, and must keep the words of an error from them.
func (v View) Describe(ctx context.Context, file store.File) (*Description, error) {
	n, path := v.Node, file.Path
	if file.Mode.IsDir() {
		return nil, fmt.Errorf("%s %w; name a file, or use usage or fsck", path, syscall.EISDIR)
	}
	o, goal := n.converter().Observe(file), n.policyGoal(path)
	var next plan.Course
	var awaitsRoll bool
	err := o.LookEverywhere(ctx)
	if err == nil {
		next, awaitsRoll, err = usage.NewProspects(&n.site).Of(ctx, o, goal)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	f := &o.Facts
	charge, err := usage.ChargeOne(ctx, &n.site, v.User, *f.File, f.Marker)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	d := &Description{
		Path: path, Inode: file.Inode, Length: file.Length, Blocks: len(file.Blocks), Replication: f.File.Replication,
		StoredBytes: charge.Stored(*f.File), ParityBytes: charge.Parity, PendingBytes: charge.Pending, Nominal: charge.Nominal,
		Bundled: f.Marker.Shares(), LostBlocks: len(f.Nodes.LostBlocks(*f.File)), Stripes: []StripeDescription{},
	}
	d.State, d.Reason = v.explain(f, goal, next)
	if awaitsRoll && d.Reason == "" {
		d.Reason = usage.NextRoll
	}
	if f.Foreign.Kind == plan.ProtectedElsewhere {
		d.Reason = f.Foreign.Error()
	}
	if goal.Policy != nil {
		d.Policy = goal.Policy.Name
	}
	if f.Marker.Active() {
		d.OriginalReplication = f.Marker.Original
	}
	h, err := n.site.Fixer.Diagnose(ctx, *f.File, f.Nodes)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	d.Health, d.Unrecoverable = health.Merge(h.File, h.Copies), h.Verdict == health.Unrecoverable
	if h.Share(file.Inode).State == health.Pending {
		d.State = health.Pending
	}
	// Whether a bundle is pending is kept on its record, which the charge has read.
	if d.Bundled && charge.Pending > 0 && next.Restore == "" {
		d.State, d.Reason = health.Pending, "snapshots keep the replicas of its bundle, which go when those are deleted"
	}
	for _, s := range h.Stripes {
		if d.Parity == "" {
			d.Code, d.Parity = s.Cover.CodeID, s.Cover.Parity.Path
		}
		d.Stripes = append(d.Stripes, describeStripe(s, f.Nodes))
	}
	if v.User != nil {
		return forUser(d, *f.File, h.Stripes), nil
	}
	if f.Bundle != nil {
		d.addBundle(f.Bundle)
	}
	return d, nil
}

// addBundle also says whose each block in the stripes is.
func (d *Description) addBundle(b *survey.Bundle) {
	d.Bundle = &BundleDescription{Inode: b.Inode, Directory: b.Dir}
	owners := map[string]string{}
	for i, was := range b.Files {
		f := BundledFile{Path: b.PathOf(was), Inode: was.Inode, Length: was.Length(), State: bundledState(b, i)}
		for _, block := range was.AsEncoded() {
			if was.Inode != d.Inode {
				owners[block.String()] = f.Path
			}
		}
		d.Bundle.Files = append(d.Bundle.Files, f)
	}
	for _, s := range d.Stripes {
		for i, m := range s.Members {
			s.Members[i].File = owners[m.Block]
		}
	}
}

func bundledState(b *survey.Bundle, i int) string {
	was, now := b.Files[i], b.Live[i]
	switch {
	case now != nil && was.Matches(*now):
		return "ok"
	case now != nil:
		return "changed"
	case slices.ContainsFunc(b.Guarded, func(f *store.File) bool { return f.Inode == was.Inode }):
		return "guarded"
	}
	return "gone"
}

func (v View) explain(f *plan.Facts, goal plan.Goal, next plan.Course) (state, reason string) {
	state = "replicated"
	if f.Marker != nil {
		state = string(f.Marker.State)
	}
	switch {
	case next.Restore != "" && v.User != nil:
		return "stale", usage.Stale
	case next.Restore != "":
		return "stale", next.Restore + "; the next pass restores its replicas"
	case next.Skip.Kind != "" && v.User != nil:
		return state, usage.Discreet(next.Skip)
	case next.Skip.Kind != "":
		return state, next.Skip.Error()
	case hdfspath.Within(f.File.Path, f.Config.ParityRoot):
		return state, "it is parity"
	case next.Encode:
		return state, "the next pass raids it with " + next.Terms.CodeID
	case f.Marker.Pending() && next.Pin.Holds():
		if v.User != nil {
			next.Pin.At = "" // It may be in a directory that they cannot read.
		}
		return state, next.Pin.Why()
	case next.Place && state != string(parity.Raided):
		return state, "the next pass finishes raiding it"
	case state == string(parity.Trial):
		return state, "it has parity, and keeps its replicas, since its policy is a trial"
	case goal.Policy == nil && !f.Marker.Active():
		return state, plan.Because(plan.NoPolicy).Error()
	}
	return state, ""
}

func describeStripe(s health.Stripe, nodes *survey.Nodes) StripeDescription {
	d := StripeDescription{Index: s.Index, Generation: s.Cover.Name.Generation, Margin: s.Margin, Problems: append([]string{}, s.Problems...)}
	for i, m := range s.Members {
		if m.Match == survey.Absent {
			continue
		}
		member := MemberDescription{
			Member: i, Parity: i >= len(s.Data()), Block: store.Block{ID: m.ID, Stamp: m.Stamp}.String(),
			Length: m.Length, State: memberState(m, nodes), Replicas: []ReplicaDescription{},
		}
		for _, r := range m.Block.Replicas {
			node := nodes.Node(r.Node)
			member.Replicas = append(member.Replicas, ReplicaDescription{node.Name, string(node.ID), node.Rack, string(r.Storage), node.Down})
		}
		d.Members = append(d.Members, member)
	}
	return d
}

func memberState(m survey.Member, nodes *survey.Nodes) string {
	switch {
	case m.Holder == nil:
		return "gone"
	case m.Block.Corrupt:
		return "corrupt"
	case nodes.Lost(m.Block):
		return "lost"
	case m.Match == survey.Grown:
		return "changed"
	}
	return "ok"
}
