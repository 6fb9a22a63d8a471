package watch

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/control/round"
	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/stripe/tails"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/site"
)

const (
	// editsRetry is the wait after a read that failed.
	editsRetry = time.Second
	// editsLate is the lag from which the verdict is in doubt.
	editsLate = 10 * time.Second
	// editsChase is how long we read page after page without reaching the end, before we skip to
	// it and scan.
	editsChase = time.Minute
	// editsTries is how often the log may fail to be read before we skip to its end and scan.
	editsTries = 10
	// editsPause is the longest that a stream which does not work is left alone.
	editsPause   = 5 * time.Minute
	editsAtOnce  = 16
	maxFollowed  = 10_000
	idleCheckGap = time.Minute
	// balancerWake is how long after the Balancer ends its last moves and the nodes' free space
	// may still be on their way to the NameNode.
	balancerWake = 10 * time.Second
)

// An editWatcher follows the NameNode's edit stream. Events name paths, not inodes, and come
// after the fact, so a path is followed through renames until a later page has been read.
type editWatcher struct {
	Daemon
	replication *replicationWatcher
	wanted      wait.Signal
	after       int64
	pace        pace
	followed    map[string]*suspect
	orphaned    map[uint64]bool // The sources of parity that was touched.
	sweepAgain  time.Time
	upToDate    time.Time // When the stream was last read to its end.
}

type suspect struct {
	since   int64 // The stream must be read from here to learn of it.
	joined  bool  // By a concat.
	cut     bool  // By a truncate, and its rescue has yet to start.
	told    bool  // Its job has been queued.
	seen    bool  // It has been looked at since the edit. An open file may need more looks.
	checked bool  // It needs no more looks.
	change  tails.Change
}

var errOutrun = errors.New("edits are made faster than they can be read")

func newEditWatcher(all *Watchers) *editWatcher {
	return &editWatcher{
		Daemon: all.d, replication: all.replication, wanted: all.editsWanted,
		followed: map[string]*suspect{}, orphaned: map[uint64]bool{},
	}
}

func (w *editWatcher) run(ctx context.Context) {
	for first, pause := true, time.Duration(0); wait.For(ctx, pause) == nil; {
		last, err := w.Site().Cluster.LastEdit(ctx)
		if err != nil {
			pause = editsRetry
			continue
		}
		ledgered := w.Outlook.State().ResumeEdit
		w.after = last
		if first && ledgered > 0 && ledgered <= last {
			w.after = ledgered
		} else {
			w.catchUp(!first)
		}
		first = false
		// Each new start costs a scan, so a stream that never works is tried ever less often.
		if worked := w.follow(ctx); worked {
			pause = 0
		} else {
			pause = min(2*pause+round.Retry, editsPause)
		}
	}
}

// catchUp has the rounds find whatever the stream did not tell.
func (w *editWatcher) catchUp(gap bool) {
	if gap {
		w.Site().Log.Warn("some edits could not be read, so a scan starts")
		w.Outlook.Update(func(s *State) { s.EditGaps++ })
		w.Tails.Doubt()
		w.Outlook.noteUpset()
	}
	ask(w.Rounds.Sweep, w.Rounds.Walk, w.Rounds.Scan, w.Rounds.Scrub, w.Rounds.Copies)
}

// follow returns when its place in the log is of no more use. A stream that soon outruns us has
// not worked.
func (w *editWatcher) follow(ctx context.Context) (worked bool) {
	started := time.Now()
	var chasing time.Time // Since when every page has had more after it.
	for failures, moved := 0, time.Now(); failures < editsTries; {
		at := w.Site()
		began := time.Now()
		edits, err := at.Cluster.Edits(ctx, w.after)
		answered, rest := time.Now(), editsRetry
		w.noteStream(ctx, at, err)
		failures++
		if err == nil {
			news := edits.Last != w.after
			if news {
				moved = answered
			}
			failures, worked = 0, true
			rest = w.pace.afterEdits(answered.Sub(began), news, edits.More)
			w.take(at, edits)
			unseen := w.check(ctx, at)
			w.noteRead(began, edits.More, unseen)
			switch {
			case !edits.More:
				chasing = time.Time{}
			case chasing.IsZero():
				chasing = time.Now()
			case time.Since(chasing) > editsChase:
				w.noteStream(ctx, at, errOutrun)
				return chasing.Sub(started) > editsPause
			}
		}
		if time.Since(moved) > idleCheckGap {
			// A NameNode that was rolled back has no edits after ours, and says nothing.
			if last, err := at.Cluster.LastEdit(ctx); err == nil && last < w.after {
				return worked
			}
			moved = time.Now()
		}
		if w.rest(ctx, rest-time.Since(answered), err != nil) != nil {
			break
		}
	}
	return worked
}

