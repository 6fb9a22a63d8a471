package sim

import (
	"bytes"
	"math/bits"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// nodeSet has a bit for each node.
type nodeSet uint64

func (n nodeSet) len() int { return bits.OnesCount64(uint64(n)) }

// A file is a user's, live or in a snapshot, as the user left it.
type file struct {
	store.File
	data   []byte
	blocks []*block
	// full is the replication that it has unless it is thinned.
	full int
	// shaken is set from when a user or a fault takes away some of its tolerance until it has all
	// of it back. Meanwhile the daemon answers only for losing nothing.
	shaken   bool
	shakenAt time.Time
	// keepsPromise is as of the layout that was last judged.
	keepsPromise bool
	fellToPair   bool // It kept only a weak code's promise, and some two nodes would have lost it.
	layout       []uint64
	changed      time.Time
	joined       time.Time // By a concat.
	// released is set from its owner's setrep 3 until an operator raids it.
	released bool
	// raised is set for good once a user or an operator has asked for more replicas of it.
	raised bool
	// copied is set until a copy has its replicas. Users leave it alone meanwhile, or it would be no copy.
	copied bool
	origin member    // The first block of a copy's original.
	made   time.Time // When the copy was.
	// bare is since when it has been thin without parity, though the daemon was free to act.
	bare time.Time
	pin  pinning
}

func (f *file) live() bool { return !survey.InSnapshot(f.Path) }

// A block is what a block of data or parity should hold, and where its copies really are.
type block struct {
	id, stamp uint64
	data      []byte
	stripes   []*stripe // Published ones that were computed from it, as it is now or was.
	harmed    bool      // A copy was damaged at some time.
	altered   bool      // Some bad copy may agree with its checksums.
	vanished  nodeSet   // Where a copy was deleted behind the NameNode's back.
	// replicated is set from when it has three good copies until its replication is lowered.
	replicated bool
	recorded   int // The least replication that a guard has it with, if any has it.
	copies
}

type copies struct {
	due     int
	floor   int     // In a run with bundles, what due may fall to when snapshots go.
	good    nodeSet // Right, counted by the NameNode, and on a running node.
	young   nodeSet // Of those, the ones that a power cut would take.
	silent  nodeSet // Counted, on a stopped node.
	bad     nodeSet // Wrong, wherever they are.
	surplus nodeSet
	// seeming is listed, on a running node, and not known to be bad. No listing can tell it from good.
	seeming nodeSet
}

// A stripe is one that was seen to be published, and whose parity was found right.
type stripe struct {
	path    string
	source  uint64
	code    codes.Code
	zero    codes.Set
	members []member
	byHand  bool // A command published it, not the daemon.
	auto    bool // Its code id is auto.
	weaker  bool // See acceptedAsWeaker.
	config  *config.Config
	sharing
}

type member struct {
	*block
	stamp uint64
	data  []byte
}

// usable reports whether the block still has the bytes that were coded.
func (m member) usable() bool {
	return m.due > 0 && (m.stamp == m.block.stamp || bytes.HasPrefix(m.block.data, m.data))
}

func (s *stripe) place(b *block) int {
	return slices.IndexFunc(s.members, func(m member) bool { return m.block == b && m.stamp == b.stamp })
}

// supersededBy reports whether other parity files cover every block that the stripe does.
func (s *stripe) supersededBy(paths []string) bool {
	return !slices.Contains(paths, s.path) && !slices.ContainsFunc(s.members[:s.code.Shape().Data], func(m member) bool {
		return m.block != nil && m.due > 0 && s.place(m.block) >= 0 &&
			!slices.ContainsFunc(m.stripes, func(other *stripe) bool { return slices.Contains(paths, other.path) && other.place(m.block) >= 0 })
	})
}

func (b *block) covered() bool {
	return slices.ContainsFunc(b.stripes, func(s *stripe) bool { return s.place(b) >= 0 })
}

// look finds every copy on the disks, and compares it with what it should be.
func (s *sim) look() {
	for _, b := range s.blocks {
		b.copies = copies{}
	}
	now := time.Now()
	s.Inspect(func(c local.Copy) {
		b, node := s.blocks[c.Block], s.bit[c.Node]
		if b == nil {
			return // Parity that is not published.
		}
		if (c.Counted || c.Surplus) && !c.Stopped {
			b.seeming |= node
		}
		b.due = c.Due
		switch {
		case !bytes.Equal(c.Data, b.data):
			b.bad |= node
		case c.Surplus:
			b.surplus |= node
		case c.Counted && c.Stopped:
			b.silent |= node
		case c.Counted:
			b.good |= node
			if now.Sub(c.Moved) < local.WriteBack {
				b.young |= node
			}
		}
	})
	s.InspectMissing(func(c local.Copy) {
		if b := s.blocks[c.Block]; b != nil && b.vanished&s.bit[c.Node] != 0 {
			b.due, b.bad = c.Due, b.bad|s.bit[c.Node] // Like rot, it is hidden until it is read.
		}
	})
	for _, b := range s.blocks {
		b.altered = b.altered && b.bad != 0
		b.replicated = b.due >= 3 && (b.replicated || b.good.len() >= 3)
		b.due, b.floor = max(b.due, min(b.recorded, 1)), b.recorded
	}
	for _, f := range s.files {
		for _, b := range f.blocks {
			b.due = max(b.due, 1) // It is wanted, even with no copy left.
			if s.bundling && f.live() {
				b.floor = f.Replication
			}
		}
	}
}

// A loss says which blocks some event would leave without a good copy.
type loss func(*block) bool

func losing(nodes nodeSet) loss { return func(b *block) bool { return b.good&^nodes == 0 } }

// outlives reports whether the block can be read or decoded after a loss. If parity files are
// named, no other counts.
func (s *sim) outlives(b *block, lost loss, parity []string) bool {
	if !lost(b) {
		return true
	}
	for _, st := range b.stripes {
		at := st.place(b)
		if at < 0 || parity != nil && !slices.Contains(parity, st.path) {
			continue
		}
		q := question{code: st.code, zero: st.zero}
		for i, m := range st.members {
			if m.block != nil && (!m.usable() || lost(m.block)) {
				q.lost |= codes.SetOf(i)
			}
		}
		answer, ok := s.answers[q]
		if !ok {
			answer = q.code.Recoverable(q.lost, q.zero)
			s.answers[q] = answer
		}
		if answer.Has(at) {
			return true
		}
	}
	return false
}

type question struct {
	code       codes.Code
	lost, zero codes.Set
}

// casualty returns a block of the file that would not outlive a loss, or nil.
func (s *sim) casualty(f *file, lost loss, parity []string) *block {
	for _, b := range f.blocks {
		if !s.outlives(b, lost, parity) {
			return b
		}
	}
	return nil
}

// kin returns a file's blocks, and all others of their stripes.
func (f *file) kin() []*block { return f.kinIn(f.stripes()) }

func (f *file) kinIn(stripes []*stripe) []*block {
	all := slices.Clone(f.blocks)
	for _, st := range stripes {
		for i, m := range st.members {
			if i >= st.code.Shape().Data || m.block != nil && m.due > 0 && !slices.Contains(f.blocks, m.block) {
				all = append(all, m.block)
			}
		}
	}
	return all
}

func (f *file) stripes() []*stripe {
	var all []*stripe
	for _, b := range f.blocks {
		for _, st := range b.stripes {
			if !slices.Contains(all, st) {
				all = append(all, st)
			}
		}
	}
	return all
}

func (f *file) damaged() bool {
	return slices.ContainsFunc(f.kin(), func(b *block) bool { return b.good == 0 || b.bad|b.silent != 0 })
}

func (f *file) altered() bool {
	return slices.ContainsFunc(f.blocks, func(b *block) bool { return b.altered })
}

func (f *file) shake() { f.shakeUntil(time.Now()) }

// record notes a file as a user has just left it. A write may have failed halfway.
func (s *sim) record(f *file, path string, data []byte) {
	f.File = s.File(path)
	f.data, f.blocks = data[:f.Length], nil
	for _, listed := range f.Blocks {
		b := s.blocks[listed.ID]
		if b == nil {
			b = &block{id: listed.ID}
			s.blocks[b.id] = b
		}
		if b.stamp != listed.Stamp {
			b.stamp, b.data = listed.Stamp, f.data[listed.Offset:][:listed.Length]
			s.versions[[2]uint64{b.id, b.stamp}] = b.data
		}
		f.blocks = append(f.blocks, b)
	}
}

// changed notes that a user changed which blocks an inode has. Snapshots share them.
func (s *sim) changed(inode uint64) {
	for _, f := range s.files {
		if f.Inode == inode {
			f.shake()
			f.changed = time.Now()
		}
	}
	for _, f := range s.exposedTo(inode) {
		f.shake()
	}
}

func (s *sim) forget(f *file) {
	s.files = slices.DeleteFunc(s.files, func(other *file) bool { return other == f })
	s.changed(f.Inode)
}
