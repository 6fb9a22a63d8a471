package sim

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/pacing/progress"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

func (s *sim) check() *blockfixer.Report {
	if s.fsck == nil {
		surveyor := survey.New(s.Cluster, root, nil)
		surveyor.Catalog, surveyor.DeletionLag = s.config.Catalog, 0 // No time may pass within a step.
		s.fsck = blockfixer.New(surveyor, s.config.Repair, new(progress.Meter))
	}
	report, err := s.fsck.Check(context.Background())
	s.Must(err)
	return report
}

// state spells what the truth about the files depends on.
func (s *sim) state() string {
	var text strings.Builder
	for _, f := range s.files {
		fmt.Fprint(&text, f.Path, f.Replication, s.stopped)
		for _, b := range f.kin() {
			fmt.Fprintf(&text, "%x.%x.%x.%x ", b.id, b.stamp, b.seeming, b.due)
		}
	}
	return text.String()
}

// judgeVerdicts checks that fsck tells no file to be better off than it is. It excuses only damage
// that nobody has read yet.
func (s *sim) judgeVerdicts() {
	if s.bundling && !s.oneIn(20) {
		return // With so many files and steps, it would take most of the run.
	}
	s.excuseVanished()
	state := s.state()
	if state == s.judged {
		return
	}
	s.judged = state
	report := s.check()
	if len(report.Failures) > 0 {
		s.fail("fsck could not check %+v", report.Failures)
	}
	s.seen["fsck says "+string(report.Verdict())]++
	for _, f := range s.files {
		told := s.told(report, f)
		if truth, why := s.truth(f); told.Verdict.Severity() < truth.Severity() {
			s.fail("fsck says %+v, but the file is %s: %s", told, truth, why)
		}
		if told.Path != f.Path || told.Margin < 1 {
			continue
		}
		for _, nodes := range s.lossesOf(min(told.Margin, 2)) {
			if b := s.casualty(f, seemingly(nodes), nil); b != nil {
				s.fail("fsck gives a margin of %d, but %v would lose %s\nIt says %+v", told.Margin, s.ids(nodes), s.describe(f, b), *report)
			}
		}
	}
}

// excuseVanished counts the replicas that a fault has deleted, for as long as the NameNode lists them.
func (s *sim) excuseVanished() {
	listings := s.Parity()
	for _, guard := range s.guards {
		listings = append(listings, s.Under(guard)...)
	}
	for _, f := range s.files {
		listings = append(listings, s.File(f.Path))
	}
	for _, f := range listings {
		for _, listed := range f.Blocks {
			if b := s.blocks[listed.ID]; b != nil && b.harmed && !listed.Corrupt {
				for _, r := range listed.Replicas {
					b.seeming, b.due = b.seeming|s.bit[r.Node]&^s.stopped, max(b.due, 1)
				}
			}
		}
	}
}

// told is the worst that a report says of a file's blocks. It tells of each block under one path.
func (s *sim) told(report *blockfixer.Report, f *file) health.File {
	for _, h := range slices.Concat(report.Unrecoverable, report.Degraded, report.Misplaced) {
		if h.Inode == f.Inode {
			return h.File
		}
	}
	return health.File{Verdict: health.Healthy}
}

func seemingly(nodes nodeSet) loss { return func(b *block) bool { return b.seeming&^nodes == 0 } }

// lossesOf lists the losses of one node, or of up to two.
func (s *sim) lossesOf(count int) (losses []nodeSet) {
	for i := range s.nodes {
		for j := range i + 1 {
			if i == j || count > 1 {
				losses = append(losses, 1<<i|1<<j)
			}
		}
	}
	return losses
}

// truth is the best verdict that a file deserves. A block that has its full replicas, or never
// had parity and was not thinned, is HDFS's own business. So is a block that got its replicas back
// for good, in a deleted file, the target of a concat or a file that has left its bundle, even if its parity is not yet purged.
func (s *sim) truth(f *file) (_ health.Verdict, why string) {
	var ours []*block
	for _, b := range f.blocks {
		if b.seeming == 0 {
			return health.Degraded, "it has lost " + s.describe(f, b)
		}
		own := slices.ContainsFunc(b.stripes, func(st *stripe) bool { return !st.shared() && st.source == f.Inode })
		if b.replicated && f.Replication >= f.full && (s.deleted(f) || !own) {
			continue
		}
		if b.seeming.len() < f.full && (b.covered() || f.live() && f.Replication < f.full && len(f.stripes()) > 0) {
			ours = append(ours, b)
		}
	}
	firstFatal := func(losses []nodeSet) string {
		for _, nodes := range losses {
			if b := s.casualty(&file{blocks: ours}, seemingly(nodes), nil); b != nil {
				return fmt.Sprintf("%v would lose %s", s.ids(nodes), s.describe(f, b))
			}
		}
		return ""
	}
	if len(ours) == 0 {
		return health.Healthy, ""
	}
	if why := firstFatal(s.lossesOf(1)); why != "" {
		return health.Degraded, why
	}
	promised := slices.Concat(s.racks, s.domains)
	if !slices.ContainsFunc(f.stripes(), func(st *stripe) bool { return st.bearsOnlyOne() }) {
		promised = slices.Concat(promised, s.lossesOf(2))
	}
	if why := firstFatal(promised); why != "" {
		return health.PoorlySpread, why
	}
	return health.Healthy, ""
}

// bearsOnlyOne reports whether the code is one that a policy must accept as weaker than the promise.
func (st *stripe) bearsOnlyOne() bool {
	return codes.Margin(st.code, 0, slices.Repeat([]int{1}, len(st.members))) < 2
}

// disagreement is for a cluster at rest, where the daemon must have come to say what fsck does.
func (s *sim) disagreement() string {
	if told, want := s.daemon.Status().Health, s.check().Verdict(); told.Verdict != want {
		return fmt.Sprintf("fsck says %s, and the daemon %+v", want, told)
	}
	return ""
}

// toggleFull fills the DataNodes. Blocks that lack replicas then stay so.
func (s *sim) toggleFull(*file) bool {
	s.full = !s.full
	s.SetFull(s.full)
	s.note("full", "%v", s.full)
	s.shakeAll()
	return true
}

func (s *sim) toggleBacklog(*file) bool {
	s.backlogged = !s.backlogged
	s.SetBacklogged(s.backlogged)
	// A file that has given up on its replicas may be thinned just as one comes, which is a surprise.
	for _, f := range s.files {
		short := slices.ContainsFunc(f.blocks, func(b *block) bool { return b.good.len() < b.due })
		if !s.backlogged && short && f.live() {
			f.shakeUntil(time.Now().Add(inFlight))
		}
	}
	s.note("backlog", "%v", s.backlogged)
	return true
}
