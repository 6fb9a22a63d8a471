package sim

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const (
	// inFlight is how long a process may act on what it saw before an event, with stalled calls.
	inFlight = 4 * longestStall
	// longestBare allows for a few failed tries at giving a changed file its replicas back.
	longestBare = time.Minute
)

// judgeStep checks a call that may have changed something, and then all that always holds.
func (s *sim) judgeStep(c *call, succeeded bool) {
	if strings.HasSuffix(c.Op, "Snapshot") && survey.IsGuard(c.Path) {
		s.seen["rolled"]++
		s.learnGuards()
	} else if c.Path != "" && !parity.Root(root).Holds(c.Path) {
		s.fail("%s on %s, which is a user's", c.Op, c.Path)
	}
	if c.Op == "Write" || c.Op == "Touch" {
		return // Neither changes a replica or a user's file.
	}
	if c.Op == "Rename" && succeeded {
		s.judgePublished(c.process == s.shell)
	}
	if c.Op == "SetAttr" || c.Op == "Rename" || c.Op == "Delete" || c.Op == "Shorten" {
		s.judged = "" // A marker or a parity file may have changed, which the model does not follow.
	}
	s.look()
	switch b := s.blocks[c.Block.ID]; {
	case !succeeded:
	case c.Op == "Commit" && b != nil && b.stamp == c.Block.Stamp:
		s.countByCode("rebuilt", b.stripes)
		s.seen["rebuilt"]++
		if b.bad&s.bit[c.Node] != 0 {
			s.fail("wrong bytes were written: %v on %s", c.Block, c.Node)
		}
	case c.Op == "ReportCorrupt" && b != nil:
		s.seen["reported"]++
		if !b.harmed {
			s.fail("%v was reported as corrupt, and nothing ever damaged it", c.Block)
		}
	case c.Op == "Delete" && !strings.HasPrefix(c.Path, workDir) && !strings.HasPrefix(c.Path, root+"/tails") && !strings.HasPrefix(c.Path, root+"/bundles") &&
		!strings.HasPrefix(c.Path, root+"/losses"):
		s.seen["purged"]++
		s.judgePurged(c.Path, func(st *stripe) bool { return parity.Root(c.Path).Holds(st.path) })
		s.giveUpCopies(c.process)
	case c.Op == "Shorten":
		s.seen["split"]++
		kept := s.File(c.Path).Blocks
		s.judgePurged(c.Path, func(st *stripe) bool {
			return st.path == c.Path && !slices.ContainsFunc(kept, func(b store.Block) bool { return b.ID == st.members[len(st.members)-1].id })
		})
		s.giveUpCopies(c.process)
	}
	s.judge()
	if c.Op == "SetReplication" {
		s.leaveMates(c.Inode) // The next look is the first to count on the new replication.
	}
}

// judge checks what must hold at every moment.
func (s *sim) judge() {
	for _, f := range s.files {
		now := s.File(f.Path)
		sameBlock := func(a store.Block, b *block) bool { return a.ID == b.id && a.Stamp == b.stamp }
		if now.Inode != f.Inode || now.Length != f.Length || !now.Modified.Equal(f.Modified) || !now.Accessed.Equal(f.Accessed) ||
			!slices.EqualFunc(now.Blocks, f.blocks, sameBlock) {
			s.fail("a user's file was changed from %+v to %+v", f.File, now)
		}
		dropped, keptPromise := now.Replication < f.Replication, f.keepsPromise
		f.Replication = now.Replication
		s.judgeGuard(f)
		if b := s.casualty(f, losing(0), nil); b != nil {
			s.fail("data is lost: %s", s.describe(f, b))
		}
		s.excuseLateChoice(f)
		s.judgeTolerance(f)
		s.judgePromise(f)
		if dropped {
			s.judgeDrop(f, keptPromise)
		}
		s.judgePin(f, dropped && keptPromise && time.Since(f.changed) > inFlight)
		s.judgeBare(f)
	}
	s.judgeVerdicts()
	s.judgeStandIn()
}

func (s *sim) judgeTolerance(f *file) {
	if f.damaged() {
		f.shake()
		return
	}
	weak := slices.IndexFunc(f.blocks, func(b *block) bool { return b.good.len() == 1 && !s.outlives(b, losing(b.good), nil) })
	switch {
	case f.shaken && weak >= 0:
		f.shake()
	case f.shaken:
		f.shaken = time.Since(f.shakenAt) < inFlight
	case weak >= 0:
		s.fail("the loss of one node would lose data: %s", s.describe(f, f.blocks[weak]))
	case s.owedPowerCut(f):
		if b := s.casualty(f, func(b *block) bool { return b.good == b.young }, nil); b != nil {
			s.fail("a power cut would lose data: %s", s.describe(f, b))
		}
	}
}

// owedPowerCut reports whether the file's young replicas are all of the daemon's own planning.
func (s *sim) owedPowerCut(f *file) bool {
	return s.settle > local.WriteBack && !f.shaken && time.Since(f.shakenAt) > local.WriteBack+inFlight
}

// judgeDrop checks a file whose replication has just been lowered.
func (s *sim) judgeDrop(f *file, keptPromise bool) {
	s.seen["thinned"]++
	if f.released {
		s.fail("%s was thinned after its owner's setrep 3", f.Path)
	}
	if time.Since(f.changed) < inFlight {
		return // HDFS cannot make the call depend on the file being unchanged.
	}
	if i := slices.IndexFunc(f.blocks, func(b *block) bool { return !b.covered() }); i >= 0 {
		s.fail("thinned without parity that matches: %s", s.describe(f, f.blocks[i]))
	}
	s.countByCode("thinned", f.stripes())
	s.countWaitless(f)
	s.judgeEveryChoice(f, keptPromise && !f.shaken)
}

