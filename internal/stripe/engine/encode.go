package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

const blockSizeStep = 1 << 20

// A Writer is all that encoding needs of a cluster.
type Writer interface {
	Reader
	Create(ctx context.Context, f store.NewFile) (store.BlockWriter, error)
	ReplicaCRC(ctx context.Context, b store.Block, node store.NodeID) (store.CRC, error)
}

// An Encoder writes the parity of one file, a stripe at a time or several at once.
type Encoder struct {
	Cluster  Writer
	Code     codes.Code
	Template parity.Manifest // All but the stripe's number and members.
	// LongestPayload sets one block size for all parts, which joining them requires.
	LongestPayload int64
	StoragePolicy  int
	Advance        func(dataBytes int64)
}

// An Encoding is one stripe. HDFS writes one block of a file at a time, so each parity block
// is a file of its own.
type Encoding struct {
	Stripe  int
	Data    []store.Block
	Paths   []string
	Targets [][]store.Replica
}

// Encoded is what encoding a stripe did, even if it failed.
type Encoded struct {
	Account
	Blocks []uint64 // The parity's ids.
}

// A WriteError is a failure on the side of the parity. Other targets may do better.
type WriteError struct {
	Targets []store.Replica
	Err     error
}

func (e *WriteError) Error() string { return fmt.Sprintf("writing parity: %v", e.Err) }
func (e *WriteError) Unwrap() error { return e.Err }

// Encode reads the data once, and leaves each parity block synced, with the manifest at its end.
func (e *Encoder) Encode(ctx context.Context, task Encoding) (Encoded, error) {
	shape := e.Code.Shape()
	writers := make([]store.BlockWriter, shape.Parity)
	each := func(step func(i int) error) error {
		var group errgroup.Group
		for i := range writers {
			group.Go(func() error {
				if err := step(i); err != nil {
					return &WriteError{task.Targets[i], err}
				}
				return nil
			})
		}
		return group.Wait()
	}
	defer func() {
		for _, w := range writers {
			if w != nil {
				w.Abort()
			}
		}
	}()
	blockSize := roundUp(e.LongestPayload+parity.MaxTrailer(shape.Members(), e.LongestPayload), blockSizeStep)
	if err := each(func(i int) error {
		w, err := e.Cluster.Create(ctx, store.NewFile{Path: task.Paths[i], BlockSize: blockSize, Targets: task.Targets[i], StoragePolicy: e.StoragePolicy})
		if err == nil {
			writers[i] = w
		}
		return err
	}); err != nil {
		return Encoded{}, err
	}
	stream := Open(ctx, e.Cluster, e.Job(task.Data))
	digests := make([]parity.Digester, shape.Members())
	err := e.pump(stream, digests, func(w Window) error {
		return each(func(i int) error {
			digests[shape.Data+i].Add(w.Bytes[shape.Data+i])
			_, err := writers[i].Write(w.Bytes[shape.Data+i])
			return err
		})
	})
	done := Encoded{Account: stream.Close()}
	if err != nil {
		return done, err
	}
	m := e.Template
	m.Stripe = task.Stripe
	m.SetChecksums(e.checksums(ctx, task.Data, stream))
	for i, b := range task.Data {
		m.Data = append(m.Data, parity.Member{ID: b.ID, Stamp: b.Stamp, Offset: b.Offset, Digest: digests[i].Digest()})
		if m.Data[i].Length != b.Length {
			return done, fmt.Errorf("the code's parity leaves out %v", b)
		}
	}
	for i, w := range writers {
		m.Parity = append(m.Parity, parity.Member{ID: w.Block().ID, Stamp: w.Block().Stamp, Digest: digests[shape.Data+i].Digest()})
		done.Blocks = append(done.Blocks, w.Block().ID)
	}
	trailer, err := m.Trailer()
	if err != nil {
		return done, err
	}
	return done, each(func(i int) error {
		if _, err := writers[i].Write(trailer); err != nil {
			return err
		}
		return writers[i].Commit()
	})
}

// checksums gives the kind that each block has on the node that served it. It returns nil if it cannot
// learn them all, since parity is worth having even so: a repair then goes by the block's neighbours.
func (e *Encoder) checksums(ctx context.Context, data []store.Block, read *Stream) []store.Checksums {
	kinds := make([]store.Checksums, len(data))
	for _, h := range read.helpers {
		if h.number < len(data) {
			kinds[h.number] = h.kind
		}
	}
	for i, b := range data {
		if kinds[i] == (store.Checksums{}) { // An empty block is not read.
			kinds[i], _ = ChecksumsOf(ctx, e.Cluster, b)
		}
	}
	if slices.Contains(kinds, store.Checksums{}) {
		return nil
	}
	return kinds
}

// ChecksumsOf returns the kind of checksums of the first replica whose node answers.
func ChecksumsOf(ctx context.Context, c Writer, b store.Block) (store.Checksums, bool) {
	for _, r := range b.Replicas {
		crc, err := c.ReplicaCRC(ctx, b, r.Node)
		if err == nil {
			return crc.Checksums, true
		}
	}
	return store.Checksums{}, false
}

// Job describes the computing of a stripe's parity.
func (e *Encoder) Job(data []store.Block) Job {
	shape := e.Code.Shape()
	job := Job{Code: e.Code, Want: shape.ParitySet(), Zero: codes.Span(len(data), shape.Data), Members: make([]Member, shape.Members())}
	for i, b := range data {
		job.Members[i] = Member{Block: b, Length: b.Length}
	}
	longest := slices.MaxFunc(data, func(a, b store.Block) int { return int(a.Length - b.Length) }).Length
	job.To = parity.PayloadFor(max(longest, 1), shape.Unit)
	for i := range job.Want.All() {
		job.Members[i].Length = job.To
	}
	return job
}

// pump hashes the data of each window, and hands the window on.
func (e *Encoder) pump(stream *Stream, digests []parity.Digester, write func(Window) error) error {
	hash := func(member int, p []byte) {
		digests[member].Add(p)
		e.Advance(int64(len(p)))
	}
	stream.passing = hash
	for {
		w, err := stream.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		for i, p := range w.Bytes[:e.Code.Shape().Data] {
			hash(i, p)
		}
		if err := write(w); err != nil {
			return err
		}
	}
}
