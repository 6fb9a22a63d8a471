package embedded

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

var errFinished = errors.New("the writer was committed or aborted")

// A replicaReader asks for each piece by itself, so it carries on with the next host.
type replicaReader struct {
	ctx     context.Context
	guest   *guest
	rest    request // For what is yet to be fetched.
	fetched []byte
	err     error // What follows the fetched bytes.
}

func (g *guest) ReadReplica(ctx context.Context, b store.Block, node store.NodeID, offset, length int64) (io.ReadCloser, error) {
	r := &replicaReader{ctx: ctx, guest: g, rest: request{Op: "ReadReplica", Block: b, Node: node, N: offset, Length: length}}
	kind := r.fetch()
	if kind == (store.Checksums{}) { // The replica was not even opened.
		return nil, r.err
	}
	store.TellChecksums(ctx, kind)
	return r, nil
}

func (r *replicaReader) fetch() store.Checksums {
	got, err := r.guest.ask(r.ctx, r.rest)
	r.rest.N += int64(len(got.Data))
	r.rest.Length -= int64(len(got.Data))
	if err == nil && r.rest.Length == 0 {
		err = io.EOF
	}
	r.fetched, r.err = got.Data, err
	return got.Checksums
}

func (r *replicaReader) Read(p []byte) (int, error) {
	if len(r.fetched) == 0 && r.err == nil {
		r.fetch()
	}
	if len(r.fetched) == 0 {
		return 0, r.err
	}
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	n := copy(p, r.fetched)
	r.fetched = r.fetched[n:]
	return n, nil
}

func (*replicaReader) Close() error { return nil }

// A blockWriter has a link to itself until it is finished.
type blockWriter struct {
	ctx   context.Context
	guest *guest
	link  *link // Nil once it is finished.
	block store.Block
	err   error // Why it is finished.
}

func (g *guest) Create(ctx context.Context, f store.NewFile) (store.BlockWriter, error) {
	return g.startWriter(ctx, request{Op: "Create", NewFile: f, changesData: true})
}

func (g *guest) WriteReplica(ctx context.Context, b store.Block, to store.Replica, sums store.Checksums) (store.BlockWriter, error) {
	return g.startWriter(ctx, request{Op: "WriteReplica", Block: b, Replica: to, Checksums: sums})
}

func (g *guest) startWriter(ctx context.Context, q request) (store.BlockWriter, error) {
	l, r, err := g.begin(ctx, q)
	if err != nil {
		return nil, err
	}
	if err := r.err(); err != nil {
		g.giveBack(l)
		return nil, err
	}
	return &blockWriter{ctx: ctx, guest: g, link: l, block: r.Block}, nil
}

func (w *blockWriter) Block() store.Block { return w.block }

func (w *blockWriter) call(ctx context.Context, q request) error {
	if w.link == nil {
		return w.err
	}
	if err := ctx.Err(); err != nil { // The link stays, so that Abort can wait for the file to go.
		return err
	}
	r, err := w.link.exchange(ctx, q)
	if err != nil {
		w.link, w.err = nil, err
		return err
	}
	if q.Op != "Write" {
		w.guest.giveBack(w.link)
		w.link, w.block, w.err = nil, r.Block, errFinished
	}
	return r.err()
}

func (w *blockWriter) Write(p []byte) (n int, _ error) {
	for data := range slices.Chunk(p, piece) {
		if err := w.call(w.ctx, request{Op: "Write", Data: data}); err != nil {
			return n, err
		}
		n += len(data)
	}
	return n, nil
}

func (w *blockWriter) Commit() error {
	defer w.Abort()
	return w.call(w.ctx, request{Op: "Commit"})
}

func (w *blockWriter) Abort() {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(w.ctx), leaveWait)
	defer cancel()
	_ = w.call(ctx, request{Op: "Abort"}) // A link that breaks aborts its block too.
}

// Unlock implements store.Namespace. There is no key server.
func (*guest) Unlock(context.Context, store.Encryption) (func([]byte, int64), error) {
	return nil, store.ErrNoKey
}