// rest ends early for someone who awaits the edits, unless the last read failed.
func (w *editWatcher) rest(ctx context.Context, d time.Duration, failed bool) error {
	switch {
	case d <= 0:
		return context.Cause(ctx)
	case failed:
		return wait.For(ctx, d)
	}
	return w.wanted.Wait(ctx, d)
}

// noteRead tells how far the stream has been acted on, after a read that began at the given time.
func (w *editWatcher) noteRead(began time.Time, more bool, unseen error) {
	resume, cutUnseen := w.after, false
	for _, s := range w.followed {
		resume = min(resume, s.since)
		cutUnseen = cutUnseen || s.cut && !s.checked
	}
	if !more {
		w.upToDate = began
	}
	if !more && !cutUnseen { // A saved tail is trusted on the word that its file was not truncated.
		w.Tails.Heard(began)
	}
	w.Outlook.Update(func(s *State) {
		s.checkedEdit, s.unseenChange = w.after, unseen
		if !more {
			s.Heard = began
		}
		if len(w.orphaned) == 0 && w.sweepAgain.IsZero() {
			s.ResumeEdit = resume
		}
	})
}

func (w *editWatcher) noteStream(ctx context.Context, at *site.Site, err error) {
	w.Outlook.Update(func(s *State) {
		if err != nil && s.EditsError == "" && ctx.Err() == nil {
			at.Log.Error("the edit stream cannot be read, so changes to files wait for a scan", "error", err)
		}
		s.EditsError = ""
		if err != nil {
			s.EditsError = err.Error()
		}
	})
}

func (w *editWatcher) take(at *site.Site, edits store.Edits) {
	root := at.Survey.Root
	w.replication.take(edits)
	at.Survey.Truncates.Hear(w.after, edits)
	left := map[string]bool{}
	for _, e := range edits.Events {
		if e.Kind == store.Closed || e.Kind == store.Replicated || e.Kind == store.Attributed {
			continue
		}
		left[e.Path] = left[e.Path] || e.Kind == store.Deleted || e.Kind == store.Renamed
		if published, ok := root.NameOf(e.To); ok {
			w.Agenda.Follow(published)
		}
		name, isParity := root.NameOf(e.Path)
		switch {
		case isParity:
			w.orphaned[name.Inode] = true
			w.Agenda.Reindex(name.Inode)
		case hdfspath.Within(root.Published(), e.Path) || hdfspath.Within(e.Path, root.Published()):
			if left[e.Path] {
				w.Outlook.noteUpset()
			}
			ask(w.Rounds.Walk, w.Rounds.Sweep) // Nothing is left to say whose parity it was.
		case left[e.Path] && hdfspath.Within(e.Path, root.Bundles()):
			w.recordLeft(root, e.Path)
		case root.Holds(e.Path):
		case e.Path == "/system/balancer.id" || e.Path == "/system/mover.id":
			w.Rounds.Sweep.Ask()
			w.sweepAgain = time.Now().Add(balancerWake)
		case e.Kind == store.Renamed:
			w.rename(e.Path, e.To)
		case e.Kind != store.Deleted:
			s := &suspect{since: w.after, joined: e.Kind == store.Concatenated, cut: e.Kind == store.Truncated}
			if was := w.followed[e.Path]; was != nil && (was.joined || was.cut) {
				s.since, s.joined, s.cut = was.since, s.joined || was.joined, s.cut || was.cut
			}
			s.change = tails.Change{Appended: e.Kind == store.Appended, Cut: s.cut, After: w.upToDate}
			w.followed[e.Path] = s
		}
	}
	if !edits.More || len(w.followed) > maxFollowed/2 {
		maps.DeleteFunc(w.followed, func(_ string, s *suspect) bool { return s.checked })
	}
	if overflow := len(w.followed)+len(w.orphaned) > maxFollowed; edits.Gap || overflow {
		w.catchUp(true)
		if overflow {
			clear(w.followed)
			clear(w.orphaned)
		}
	}
	if !w.sweepAgain.IsZero() && time.Now().After(w.sweepAgain) {
		w.sweepAgain = time.Time{}
		w.Rounds.Sweep.Ask()
	}
	w.Repairs.RetryUnder(left)
	w.Outlook.noteEdits(edits.Events, root.Holds)
	w.after = edits.Last
	w.Outlook.Update(func(s *State) { s.LastEdit = w.after })
}

