package sim

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// fewestRunning leaves rebuilt blocks somewhere to go.
const fewestRunning = 5

// A harm is a fault that is being considered.
type harm struct {
	nodes   nodeSet            // To be lost.
	copies  map[*block]nodeSet // To be damaged.
	altered *block
}

// busy reports whether some process may be converting the file, or deleting its parity.
func (s *sim) busy(f *file) bool {
	inodes := []uint64{f.Inode}
	if s.bundling {
		inodes = append(inodes, s.File(dataDir).Inode) // A roll claims the directory.
	}
	for _, st := range f.stripes() {
		inodes = append(inodes, st.source)
	}
	for claim, err := range s.List(context.Background(), workDir, "") {
		mine := func(inode uint64) bool { return strings.HasPrefix(claim.Path, fmt.Sprintf("%s/%d.", workDir, inode)) }
		if err == nil && time.Since(claim.Modified) < s.config.Raid.ClaimTimeout+inFlight && slices.ContainsFunc(inodes, mine) {
			return true
		}
	}
	return false
}

// finalParity names the parity of a file that is raided, and has not changed since. A split file has two.
func (s *sim) finalParity(f *file) []string {
	if !f.live() {
		return nil
	}
	m := s.marker(f.Path)
	if m == nil || m.State != parity.Raided || m.SourceBlocks != parity.Fingerprint(f.Blocks) {
		return nil
	}
	if !m.Split() {
		return []string{m.Parity}
	}
	if record := s.recordMarker(m.Bundle); record != nil && record.State == parity.Raided {
		return []string{m.Parity, record.Parity}
	}
	return nil
}

// dependable narrows the parity that may bear a harm, where nil is all. A file with all its replicas has
// only those to rely on while a bundle is made for it: until its marker names that, no reader looks there.
func (s *sim) dependable(f *file, final []string) []string {
	if final != nil || !f.live() || f.Replication < f.full {
		return final
	}
	m, paths := s.Marker(f.Path), []string{}
	for _, st := range f.stripes() {
		if !st.shared() || m != nil && m.Bundle == st.source {
			paths = append(paths, st.path)
		}
	}
	return paths
}

// bearable reports whether every file is promised to survive a harm, and shakes those that it
// touches. Any one node may fail at any step. More may fail only while a file is at rest, and only
// what its blocks, where they really are, can bear.
func (s *sim) bearable(h harm) bool {
	hit := func(b *block) nodeSet { return (b.good | b.surplus) & (h.nodes | h.copies[b]) }
	// Given a surplus, the NameNode may keep the bad copies. An altered one it may even multiply.
	lost := func(b *block) bool {
		return b.good&^hit(b) == 0 || (b.bad|b.silent|hit(b)).len() >= b.due || b.altered || b == h.altered
	}
	var touched []*file
	for _, f := range s.files {
		var nodes nodeSet
		hidden := false
		for _, b := range f.kin() {
			if b.altered && b.bad&h.nodes != 0 {
				return false // It could return after the last manifest that can expose it is gone.
			}
			nodes |= hit(b)
			hidden = hidden || b.bad|h.copies[b] != 0
		}
		if nodes == 0 {
			continue
		}
		touched = append(touched, f)
		if nodes.len() == 1 && !f.shaken && h.altered == nil {
			continue
		}
		// A file that has yet to be thinned has no stripes to weigh hidden damage against.
		final := s.finalParity(f)
		if s.busy(f) || hidden && f.live() && final == nil || s.casualty(f, lost, s.dependable(f, final)) != nil {
			return false
		}
	}
	for _, f := range touched {
		f.shake()
	}
	s.faulted = time.Now()
	return true
}

func (s *sim) loseNodes(kind string, nodes nodeSet) bool {
	nodes &^= s.stopped
	if nodes == 0 || len(s.nodes)-(s.stopped|nodes).len() < fewestRunning || !s.bearable(harm{nodes: nodes}) {
		return false
	}
	how := s.Rand.IntN(3)
	s.Must([]func(...store.NodeID) error{s.Stop, s.Kill, s.Destroy}[how](s.ids(nodes)...))
	s.stopped |= nodes
	s.note(kind, "%v %s", s.ids(nodes), []string{"silent", "dead", "destroyed"}[how])
	return true
}

func (s *sim) loseNode(f *file) bool {
	if _, node := s.someCopy(f.kin()); node != "" {
		return s.loseNodes("lose node", s.bit[node])
	}
	return false
}

func (s *sim) loseTwoNodes(*file) bool {
	one, other := pick(s, s.nodes), pick(s, s.nodes)
	return s.loseNodes("lose two nodes", s.bit[one]|s.bit[other])
}

func (s *sim) loseRack(*file) bool { return s.loseNodes("lose rack", pick(s, s.racks)) }

func (s *sim) loseDomain(*file) bool { return s.loseNodes("lose upgrade domain", pick(s, s.domains)) }

