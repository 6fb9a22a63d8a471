package reader

import (
	"io"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// A replicaSource streams one replica, and reports it if it proves bad.
type replicaSource struct {
	file   *File
	block  store.Block
	node   store.NodeID
	stream io.Closer
	bytes  io.Reader
}

// openReplica checks against the digest too, if there is one.
func (f *File) openReplica(b store.Block, node store.NodeID, digest *parity.Digest, from, to int64) (source, error) {
	const chunk = parity.ChunkSize
	start, end := from, to
	if digest != nil {
		start, end = from/chunk*chunk, min((to+chunk-1)/chunk*chunk, b.Length)
	}
	s := &replicaSource{file: f, block: b, node: node}
	stream, err := f.watched.Cluster.ReadReplica(f.ctx, b, node, start, end-start)
	if err != nil {
		return nil, s.judge(err)
	}
	s.stream, s.bytes = stream, stream
	if digest != nil {
		s.bytes = newVerifier(stream, digest, start, end, from-start)
	}
	return s, nil
}

// A verifier checks a stream of whole chunks against their digest.
type verifier struct {
	windows
	stream  io.Reader
	digest  *parity.Digest
	at, end int64
}

func newVerifier(stream io.Reader, digest *parity.Digest, start, end, skip int64) *verifier {
	v := &verifier{stream: stream, digest: digest, at: start, end: end}
	var buffer []byte
	v.skip, v.next = skip, func() ([]byte, error) {
		if buffer == nil {
			buffer = make([]byte, v.chunk())
		}
		p := buffer[:v.chunk()]
		return p, v.fill(p)
	}
	return v
}

func (v *verifier) chunk() int { return int(min(parity.ChunkSize, v.end-v.at)) }

// Read takes a chunk straight into p if all of it is wanted there.
func (v *verifier) Read(p []byte) (int, error) {
	n := v.chunk()
	if v.skip > 0 || len(v.pending) > 0 || n == 0 || n > len(p) {
		return v.windows.Read(p)
	}
	if err := v.fill(p[:n]); err != nil {
		clear(p[:n])
		return 0, err
	}
	return n, nil
}

func (v *verifier) fill(p []byte) error {
	if _, err := io.ReadFull(v.stream, p); err != nil {
		return err
	}
	if !v.digest.Holds(v.at, p) {
		return engine.ErrMismatch
	}
	v.at += int64(len(p))
	return nil
}

func (s *replicaSource) Read(p []byte) (int, error) {
	n, err := s.bytes.Read(p)
	return n, s.judge(err)
}

func (s *replicaSource) judge(err error) error {
	if engine.Accuses(err) {
		s.file.report(s.file.info, s.block, s.node, false, err)
	}
	return err
}

func (s *replicaSource) hangUp() { s.stream.Close() }

// promising reports whether a block has a replica that is not known to be bad or to stall.
func (f *File) promising(b store.Block) bool {
	return !b.Corrupt && slices.ContainsFunc(b.Replicas, func(r store.Replica) bool {
		return !f.failures.stalled(r.Node) && !f.knownBad(b, r.Node)
	})
}

// doomed reports whether a block will probably have to be decoded.
func (f *File) doomed(b store.Block) bool {
	return !f.promising(b) || !slices.ContainsFunc(b.Replicas, func(r store.Replica) bool {
		return f.failures.standing(r.Node) == sound
	})
}

// windows makes a stream of pieces that can only be checked whole.
type windows struct {
	next    func() ([]byte, error)
	skip    int64 // How much of the next piece lies before the range asked for.
	pending []byte
}

func (w *windows) Read(p []byte) (int, error) {
	if len(w.pending) == 0 {
		piece, err := w.next()
		if err != nil {
			return 0, err
		}
		if w.skip >= int64(len(piece)) {
			return 0, io.ErrUnexpectedEOF
		}
		w.pending, w.skip = piece[w.skip:], 0
	}
	n := copy(p, w.pending)
	w.pending = w.pending[n:]
	return n, nil
}
