package sim

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

const longestRecovery = 30 * time.Minute

// end stops the faults, and gives the daemon time to put everything right.
func (s *sim) end() {
	s.stormy = false
	s.checkDecodedBytes()
	s.note("calm", "")
	s.returnNodes(nil)
	s.SetSafeMode(false)
	s.reportBlocks(nil)
	if s.quota {
		s.toggleQuota(nil)
	}
	if s.full {
		s.toggleFull(nil)
	}
	if s.backlogged {
		s.toggleBacklog(nil)
	}
	if s.paused {
		s.toggleBrake(nil)
	}
	if len(s.snapshots) > 0 {
		s.await(s.unrepaired)
		s.note("forget", "the replication of deleted files")
		s.RestartNameNode()
		s.SetSafeMode(false) // It would wait for any purged parity that a snapshot has lost.
		s.shakeAll()
		s.await(s.unrepaired, s.unsheltered, s.unready)
		s.checkStockBytes()
		for s.deleteSnapshot(nil) {
		}
	}
	s.expireTrash()
	if s.onlyPasses {
		s.await(s.unrepaired, s.unfinished, s.leftovers, s.unraided)
		s.note("finished by passes", "")
		s.kill(s.daemonProcess)
		s.onlyPasses = false // What follows needs a daemon.
	}
	s.await(s.unrepaired, s.unfinished, s.leftovers, s.unraided, s.disagreement)
	if s.serveWhileAway() {
		s.await(s.unrepaired, s.unfinished, s.leftovers, s.unraided, s.disagreement)
	}
	if s.loseLastBlock() {
		s.await(s.unrepaired, s.unfinished, s.leftovers, s.unraided, s.disagreement)
	}
	if s.changeWhileAway() {
		s.await(s.unrepaired, s.unfinished, s.leftovers, s.unraided, s.disagreement)
	}
	// The storm seldom finds a file at rest for these two.
	if s.oneIn(4) && pick(s, []func(*file) bool{s.distcp, s.release})(nil) {
		s.await(s.unrepaired, s.unfinished, s.leftovers, s.unraided)
	}
	if s.surpriseAtRest() {
		s.await(s.unrepaired, s.unfinished, s.leftovers, s.unraided)
	}
	if s.failOverAtRest() {
		s.await(s.unrepaired, s.unfinished, s.leftovers, s.unraided)
	}
	if s.rotateAtRest() {
		s.await(s.unrepaired, s.unfinished, s.leftovers, s.unraided)
	}
	if s.loseGuardAtRest() {
		s.await(s.unrepaired, s.unfinished, s.leftovers, s.unraided)
	}
	if s.loseOpenBlock() {
		s.await(s.unrepaired, s.unfinished, s.leftovers, s.unraided)
	}
	s.await(s.piecesLeft, s.offersLeft)
	s.checkStockBytes()
	s.checkDecodedBytes()
	s.seen["files at the end"], s.seen["raided at the end"] = len(s.files), len(s.Parity())
}

// loseLastBlock gives a wide code, which the storm seldom finds at rest, something to repair.
func (s *sim) loseLastBlock() bool {
	at := slices.IndexFunc(s.files, func(f *file) bool { return s.finalParity(f) != nil })
	if at < 0 || s.stripeWidth < 10 {
		return false
	}
	b := pick(s, s.files[at].blocks)
	if !s.bearable(harm{copies: map[*block]nodeSet{b: b.good}}) {
		return false
	}
	s.note("last loss", "%v", b.handle())
	for _, node := range s.ids(b.good) {
		s.Must(s.RemoveReplica(b.handle(), node))
	}
	s.look()
	s.checkDecodedBytes()
	return true
}

// await runs the daemon until no check has a complaint.
func (s *sim) await(checks ...func() string) {
	s.look()
	s.judge() // So that what has just been done to the files is not put down to the daemon.
	for start := time.Now(); ; {
		s.keepDaemon()
		s.runFor(10*time.Second, -1)
		s.look()
		s.judge()
		complaint := ""
		if !slices.ContainsFunc(checks, func(check func() string) bool { complaint = check(); return complaint != "" }) {
			return
		}
		if time.Since(start) > longestRecovery {
			s.fail("after %v of calm, %s", longestRecovery, complaint)
		}
	}
}

// unrepaired passes over rot in a file that has no parity: finding that is the DataNodes' job.
func (s *sim) unrepaired() string {
	for _, f := range s.files {
		final := s.finalParity(f)
		blocks, raided := f.blocks, final != nil
		if raided {
			blocks = f.kinIn(slices.DeleteFunc(f.stripes(), func(st *stripe) bool {
				return st.supersededBy(final) || st.shared() && !slices.Contains(final, st.path)
			}))
		}
		for _, b := range blocks {
			if b.good == 0 || b.altered || raided && (b.bad != 0 || b.good.len() != b.due) {
				return "a block is not repaired: " + s.describe(f, b)
			}
		}
	}
	return ""
}

