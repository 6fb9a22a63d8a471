package blockfixer

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const (
	// maxLostListed is more than a page shows, so that the count is right: nothing else counts the
	// lost files that were never raided.
	maxLostListed = 10 * health.MaxListed
	// A finding is looked at again after half its age, within these bounds. Nothing announces that
	// replicas have arrived, so a file that waits for them has a bound of its own.
	soonestLook     = 2 * time.Second
	latestLook      = 5 * time.Minute
	latestRiskyLook = 30 * time.Second
)

// Findings are the latest verdicts on the files that are not healthy. Every check by a Fixer that
// keeps them brings them up to date, whatever the check was for. They are safe for concurrent use.
type Findings struct {
	// Whole, if set, is told of each file that is found to have lost no block. Set it before any use.
	Whole func(FileHealth)
	// BundleGone, if set, is told when a bundle that was at rest has lost both its record and its parity.
	// Only a walk can find its files then.
	BundleGone func()

	mu      sync.Mutex
	entries map[string]*finding // By the subject's key.
	counts  map[shelf]int
	full    map[shelf]bool // Some were turned away.
	ended   int            // See EndedInSnapshots.
}

// A finding is what one look at a file showed. It is replaced, never changed, but for doubted.
type finding struct {
	files   []health.File // The file and its copies in snapshots, or a bundle's files, but none that is healthy.
	worst   FileHealth
	seal    string    // Of the file's listing, if the verdict rests on nothing else.
	since   time.Time // When it first had this verdict. The pauses between looks grow from then.
	doubted time.Time // When something last happened that may have changed it.
}

// A shelf is the findings that share a limit, so that many mild ones leave room for the grave.
type shelf struct {
	verdict  health.Verdict
	noMargin bool
}

func (f *finding) shelf() shelf {
	return shelf{f.worst.Verdict, f.worst.Verdict == health.Degraded && f.worst.Margin == 0}
}

func (s shelf) room() int {
	if s.verdict == health.Unrecoverable {
		return maxLostListed
	}
	return health.MaxListed
}

// NewFindings returns an empty list.
func NewFindings() *Findings {
	return &Findings{entries: map[string]*finding{}, counts: map[shelf]int{}, full: map[shelf]bool{}}
}

// Keeping returns a Fixer that notes its verdicts in the findings.
func (f *Fixer) Keeping(findings *Findings) *Fixer {
	next := *f
	next.findings = findings
	return &next
}

// note does nothing if there are no findings to keep.
func (l *Findings) note(d *diagnosis) {
	if l == nil {
		return
	}
	next := &finding{worst: d.merged(), since: d.seen}
	if next.worst.Verdict != health.Healthy {
		if d.Marker == nil && len(d.Covers()) == 0 && !d.IsBundle() {
			next.seal = d.Nodes.Seal(*d.File)
		}
		told := d.findings()
		for _, part := range d.parts() {
			if part.subject.isBundle() {
				told = append(told, part.findings()...)
			}
		}
		for _, h := range told {
			if h.Verdict != health.Healthy {
				next.files = append(next.files, h.File)
			}
		}
	}
	if l.replace(d.subject.key(), next, len(d.Stripes) == 0 && len(d.subject.parity) == 0) && !next.worst.Lost() && l.Whole != nil {
		l.Whole(next.worst)
	}
}

// replace reports whether the finding is the latest word on its file. One that is blind was made
// without knowing of any parity.
func (l *Findings) replace(key string, next *finding, blind bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if old := l.entries[key]; old != nil {
		switch {
		case next.worst.seen.Before(old.worst.seen):
			return false
		case blind && len(old.worst.Parity()) > 0: // Only the parity knows of the target of a concat.
			old.doubted = time.Now()
			return false
		case old.inDoubt() && old.worst.Verdict == health.Unrecoverable:
			// A node that returns is listed some time before its blocks are, so the pauses start anew.
		case old.shelf() == next.shelf():
			next.since = old.since
		}
		next.doubted = old.doubted
		l.remove(key, next.lostInSnapshots())
	}
	switch on := next.shelf(); {
	case on.verdict == health.Healthy:
	case l.counts[on] >= on.room():
		l.full[on] = true
	default:
		l.entries[key] = next
		l.counts[on]++
	}
	return true
}