func (s *sim) judgeBare(f *file) {
	bare := slices.IndexFunc(f.blocks, func(b *block) bool { return !b.sound() })
	switch {
	case bare < 0 || !f.live() || f.Replication >= f.full || s.quota || s.safeMode() || s.onlyPasses || !s.daemonProcess.running():
		f.bare = time.Time{}
	case f.bare.IsZero():
		f.bare = time.Now()
	case time.Since(f.bare) > longestBare:
		s.fail("left thin without parity that matches for %v: %s", longestBare, s.describe(f, f.blocks[bare]))
	}
}

// judgePublished takes from new parity only which blocks it claims to cover, and computes the
// payloads afresh from the bytes that users wrote.
func (s *sim) judgePublished(byHand bool) {
	stored := map[uint64][]byte{}
	s.Inspect(func(c local.Copy) { stored[c.Block] = c.Data })
	for _, p := range s.Parity() {
		for _, listed := range p.Blocks {
			if s.blocks[listed.ID] == nil {
				s.learnStripe(p, stored[listed.ID], stored, byHand)
			}
		}
	}
}

func (s *sim) learnStripe(p store.File, first []byte, stored map[uint64][]byte, byHand bool) {
	if first == nil {
		return // Its node was destroyed a moment ago. A sibling has the same manifest.
	}
	size, err := parity.TrailerSize(first)
	s.Must(err)
	trailer := first[int64(len(first))-size:]
	m, err := parity.Parse(trailer)
	s.Must(err)
	code := s.code(m.Code)
	shape := code.Shape()
	st := &stripe{path: p.Path, source: m.Source.Inode, code: code, zero: m.Zero(), members: make([]member, shape.Members())}
	st.byHand, st.config, st.auto = byHand, s.config, m.CodeID == config.Auto
	for i, d := range m.Data {
		st.members[i] = member{s.blocks[d.ID], d.Stamp, s.versions[[2]uint64{d.ID, d.Stamp}]}
		if int64(len(st.members[i].data)) != d.Length {
			s.fail("%s covers blk_%d_%d of %d bytes, which no user wrote", p.Path, d.ID, d.Stamp, d.Length)
		}
		st.members[i].stripes = append(st.members[i].stripes, st)
	}
	for _, source := range m.Sources {
		st.inodes, st.published = append(st.inodes, source.Inode), time.Now()
	}
	if st.shared() {
		s.countBundling(st)
	}
	s.countRecoding(st)
	if m.CodeID == parity.TemporaryCodeID {
		s.seen["temporary parity"]++
	}
	plan, err := code.Plan(codes.Request{Want: shape.ParitySet(), Zero: st.zero})
	s.Must(err)
	var in, out [][]byte
	for i := range plan.Read.All() {
		in = append(in, append(slices.Clone(st.members[i].data), make([]byte, int(m.Payload())-len(st.members[i].data))...))
	}
	for range m.Parity {
		out = append(out, make([]byte, m.Payload()))
	}
	s.Must(plan.Combine(in, out))
	for i, d := range m.Parity {
		b := &block{id: d.ID, stamp: d.Stamp, data: append(out[i], trailer...)}
		if got, ok := stored[b.id]; ok && !bytes.Equal(got, b.data) {
			s.fail("wrong bytes were published: blk_%d of %s", b.id, p.Path)
		}
		s.blocks[b.id], st.members[shape.Data+i] = b, member{b, b.stamp, b.data}
	}
}

func (s *sim) judgePurged(path string, gone func(*stripe) bool) {
	var orphans []*block
	for _, b := range s.blocks {
		was := b.covered()
		b.stripes = slices.DeleteFunc(b.stripes, gone)
		if was && !b.covered() {
			orphans = append(orphans, b)
		}
	}
	for _, f := range s.files {
		if time.Since(f.joined) < inFlight {
			continue // HDFS cannot fence a deletion against a concat that thins the blocks again.
		}
		for _, b := range f.blocks {
			listed := (b.good | b.silent | b.bad).len()
			if slices.Contains(orphans, b) && (b.altered || b.due < f.full || listed < f.full && time.Since(s.faulted) > inFlight) {
				s.fail("%s was deleted while a block depended on it: %s", path, s.describe(f, b))
			}
		}
	}
}

func (s *sim) safeMode() bool {
	on, err := s.SafeMode(context.Background())
	s.Must(err)
	return on
}

func (s *sim) describe(f *file, b *block) string {
	where := func(b *block) string {
		return fmt.Sprintf("blk_%d_%d due %d good %v young %v silent %v bad %v surplus %v",
			b.id, b.stamp, b.due, s.ids(b.good), s.ids(b.young), s.ids(b.silent), s.ids(b.bad), s.ids(b.surplus))
	}
	text := fmt.Sprintf("%s (inode %d), %s", f.Path, f.Inode, where(b))
	for _, st := range b.stripes {
		text += fmt.Sprintf("\n  in %s, %v:", st.path, st.code.Spec())
		for i, m := range st.members {
			if m.block != nil {
				text += fmt.Sprintf("\n    %2d as of stamp %d: %s", i, m.stamp, where(m.block))
			}
		}
	}
	return text
}
