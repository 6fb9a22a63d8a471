package sim

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store/local"
)

// rescueTime allows for the wait until a stopped node is overdue.
const rescueTime = 20 * time.Second

// changeWhileAway has a user change a raided file while some of its nodes are away. Only a daemon
// that is running and undisturbed can save the file then, so this comes after the storm.
func (s *sim) changeWhileAway() bool {
	at := slices.IndexFunc(s.files, func(f *file) bool {
		return s.finalParity(f) != nil && len(f.blocks) > 1 && len(s.exposedTo(f.Inode)) == 0 && !s.GutsCopies(f.Inode)
	})
	if at < 0 || !s.oneIn(2) {
		return false
	}
	// The daemon is about to read the edit log, as it always is on a NameNode that is not busy.
	for !slices.ContainsFunc(s.gate.waiting, func(c *call) bool { return c.Op == "Edits" }) {
		s.runFor(editsTime/2, -1)
	}
	s.look()
	defer s.returnNodes(nil)
	// The concat gets more tries, since few files can bear to lose all their parity's nodes. A guard forbids it.
	if !s.bundling && !s.oneIn(4) && s.concatWhileAway(s.files[at]) {
		return true
	}
	return s.truncateWhileAway(s.files[at])
}

// sendAway is for nodes that every file can bear to lose as it is now.
func (s *sim) sendAway(nodes nodeSet) bool {
	lost := func(f *file) bool { return s.casualty(f, losing(nodes), nil) != nil }
	if len(s.nodes)-nodes.len() < fewestRunning || slices.ContainsFunc(s.files, lost) || !s.bearable(harm{nodes: nodes}) {
		return false
	}
	leave := s.Stop
	if s.oneIn(2) {
		leave = s.Kill
	}
	s.Must(leave(s.ids(nodes)...))
	s.stopped = nodes
	return true
}

func (s *sim) truncateWhileAway(f *file) bool {
	kept := 1 + s.Rand.IntN(len(f.blocks)-1)
	b := f.blocks[kept-1]
	if !s.sendAway(b.good) {
		return false
	}
	s.Must(s.Truncate(f.Path, f.Blocks[kept].Offset))
	s.note("truncate while away", "%s to %d blocks, without %v", f.Path, kept, s.ids(s.stopped))
	// The oracle counts no deleted block as a helper, so it must not judge the file meanwhile.
	s.forget(f)
	s.runFor(rescueTime, -1)
	s.files = append(s.files, f)
	s.record(f, f.Path, f.data)
	s.changed(f.Inode)
	s.look()
	s.judge()
	return true
}

func (s *sim) concatWhileAway(source *file) bool {
	var nodes nodeSet
	for _, b := range source.kin()[len(source.blocks):] {
		nodes |= b.good
	}
	// The concat lowers replication, and the NameNode may keep just a replica that is away.
	if slices.ContainsFunc(source.blocks, func(b *block) bool { return b.good.len() > 1 && b.good&nodes != 0 }) || !s.sendAway(nodes) {
		return false
	}
	name, data := source.Path+"-target", s.Bytes(s.blockSize)
	s.Must(s.Put(name, bytes.NewReader(data), local.PutOptions{BlockSize: int64(s.blockSize), Replication: 1}))
	s.Must(s.Concat(context.Background(), name, []string{source.Path}))
	s.note("concat while away", "%s onto one replica, without %v", source.Path, s.ids(nodes))
	target := &file{full: source.full}
	s.forget(source)
	s.files = append(s.files, target)
	s.record(target, name, slices.Concat(data, source.data))
	s.changed(target.Inode)
	s.runFor(rescueTime, -1)
	if got := s.File(name).Replication; got < target.full && s.finalParity(target) == nil {
		s.fail("%s was left with replication %d", name, got)
	}
	return true
}