func (s *sim) unfinished() string {
	for _, f := range s.files {
		final := s.finalParity(f)
		if m := s.marker(f.Path); final == nil && (m.Active() || f.Replication < f.full) {
			return fmt.Sprintf("%s is neither raided nor restored: replication %d, marker %+v", f.Path, f.Replication, m)
		}
		if final == nil {
			continue
		}
		losses := slices.Concat(s.racks, s.domains)
		pairs := !s.bearsOnlyOne(s.Marker(f.Path).Terms)
		for i, a := range s.nodes {
			losses = append(losses, s.bit[a])
			for _, b := range s.nodes[:i] {
				if pairs {
					losses = append(losses, s.bit[a]|s.bit[b])
				}
			}
		}
		for _, nodes := range losses {
			if b := s.casualty(f, losing(nodes), final); b != nil {
				return fmt.Sprintf("the loss of %v would lose data: %s", s.ids(nodes), s.describe(f, b))
			}
		}
	}
	if s.shell.running() {
		return "a command is still running"
	}
	if s.onlyPasses {
		return ""
	}
	status := s.daemon.Status()
	if status.Repair.Done != status.Repair.Total || status.Repair.Waiting+status.Restoring+status.Placing > 0 {
		return fmt.Sprintf("work is left: %+v", status)
	}
	return ""
}

// bearsOnlyOne reports whether a policy accepted a code that no layout makes safe from two losses.
func (s *sim) bearsOnlyOne(t parity.Terms) bool {
	code := s.code(t.Code)
	shape := code.Shape()
	copies := append(slices.Repeat([]int{t.Replication}, shape.Data), slices.Repeat([]int{t.ParityReplication}, shape.Parity)...)
	return t.AcceptWeaker && codes.Margin(code, 0, copies) < 2
}

func (s *sim) leftovers() string {
	for _, p := range s.Parity() {
		if !slices.ContainsFunc(s.files, func(f *file) bool { return slices.Contains(s.finalParity(f), p.Path) }) {
			return "parity is left over: " + p.Path
		}
	}
	for claim, err := range s.List(context.Background(), workDir, "") {
		if err == nil {
			return "a work directory is left over: " + claim.Path
		}
	}
	return s.bundlesLeft()
}

// unraided keeps a daemon that does nothing from passing. The reasons that it may give are those
// that depend on the code's size.
func (s *sim) unraided() string {
	rehearsal := sync.OnceValue(s.rehearsal)
	for _, f := range s.files {
		m := s.marker(f.Path)
		due := s.config.Policies[0].At(time.Since(f.Modified)).Code
		raided := m != nil && m.State == parity.Raided && (m.Terms.Chosen || s.hasDueCode(f))
		if !strings.HasPrefix(f.Path, dataDir) || len(f.blocks) < s.config.Policies[0].MinBlocks || raided || f.raised && m != nil && m.State == parity.Unraided {
			continue
		}
		d, err := raidnode.New(s.Cluster, s.config, raidnode.Options{}).Describe(context.Background(), f.Path)
		s.Must(err)
		if s.bundling { // Whether a bundle would shrink depends on the other files.
			d.Reason += fmt.Sprintf("; a roll says %+v", rehearsal()[f.Path])
		}
		excuses := []string{"would not shrink", " needs ", "cannot survive the loss of two nodes", "add nodes"}
		if f.raised { // Our own raising must never pass for a user's.
			excuses = append(excuses, "keeps both its replicas and its parity")
		}
		if (f.Replication > f.full || m != nil && m.Original > f.full) && !s.config.Policies[0].AcceptWeaker {
			excuses = append(excuses, "accept_weaker") // A user has raised what the code must match.
		}
		if !slices.ContainsFunc(excuses, func(excuse string) bool { return strings.Contains(d.Reason, excuse) }) {
			return fmt.Sprintf("%s is not raided with %v: %q", f.Path, due.Spec(), d.Reason)
		}
	}
	return ""
}

func (s *sim) checkQueue() {
	if q := s.daemon.Status().Repair; q.Queued+q.Running+q.Done+q.Failed != q.Total {
		s.fail("the queue's counts do not add up: %+v", q)
	}
}

func (s *sim) checkStockBytes() {
	for _, f := range s.files {
		if got, err := s.ReadFile(f.Path); err != nil || !bytes.Equal(got, f.data) {
			s.fail("the stock client reads wrong bytes from %s: %v", f.Path, err)
		}
		f.Accessed = s.File(f.Path).Accessed
	}
}

// checkDecodedBytes reads around whatever is lost. The daemon's calls wait meanwhile.
func (s *sim) checkDecodedBytes() {
	for _, f := range s.files {
		r, err := reader.Open(context.Background(), survey.New(s.Cluster, root, nil), f.Path, reader.Options{Verify: true})
		s.Must(err)
		got, err := io.ReadAll(r)
		s.Must(r.Close())
		if err != nil || !bytes.Equal(got, f.data) {
			s.fail("our reader reads wrong bytes from %s: %v", f.Path, err)
		}
	}
}