// shakeAll is for when the NameNode gets to choose anew among the replicas of any block.
func (s *sim) shakeAll() {
	for _, f := range s.files {
		f.shake()
	}
	s.faulted = time.Now()
}

func (s *sim) returnNodes(*file) bool {
	if s.stopped == 0 {
		return false
	}
	s.note("nodes return", "%v", s.ids(s.stopped))
	s.Must(s.Restart(s.ids(s.stopped)...))
	s.stopped = 0
	s.shakeAll()
	return true
}

func (s *sim) restartNameNode(*file) bool {
	if s.safeMode() {
		s.note("leave safe mode", "")
		s.SetSafeMode(false)
		return true
	}
	if !s.mayForget() {
		return false
	}
	s.note("restart NameNode", "")
	s.RestartNameNode()
	s.shakeAll()
	return true
}

func (s *sim) powerCut(*file) bool {
	if slices.ContainsFunc(s.files, func(f *file) bool { return !s.owedPowerCut(f) }) || len(s.files) == 0 {
		return false
	}
	s.note("power cut", "")
	s.killAll()
	s.Must(s.PowerCut())
	s.shakeAll()
	return true
}

func (s *sim) someCopy(blocks []*block) (*block, store.NodeID) {
	if len(blocks) > 0 {
		if b := pick(s, blocks); b.good != 0 {
			return b, pick(s, s.ids(b.good))
		}
	}
	return nil, ""
}

func (b *block) handle() store.Block { return store.Block{Pool: "BP-local", ID: b.id, Stamp: b.stamp} }

func (s *sim) rot(f *file) bool {
	b, node := s.someCopy(f.kin())
	if b == nil || !s.bearable(harm{copies: map[*block]nodeSet{b: s.bit[node]}}) {
		return false
	}
	b.harmed = true
	s.Must(s.FlipBit(b.handle(), node, s.Rand.Int64N(int64(len(b.data)))))
	s.note("rot", "%v on %s", b.handle(), node)
	return true
}

// vanish deletes a replica under its running node.
func (s *sim) vanish(f *file) bool {
	b, node := s.someCopy(f.kin())
	if b == nil || !s.bearable(harm{copies: map[*block]nodeSet{b: s.bit[node]}}) {
		return false
	}
	b.harmed, b.vanished = true, b.vanished|s.bit[node]
	s.Must(s.Vanish(b.handle(), node))
	s.note("vanish", "%v on %s", b.handle(), node)
	return true
}

// alter changes a replica and its checksums. Only a manifest can tell, so the file must be raided.
// Half of the time a sibling is lost too, so that a repair meets the wrong bytes before a scrub.
func (s *sim) alter(f *file) bool {
	final := s.finalParity(f)
	if final == nil {
		return false
	}
	stripes := slices.DeleteFunc(f.stripes(), func(st *stripe) bool { return !slices.Contains(final, st.path) })
	var members []*block
	for _, m := range pick(s, stripes).members {
		if m.block != nil {
			members = append(members, m.block)
		}
	}
	b, node := s.someCopy(members)
	sibling := pick(s, members)
	h := harm{copies: map[*block]nodeSet{b: s.bit[node]}, altered: b}
	if sibling != b && s.oneIn(2) {
		h.copies[sibling] = sibling.good
	}
	if b == nil || !s.bearable(h) {
		return false
	}
	b.harmed, b.altered = true, true
	s.Must(s.Alter(b.handle(), node, s.Rand.Int64N(int64(len(b.data)))))
	s.note("alter", "%v on %s", b.handle(), node)
	if sibling != b {
		for _, holder := range s.ids(h.copies[sibling]) {
			sibling.harmed = true
			s.Must(s.RemoveReplica(sibling.handle(), holder))
			s.note("lose replica", "%v on %s", sibling.handle(), holder)
		}
	}
	return true
}

// balance moves replicas as the Balancer does: to one node, knowing nothing of stripes.
func (s *sim) balance(f *file) bool {
	to, moved := store.Replica{Node: pick(s, s.nodes)}, []*block(nil)
	for range 3 {
		b, from := s.someCopy(f.kin())
		if b != nil && s.MoveReplica(context.Background(), b.handle(), store.Move{From: from, To: to}) == nil {
			s.note("balance", "%v from %s to %s", b.handle(), from, to.Node)
			moved = append(moved, b)
		}
	}
	for _, other := range s.files {
		touched := slices.ContainsFunc(other.kin(), func(b *block) bool { return slices.Contains(moved, b) })
		if touched || moved != nil && other.Inode == f.Inode {
			other.shake()
		}
	}
	return moved != nil
}

func (s *sim) stopDaemon(*file) bool {
	s.note("stop", "process %d", s.daemonProcess.id)
	s.daemonProcess.cancel()
	return true
}
