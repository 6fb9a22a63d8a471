package sim

import (
	"bytes"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// syncedAge is the age from which synced bytes must outlive their node.
const syncedAge = 10 * time.Second

// loseOpenBlock has a writer keep a raided file open, and takes away a node of its last block. The
// oracle knows nothing of open blocks, so it leaves the file alone until that is closed again.
func (s *sim) loseOpenBlock() bool {
	at := slices.IndexFunc(s.files, func(f *file) bool { return s.finalParity(f) != nil })
	if at < 0 || !s.oneIn(3) {
		return false
	}
	f := s.files[at]
	data := f.data
	s.forget(f)
	s.Must(s.OpenForAppend(f.Path, s.oneIn(4)))
	for range 1 + s.Rand.IntN(4) {
		more := s.Bytes(1 + s.Rand.IntN(s.blockSize/2))
		s.Must(s.Sync(f.Path, more))
		data = slices.Concat(data, more)
		s.runFor(s.upTo(syncedAge), -1)
		if s.oneIn(5) {
			s.kill(s.daemonProcess)
			s.keepDaemon()
		}
	}
	s.runFor(syncedAge, -1)

	blocks := s.File(f.Path).Blocks
	node, how := blocks[len(blocks)-1].Replicas[0].Node, s.Rand.IntN(3)
	s.Must([]func(...store.NodeID) error{s.Stop, s.Kill, s.Destroy}[how](node))
	s.stopped |= s.bit[node]
	s.shakeAll()
	s.note("lose open block", "%s on %s", f.Path, node)
	s.await(func() string {
		if got, err := s.ReadFile(f.Path); err != nil || !bytes.Equal(got, data) {
			return "synced bytes are lost with the node of an open block: " + f.Path
		}
		return ""
	})
	s.Must(s.RecoverLease(f.Path))
	if length := s.File(f.Path).Length; length != int64(len(data)) {
		s.fail("%s was closed at %d of its %d bytes", f.Path, length, len(data))
	}
	s.record(f, f.Path, data)
	s.files = append(s.files, f)
	s.changed(f.Inode)
	return s.returnNodes(nil)
}

func (s *sim) piecesLeft() string {
	for dir, err := range s.List(s.T.Context(), root+"/tails", "") {
		if err == nil {
			return "pieces are left over: " + dir.Path
		}
	}
	return ""
}
