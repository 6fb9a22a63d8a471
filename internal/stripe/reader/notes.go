package reader

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const reportTimeout = 5 * time.Second

// Notes tell what reading a file took.
type Notes struct {
	Decoded int64 // How many of the bytes returned were computed from parity.
	Bad     []survey.BadReplica
}

// Notes are complete once the file has been read to its end, or closed.
func (f *File) Notes() Notes {
	f.mu.Lock()
	defer f.mu.Unlock()
	return Notes{f.notes.Decoded, slices.Clone(f.notes.Bad)}
}

func (f *File) noteDecoded(n int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.notes.Decoded += int64(n)
}

type replicaID struct {
	block uint64
	node  store.NodeID
}

func (f *File) knownBad(b store.Block, node store.NodeID) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.bad[replicaID{b.ID, node}]
}

func (f *File) reportFaults(stripe *survey.Stripe, faults []engine.Fault) {
	for _, fault := range faults {
		if m := stripe.Members[fault.Member]; m.Match == survey.Intact {
			f.report(*m.Holder, m.Block, fault.Node, fault.Member >= len(stripe.Data()), fault.Cause)
		}
	}
}

// report tells the NameNode of a bad replica, once. The read goes on whatever comes of that.
func (f *File) report(holder store.File, b store.Block, node store.NodeID, isParity bool, cause error) {
	id, missing := replicaID{b.ID, node}, errors.Is(cause, store.ErrNoReplica)
	if missing && holder.Striped {
		return // Nothing here can tell an internal block that has moved from one that is lost.
	}
	f.mu.Lock()
	known := f.bad[id]
	f.bad[id] = true
	f.mu.Unlock()
	if known {
		return
	}
	// Close cancels the file's context before it collects the last faults.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(f.ctx), reportTimeout)
	defer cancel()
	var told bool
	var err error
	if holder.Striped { // It does not list its internal blocks, and they never change.
		told, err = true, f.survey.Cluster.ReportCorrupt(ctx, b, node)
	} else {
		told, err = f.survey.Replicas.ReportBlock(ctx, holder, b, node, cause)
	}
	if missing && !told {
		f.mu.Lock()
		delete(f.bad, id) // It may be moved back.
		f.mu.Unlock()
	}
	if err != nil {
		f.survey.Log.Warn("cannot report a bad replica", "path", holder.Path, "block", b.String(), "error", err)
	} else if !told {
		return // The block has changed or moved, so the check proved nothing.
	}
	bad := survey.BadReplica{Path: holder.Path, Block: b.String(), Parity: isParity, Node: string(node), Cause: cause.Error()}
	nodes, _ := f.survey.Cluster.Nodes(store.WithoutVolumes(ctx)) // Only the superuser may ask. For others the id must do.
	if i := slices.IndexFunc(nodes, func(n store.Node) bool { return n.ID == node }); i >= 0 {
		bad.Node = nodes[i].Name
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.notes.Bad = append(f.notes.Bad, bad)
}
