package blockfixer

import (
	"slices"
	"sync"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// A tally gathers diagnoses into one Report, so that each file, stripe and loss counts once however
// it was reached. It is safe for concurrent use.
type tally struct {
	lists bool            // The report lists the findings, and does not only count them.
	only  map[uint64]bool // If set, the inodes of the bundled files to tell of.

	mu      sync.Mutex
	report  *Report
	lost    map[uint64]bool // The ids of the lost blocks that the report has told of.
	counted map[uint64]bool // The sources in its totals that are not live files.
	copies  map[uint64]bool // The deleted files whose copies have been checked with their bundles.
}

func newTally(lists bool) *tally {
	return &tally{lists: lists, report: newReport(), lost: map[uint64]bool{}, counted: map[uint64]bool{}, copies: map[uint64]bool{}}
}

// countFile is for each file that a check comes to, whether or not that needs a look.
func (t *tally) countFile() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.report.Files++
}

// recordAhead is record for a file that was judged with its bundle.
func (t *tally) recordAhead(v *verdictAhead) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.report.count(v.share)
	for _, h := range v.findings {
		t.report.add(h)
	}
}

func (t *tally) record(d *diagnosis) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.count(d)
	if t.lists && len(d.findings()) == 0 && d.health.Lost() {
		t.report.unlisted = append(t.report.unlisted, d.merged())
	}
	if !d.IsBundle() {
		t.tell(d)
		return
	}
	for _, part := range d.parts() {
		// A check by path tells of each file as its walk comes to it.
		if d.subject.byPath || t.only != nil && !t.only[part.File.Inode] {
			continue
		}
		if survey.InSnapshot(part.File.Path) {
			t.copies[part.File.Inode] = true
		}
		t.tell(part)
	}
}

// tell needs the lock.
func (t *tally) tell(d *diagnosis) {
	if d.Discarded {
		return
	}
	for _, b := range d.Nodes.LostBlocks(*d.File) {
		t.lost[b.ID] = true
	}
	for _, s := range d.Stripes {
		for i := range s.Lost(d.Nodes).All() {
			if !s.Cover.Shared && !s.Members[i].Guarded() {
				t.lost[s.Members[i].ID] = true
			}
		}
	}
	if t.lists {
		for _, h := range d.findings() {
			t.report.add(h)
		}
	}
}

// count takes each source once, though the target of a concat is reached through several.
func (t *tally) count(d *diagnosis) {
	if d.health.Thin {
		t.report.countThin(d.health.Path)
	}
	sources := d.health.Sources()
	if led := d.subject.parity; len(led) > 0 && !slices.ContainsFunc(d.Covers(), func(c *survey.Cover) bool { return c.Shared && c.Name == led[0] }) {
		sources = []uint64{led[0].Inode}
	}
	for _, source := range sources {
		if t.counted[source] {
			continue
		}
		// A live file is reached only once, and there may be too many to remember.
		if source != d.File.Inode || survey.InSnapshot(d.File.Path) || d.IsBundle() {
			t.counted[source] = true
		}
		if d.IsBundle() && d.subject.byPath {
			t.report.countStripes(d.health.Share(source))
		} else {
			t.report.count(d.health.Share(source))
		}
	}
}

func (t *tally) fail(path string, err error) {
	if err == nil || survey.Vanished(err) { // A user may delete a file at any time.
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.lists || len(t.report.Failures) < maxListed {
		t.report.Failures = append(t.report.Failures, Failure{path, err.Error()})
	}
}

// hasUntoldLoss reports whether a file has lost a block that the report does not tell of yet.
func (t *tally) hasUntoldLoss(f store.File, nodes *survey.Nodes) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.ContainsFunc(nodes.LostBlocks(f), func(b store.Block) bool { return !t.lost[b.ID] })
}

// hasCounted reports whether a source is a bundle, or a deleted file, that is in the totals.
func (t *tally) hasCounted(source uint64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.counted[source]
}
