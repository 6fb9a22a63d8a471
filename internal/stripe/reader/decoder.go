package reader

import (
	"bytes"
	"context"
	"fmt"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// A decoder computes a range of a block from the rest of its stripe.
type decoder struct {
	windows
	file   *File
	stripe *survey.Stripe
	job    engine.Job
	member int
	// take sees each window before its bytes go out, and may refuse it.
	take func(engine.Window) error
	// eager has it work on the next window while the caller is busy with a copy of this one.
	eager  bool
	copied []byte
	coming chan outcome // Nil unless that work is under way.

	stream   *engine.Stream // Nil until it has been given room in memory.
	streamTo int64          // Past the job's end if the stream goes on for the file's surplus.
	cancel   context.CancelFunc
	giveBack func()
}

type outcome struct {
	window engine.Window
	err    error
}

// openDecoder shelves what it can for the lookahead, if there is one.
func (f *File) openDecoder(r *survey.Recipe, member int, from, to int64, ahead *lookahead) source {
	block := r.Members[member].Block
	f.surplus.note(block, from, to)
	head := f.decoded.Load().from(block, from)
	job := f.job(r, member)
	job.From, job.To = from+int64(len(head)), to
	keep := func(engine.Window) bool { return false }
	if ahead != nil {
		keep = ahead.keeper(ahead.blocks[0], r.Stripe, job, 0)
	}
	d := f.newDecoder(r.Stripe, job, member, ahead != nil, func(w engine.Window) error {
		keep(w)
		return nil
	})
	d.pending = head
	return d
}

func (f *File) newDecoder(stripe *survey.Stripe, job engine.Job, member int, eager bool, take func(engine.Window) error) *decoder {
	d := &decoder{file: f, stripe: stripe, job: job, member: member, eager: eager, take: take}
	d.next = d.nextWindow
	return d
}

func (f *File) job(r *survey.Recipe, member int) engine.Job {
	job := r.Job(codes.SetOf(member), nil)
	f.rank(job.Members)
	return job
}

// rank has the engine turn last to what has failed.
func (f *File) rank(members []engine.Member) {
	for i := range members {
		b := &members[i].Block
		b.Replicas = f.failures.order(b.Replicas)
		// The engine reads a corrupt member only if nothing else will do.
		b.Corrupt = !f.promising(*b)
	}
}

func (d *decoder) nextWindow() ([]byte, error) {
	f, block := d.file, d.job.Members[d.member].Block
	if d.stream == nil {
		d.copied = f.surplus.appendPage(d.copied[:0], block, d.job.From)
		if len(d.copied) > 0 {
			d.job.From += int64(len(d.copied))
			return d.copied, nil
		}
		if err := d.start(); err != nil {
			return nil, err
		}
	}
	w, err := d.receive()
	if err == nil {
		err = d.take(w)
	}
	if err != nil {
		return nil, fmt.Errorf("stripe %d: %w", d.stripe.Index, err)
	}
	p := w.Bytes[d.member]
	d.skip = max(d.job.From-w.Offset, 0)
	switch last := w.Offset+int64(len(p)) >= d.job.To; {
	case last && d.job.To < d.streamTo:
		d.copied = append(d.copied[:0], p...)
		p = d.copied
		// The range has its bytes, so a failure from here on is for a later range to meet.
		for err == nil && f.surplus.put(block, w.Offset, w.Bytes[d.member], d.streamTo) {
			w, err = d.stream.Next()
		}
	case last && d.job.To < block.Length:
		f.decoded.Store(&decodedWindow{block, w.Offset, bytes.Clone(p)})
	case !last && d.eager:
		d.copied = append(d.copied[:0], p...)
		p, d.coming = d.copied, make(chan outcome, 1)
		go func(to chan<- outcome) {
			w, err := d.stream.Next()
			to <- outcome{w, err}
		}(d.coming)
	}
	return p, nil
}

// start waits for room in memory, and opens the stream.
func (d *decoder) start() (err error) {
	f, job := d.file, d.job
	d.giveBack, err = f.survey.Buffers.TakeSoon(f.ctx, engine.Footprint(job.Code.Shape(), job.Members[d.member].Block.Length))
	if err != nil {
		return err
	}
	if job.Want.Len() == 1 {
		job.To = f.surplus.widen(job, d.member)
	}
	ctx, cancel := context.WithCancel(f.ctx)
	d.stream, d.streamTo, d.cancel = engine.Open(ctx, f.watched.Cluster, job), job.To, cancel
	return nil
}

func (d *decoder) receive() (engine.Window, error) {
	if d.coming == nil {
		return d.stream.Next()
	}
	got := <-d.coming
	d.coming = nil
	return got.window, got.err
}

func (d *decoder) Read(p []byte) (int, error) {
	n, err := d.windows.Read(p)
	d.file.noteDecoded(n)
	return n, err
}

func (d *decoder) hangUp() {
	if d.stream == nil {
		return
	}
	defer d.cancel() // Any sooner, it would end the connections that can be used again.
	if d.coming != nil {
		d.cancel()
		<-d.coming
	}
	d.pending = nil
	d.stream.Recycle()
	d.file.reportFaults(d.stripe, d.stream.Close().Bad)
	d.giveBack()
}

// A decodedWindow is the last that a range needed. A range mostly ends within a window, so the range
// that follows it would decode that again.
type decodedWindow struct {
	block  store.Block
	offset int64
	bytes  []byte
}

// from returns what it has of a block from an offset on. It may be nil.
func (w *decodedWindow) from(b store.Block, offset int64) []byte {
	if w == nil || w.block.ID != b.ID || w.block.Stamp != b.Stamp || offset < w.offset || offset >= w.offset+int64(len(w.bytes)) {
		return nil
	}
	return w.bytes[offset-w.offset:]
}