// remove needs the lock. It is told how many blocks the file's copies in snapshots still lack.
func (l *Findings) remove(key string, stillLost int) {
	if old := l.entries[key]; old != nil {
		l.ended += max(old.lostInSnapshots()-stillLost, 0)
		l.counts[old.shelf()]--
		delete(l.entries, key)
	}
}

func (f *finding) lostInSnapshots() (blocks int) {
	for _, file := range f.files {
		if survey.InSnapshot(file.Path) {
			blocks += file.LostData
		}
	}
	return blocks
}

// EndedInSnapshots counts the blocks that were found lost in a snapshot, and later not, whether
// they were rebuilt, came back or were deleted.
func (l *Findings) EndedInSnapshots() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.ended
}

// forget is for a file that is gone.
func (l *Findings) forget(s subject) {
	if l == nil {
		return
	}
	l.mu.Lock()
	l.remove(s.key(), 0)
	l.mu.Unlock()
	if l.Whole != nil {
		l.Whole(FileHealth{subject: s, seen: time.Now()})
	}
}

func (l *Findings) bundleGone() {
	if l != nil && l.BundleGone != nil {
		l.BundleGone()
	}
}

// DoubtAll has every file looked at again, as when a node has come or gone.
func (l *Findings) DoubtAll() { l.doubt(func(*finding) bool { return true }) }

// DoubtUnder has the files looked at again that lie at or under some paths, which users have changed.
func (l *Findings) DoubtUnder(paths map[string]bool) {
	if len(paths) == 0 {
		return
	}
	under := func(p string) bool { return hdfspath.WithinAny(p, paths) }
	l.doubt(func(f *finding) bool {
		return under(f.worst.subject.file.Path) || slices.ContainsFunc(f.files, func(file health.File) bool { return under(file.Path) })
	})
}

func (l *Findings) doubt(concerns func(*finding) bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range l.entries {
		if concerns(f) {
			f.doubted = time.Now()
		}
	}
}

// pick returns copies of some findings, in a fixed order.
func (l *Findings) pick(wanted func(*finding) bool) []finding {
	l.mu.Lock()
	defer l.mu.Unlock()
	var picked []finding
	for _, key := range slices.Sorted(maps.Keys(l.entries)) {
		if f := l.entries[key]; wanted(f) {
			picked = append(picked, *f)
		}
	}
	return picked
}

func (f *finding) inDoubt() bool { return !f.doubted.Before(f.worst.seen) }

func (f *finding) due() bool {
	pause := min(max(f.worst.seen.Sub(f.since)/2, soonestLook), latestLook)
	if f.worst.Unprotected != "" {
		pause = min(pause, latestRiskyLook)
	} else if f.worst.Verdict == health.Thin {
		pause = latestLook // The edit stream tells when a user mends it, and there may be many.
	}
	return f.inDoubt() || time.Since(f.worst.seen) >= pause
}

// confirm notes that a finding was still true at some time.
func (l *Findings) confirm(was finding, at time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	key := was.worst.subject.key()
	if f := l.entries[key]; f != nil && f.worst.seen.Before(at) {
		next := *f
		next.worst.seen = at
		l.entries[key] = &next
	}
}

// Drained reports, once, that there is room again for files with the verdict that were turned away.
func (l *Findings) Drained(v health.Verdict) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	on := shelf{verdict: v}
	drained := l.full[on] && l.counts[on] <= on.room()/2
	if drained {
		l.full[on] = false
	}
	return drained
}

// overflowed reports whether files were turned away that the catalog does not know of.
func (l *Findings) overflowed() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.full[shelf{verdict: health.Unrecoverable}]
}

// Count is how many findings have the verdict.
func (l *Findings) Count(v health.Verdict) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.counts[shelf{v, false}] + l.counts[shelf{v, true}]
}

// Files returns the verdicts. A loss that several snapshots share is told once, under the path
// that its parity leads to if it has any.
func (l *Findings) Files() []health.File {
	type loss struct {
		inode  uint64
		blocks int
	}
	all := l.pick(func(*finding) bool { return true })
	slices.SortStableFunc(all, func(a, b finding) int { return len(b.worst.Parity()) - len(a.worst.Parity()) })
	told := map[loss]bool{}
	var files []health.File
	for _, f := range all {
		for _, file := range f.files {
			if shared := (loss{file.Inode, file.LostData}); survey.InSnapshot(file.Path) {
				if told[shared] {
					continue
				}
				told[shared] = true
			}
			files = append(files, file)
		}
	}
	return files
}
