package main

import (
	"context"
	"fmt"

	"github.com/hdfsraid/hdfsraid/volume"
)

const (
	verbFlush   = "flush"
	verbStats   = "stats"
	verbGC      = "gc"
	verbErase   = "gc --all"
	verbCheck   = "check"
	verbRecover = "recover"
)

// A request is a command on one volume, in a form that its server can be sent.
type request struct {
	Verb       string
	NoWait     bool
	DryRun     bool
	Depth      volume.Depth
	AcceptLoss bool
	Snapshot   string
}

// An answer has the field that belongs to the verb, or else Error.
type answer struct {
	Flushed   volume.Flushed
	Stats     volume.Stats
	Collected volume.Collected
	Checked   volume.Checked
	Recovery  volume.Recovery
	Snapshots volume.Snapshots
	Error     string
}

func (r request) onlyLooks() bool {
	return r.Verb == verbStats || r.Verb == verbListSnapshots || r.Verb == verbCheck && r.Depth < volume.Repair || r.DryRun
}

func (r request) do(ctx context.Context, v *volume.Volume) (a answer, err error) {
	switch r.Verb {
	case verbFlush:
		a.Flushed, err = v.Flush(ctx, !r.NoWait)
	case verbStats:
		a.Stats, err = v.Stats(ctx)
	case verbGC:
		a.Collected, err = v.GC(ctx, r.DryRun)
	case verbErase:
		a.Collected, err = v.Erase(ctx, r.DryRun)
	case verbCheck:
		a.Checked, err = v.Check(ctx, r.Depth)
	case verbRecover:
		a.Recovery, err = v.Recover(ctx, r.AcceptLoss)
	case verbCreateSnapshot:
		a.Snapshots, err = v.CreateSnapshot(ctx, r.Snapshot)
	case verbListSnapshots:
		a.Snapshots, err = v.ListSnapshots()
	case verbDeleteSnapshot:
		a.Snapshots, err = v.DeleteSnapshot(ctx, r.Snapshot)
	default:
		err = fmt.Errorf("the server does not know %.40q; restart it with this version", r.Verb)
	}
	return a, err
}
