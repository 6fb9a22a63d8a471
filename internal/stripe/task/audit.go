package task

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// Audit checks, in this process, what another says that it did, since that one's host may be
// faulty. Rebuilt replicas must have the manifest's checksums, and a replica stays accused only
// if it is bad when read from here. A missing one is left to Report, which asks its node again.
func (t Task) Audit(ctx context.Context, r Result) Result {
	missing := func(f Fault) bool { return errors.Is(f.Cause, store.ErrNoReplica) }
	accused := slices.DeleteFunc(slices.Clone(r.Bad), missing)
	r.Bad = slices.DeleteFunc(slices.Clone(r.Bad), func(f Fault) bool { return !missing(f) })
	if t.Encode != nil {
		for _, f := range accused {
			if f.Member >= len(t.Encode.Data) {
				continue
			}
			b := t.Encode.Data[f.Member]
			if err := engine.Verify(ctx, t.Here.Reads, engine.Member{Block: b, Length: b.Length}, nil, f.Node); engine.Accuses(err) {
				r.Bad = append(r.Bad, Fault{f.Member, f.Node, Fail(err)})
			}
		}
		return r
	}
	var suspects, rebuilt []engine.Read
	for _, f := range accused {
		suspects = append(suspects, engine.Read{Member: f.Member, Node: f.Node})
	}
	for _, w := range r.Written {
		if w.Failure == nil {
			rebuilt = append(rebuilt, engine.Read{Member: w.Member, Node: w.Targets[0].Node})
		}
	}
	reread, compared := t.recheck(ctx, suspects, false), t.recheck(ctx, rebuilt, true)
	r.Bad = slices.Concat(r.Bad, reread.Bad, compared.Bad)
	for i, w := range r.Written {
		if at := slices.IndexFunc(compared.Bad, func(f Fault) bool { return f.Member == w.Member && f.Node == w.Targets[0].Node }); at >= 0 {
			r.Written[i].Failure = compared.Bad[at].Cause
		}
	}
	if err := errors.Join(reread.Err(), compared.Err()); err != nil {
		r.Failure = Fail(errors.Join(r.Err(), fmt.Errorf("checking a map's work: %w", err)))
	}
	return r
}

func (t Task) recheck(ctx context.Context, replicas []engine.Read, quick bool) Result {
	if len(replicas) == 0 {
		return Result{}
	}
	v := &Verify{Replicas: replicas, Quick: quick}
	if t.Rebuild != nil {
		v.Stripe = t.Rebuild.Stripe
	} else {
		v.Stripe = t.Verify.Stripe
	}
	env := t.Here
	env.Advance, env.Admit = func(int64) {}, func(_ context.Context, _ []store.NodeID, work func() error) error { return work() }
	return Run(ctx, env, Task{Verify: v})
}

// SampleCost is about how many bytes Sample reads.
func (e *Encode) SampleCost() int64 {
	spec := e.Template.Code
	slice := max(spec.Unit, parity.ChunkSize)
	if spec.HasLargeUnits() {
		slice /= 8 // That is an ordinary unit, and a sample of a large one takes less.
	}
	return int64((len(e.Data) + spec.Parity) * slice)
}

// Sample encodes a random slice of the stripe again, and compares it with the parity at the
// task's paths. Checksums cannot show that parity was computed rightly.
func (e *Encode) Sample(ctx context.Context, env Env) error {
	code, err := env.Survey.Code(e.Template.Code)
	if err != nil {
		return err
	}
	job := (&engine.Encoder{Code: code}).Job(e.Data)
	job.From = rand.Int64N(job.To)
	job.To = job.From + 1
	stream := engine.Open(ctx, env.Reads, job)
	defer stream.Close()
	w, err := stream.Next()
	for i := 0; err == nil && i < len(e.Paths); i++ {
		err = compareParity(ctx, env, e.Paths[i], w, code.Shape(), i)
	}
	return err
}

func compareParity(ctx context.Context, env Env, path string, w engine.Window, shape codes.Shape, i int) error {
	file, err := env.Survey.Cluster.Stat(ctx, path)
	if err != nil {
		return err
	}
	if len(file.Blocks) != 1 || len(file.Blocks[0].Replicas) == 0 {
		return fmt.Errorf("%s is not one block", path)
	}
	b, want := file.Blocks[0], w.Bytes[shape.Data+i]
	got, err := engine.ReadRange(ctx, env.Reads, b, b.Replicas[0].Node, w.Offset, int64(len(want)))
	if err == nil && !bytes.Equal(got, want) {
		return fmt.Errorf("a map has computed wrong parity in %v; check the NodeManagers' hardware, and yarn.program", b)
	}
	return err
}