// recordLeft is for a bundle's record, which a roll deletes too, or for a directory of them.
func (w *editWatcher) recordLeft(root parity.Root, at string) {
	dir, _ := strconv.ParseUint(path.Base(path.Dir(path.Dir(at))), 10, 64) // The comparison below catches errors.
	bundle, _ := strconv.ParseUint(path.Base(at), 10, 64)
	if at == root.Record(dir, bundle) {
		w.Agenda.Reindex(bundle)
	} else {
		w.Rounds.Sweep.Ask()
	}
}

func (w *editWatcher) rename(from, to string) {
	moved := map[string]*suspect{}
	for path, s := range w.followed {
		if hdfspath.Within(path, from) {
			moved[to+strings.TrimPrefix(path, from)] = &suspect{since: s.since, joined: s.joined, cut: s.cut, change: s.change}
			delete(w.followed, path)
		}
	}
	maps.Copy(w.followed, moved)
}

// check leaves what it could not look at for the next time, and returns the first such failure.
// That leaves out an open file which has been seen since it changed, and is merely followed.
func (w *editWatcher) check(ctx context.Context, at *site.Site) (unseen error) {
	var checks errgroup.Group
	checks.SetLimit(editsAtOnce)
	for _, path := range slices.Sorted(maps.Keys(w.followed)) {
		if s := w.followed[path]; !s.checked {
			checks.Go(func() error {
				file, err := at.Cluster.Stat(ctx, path)
				s.checked, err = w.react(ctx, at, file, err, s)
				if err != nil && !s.seen {
					return fmt.Errorf("%s: %w", path, err)
				}
				s.seen = true
				return nil
			})
		}
	}
	var mu sync.Mutex
	for _, inode := range slices.Sorted(maps.Keys(w.orphaned)) {
		checks.Go(func() error {
			file, err := at.Cluster.StatInode(ctx, inode)
			if errors.Is(err, store.ErrOnlySnapshot) {
				// The walk tells of a copy that has no parity left, but its new parity does not wait for that.
				w.Rounds.Walk.Ask()
				w.Agenda.Attend(blockfixer.FileHealth{File: health.File{Inode: inode, Unprotected: health.Unsheltered}})
			}
			if _, err := w.react(ctx, at, file, err, new(suspect)); err != nil {
				return fmt.Errorf("%s: %w", hdfspath.OfInode(inode), err)
			}
			mu.Lock()
			defer mu.Unlock()
			delete(w.orphaned, inode)
			return nil
		})
	}
	return checks.Wait()
}

// react raises replication itself, since the rest of the work may have to wait its turn. An open
// file cannot be encoded, so one that is still thin is followed until it is closed.
func (w *editWatcher) react(ctx context.Context, at *site.Site, file store.File, err error, s *suspect) (checked bool, _ error) {
	var p *survey.Protection
	if err == nil {
		p, err = at.Survey.Protection(ctx, file)
	}
	if survey.Vanished(err) {
		return true, nil
	} else if err != nil {
		return false, err
	}
	if p.IsBundle() {
		return true, w.reactToBundle(ctx, at, p)
	}
	w.Tails.Notice(p, s.change)
	if s.cut && p.Changed() {
		w.Agenda.Rescue(p)
	}
	s.cut = false
	if s.joined && p.ThinWithoutParity() {
		w.Rounds.Sweep.Ask() // Only the parity can say whether the blocks were raided.
	}
	why := p.Stale(nil)
	if why != "" && (!s.told || !file.Open) {
		err = at.Raise(ctx, p, p.Marker.Original)
		if file.Open && errors.Is(err, store.ErrQuota) { // Any other refusal comes up again.
			at.Log.Error("failed", "path", file.Path, "error", plan.ErrOpenUnderQuota)
		}
		w.Agenda.Attend(blockfixer.FileHealth{File: health.File{Path: file.Path, Inode: file.Inode, Unprotected: why}})
		w.Agenda.Reindex(file.Inode)
		s.told = true
	}
	return !file.Open || why == "" && (!s.joined || file.Replication > 1), nil
}

// reactToBundle is for one whose parity was touched. If one of its files has changed, the others may
// still be well, so each is asked.
func (w *editWatcher) reactToBundle(ctx context.Context, at *site.Site, p *survey.Protection) error {
	if p.Current != nil {
		return nil
	}
	for _, f := range p.Bundle.Live {
		if f == nil {
			continue
		}
		file := *f
		file.Path = "" // The record's may be another file's by now.
		if _, err := w.react(ctx, at, file, nil, new(suspect)); err != nil {
			return err
		}
	}
	return nil
}
