package watch

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/control/copies"
	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const (
	visitsAtOnce = 8
	nodesAge     = 30 * time.Second
)

// A replicationWatcher reacts to the replication that users give files: too little for the copy
// of a raided file, or any change to a raided one. It is apart from the editWatcher, which feeds it, so
// that a million closes never delay the reaction to an append.
type replicationWatcher struct {
	Daemon
	wake wait.Signal

	mu       sync.Mutex
	leads    map[string]*lead     // By present path.
	parity   map[parity.Name]bool // Published or deleted, and not yet so in the index.
	indexing bool
	pages    int // How often the stream has been read to its end.
}

// A lead is a path that an event named.
type lead struct {
	// expires is set once it has been looked at. The file may have been renamed just before, so it
	// is kept until the stream has been read past that moment.
	expires int
	// putOff is set while we convert the file. Nearly all events are then our own, and the work sees
	// a user's for itself. So one look after its end does for them all.
	putOff bool
}

func newReplicationWatcher(d Daemon) *replicationWatcher {
	return &replicationWatcher{Daemon: d, wake: wait.NewSignal(), leads: map[string]*lead{}, parity: map[parity.Name]bool{}}
}

func (w *replicationWatcher) index() copies.Index {
	at := w.Site()
	return copies.Index{Survey: at.Survey, Rows: at.Term}
}

// take makes no call to the cluster.
func (w *replicationWatcher) take(edits store.Edits) {
	index := w.index()
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, e := range edits.Events {
		w.takeEvent(index, e)
	}
	if !edits.More {
		w.pages++
		maps.DeleteFunc(w.leads, func(_ string, l *lead) bool { return l.expires > 0 && l.expires <= w.pages })
	}
	followed := len(w.parity)
	for path, l := range w.leads {
		l.putOff = l.expires == 0 && w.Agenda.Converting(path)
		if !l.putOff { // The others are bounded by raid.files.
			followed++
		}
	}
	if followed > maxFollowed {
		clear(w.leads)
		clear(w.parity)
		ask(w.Rounds.Copies, w.Rounds.Sweep)
	}
	w.wake.Raise()
}

func (w *replicationWatcher) takeEvent(index copies.Index, e store.Event) {
	root := index.Survey.Root
	if name, ok := root.NameOf(e.To); ok {
		w.parity[name] = true
	}
	if name, ok := root.NameOf(e.Path); ok && (e.Kind == store.Deleted || e.Kind == store.Renamed) {
		w.parity[name] = true
	}
	if name, ok := root.NameOf(e.Path); ok && e.Kind == store.Replicated && !w.Site().Catalog.IsUnderWay(name.Inode) {
		w.Agenda.Reindex(name.Inode)
	}
	if root.Holds(e.Path) {
		return
	}
	switch e.Kind {
	case store.Renamed:
		w.rename(e.Path, e.To)
	case store.Closed:
		// Nearly all files are ruled out here, by an index that is up to date.
		if e.Length > 0 && (w.indexing || len(w.parity) > 0 || index.HasLength(e.Length)) {
			w.leads[e.Path] = new(lead)
		}
	case store.Replicated, store.Concatenated, store.Attributed:
		// A copied attribute may have replaced the marker of a backup that was raided itself.
		w.leads[e.Path] = new(lead)
	}
}

func (w *replicationWatcher) rename(from, to string) {
	if w.leads[from] != nil {
		delete(w.leads, from)
		w.leads[to] = new(lead)
		return
	}
	var moved []string
	for path := range w.leads {
		if hdfspath.Within(path, from) {
			moved = append(moved, path)
		}
	}
	for _, path := range moved {
		delete(w.leads, path)
		w.leads[to+strings.TrimPrefix(path, from)] = new(lead)
	}
}

// busy reports whether a successor would have to look for what this one has yet to.
func (w *replicationWatcher) busy() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.indexing || len(w.parity)+len(w.unvisited()) > 0
}

// awaitLeads reports whether every path that it has been told of so far comes to be visited.
func (w *replicationWatcher) awaitLeads(ctx context.Context) bool {
	w.mu.Lock()
	left := w.unvisited()
	w.mu.Unlock()
	for began := time.Now(); len(left) > 0; {
		if time.Since(began) >= catchUpLimit || wait.Poll(ctx, began) != nil {
			return false
		}
		w.mu.Lock()
		maps.DeleteFunc(left, func(path string, l *lead) bool { return l.expires > 0 || w.leads[path] == nil })
		w.mu.Unlock()
	}
	return true
}

func (w *replicationWatcher) unvisited() map[string]*lead {
	leads := maps.Clone(w.leads)
	maps.DeleteFunc(leads, func(_ string, l *lead) bool { return l.expires > 0 || l.putOff })
	return leads
}

func (w *replicationWatcher) run(ctx context.Context) {
	for w.wake.Wait(ctx, time.Minute) == nil {
		w.mu.Lock()
		names, leads := slices.SortedFunc(maps.Keys(w.parity), compareNames), w.unvisited()
		clear(w.parity)
		w.indexing = len(names) > 0
		w.mu.Unlock()

		// The index comes first, since a copy may follow its original at once.
		for _, name := range w.index().Update(ctx, names) {
			w.Agenda.IndexLater(name)
		}
		w.mu.Lock()
		w.indexing = false
		w.mu.Unlock()

		var visits errgroup.Group
		visits.SetLimit(visitsAtOnce)
		for _, path := range slices.Sorted(maps.Keys(leads)) {
			visits.Go(func() error { return w.visit(ctx, path, leads[path]) })
		}
		unseen := visits.Wait()
		w.Outlook.Update(func(s *State) { s.unseenLead = unseen })
	}
}

func compareNames(a, b parity.Name) int {
	return cmp.Or(cmp.Compare(a.Inode, b.Inode), cmp.Compare(a.Generation, b.Generation))
}

// visit turns a path into an inode, which no rename can lose. After a failure the lead stays.
func (w *replicationWatcher) visit(ctx context.Context, path string, l *lead) error {
	s := w.Site().Survey
	f, err := s.Cluster.Stat(ctx, path)
	if err != nil && !survey.Vanished(err) {
		return fmt.Errorf("%s: %w", path, err)
	}
	ours := s.ProtectedElsewhere(ctx, path) || s.Staging != "" && s.Staging.Holds(path)
	if err == nil && !ours && !w.asSealed(ctx, f) && !w.asBundled(ctx, f) {
		file := store.File{Path: path, Inode: f.Inode}
		if w.index().HasParity(f.Inode) {
			w.Agenda.LookAtRaided(file)
		}
		if copies.MayBeCopy(f) {
			w.Agenda.LookAtCopy(file)
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	l.expires = w.pages + 2 // The read that is under way may have begun too soon.
	return nil
}

// asSealed reports whether a file is still as it was when it was last found at rest, as after our
// own conversion of it. That takes one call, where the closer looks take six.
func (w *replicationWatcher) asSealed(ctx context.Context, f store.File) bool {
	at := w.Site()
	e, err := at.Catalog.Entry(f.Inode)
	if err != nil || e == nil || e.Seal == nil {
		return false
	}
	nodes, err := at.Survey.Nodes(ctx, nodesAge)
	if err != nil || nodes.Seal(f) != e.Seal.Source {
		return false
	}
	value, err := at.Cluster.AttrAt(ctx, f.Path, parity.MarkerAttr)
	m, _ := parity.ParseMarker(value, f.Inode) // The closer looks deal with one that is damaged or foreign.
	return err == nil && m.Active() && string(m.State) == e.State && slices.Equal(e.Generations, []int{m.Generation})
}

// asBundled reports whether a file is as a roll leaves it, or is about to. That takes one call.
func (w *replicationWatcher) asBundled(ctx context.Context, f store.File) bool {
	at := w.Site()
	if own, err := at.Catalog.Entry(f.Inode); err != nil || own != nil && own.State != health.Unneeded || !w.index().HasParity(f.Inode) {
		return false
	}
	p, err := at.Survey.Marked(ctx, f)
	return err == nil && p.Marker.Bundled() && !p.Changed() && (f.Replication == p.Marker.Terms.Replication || !p.Marker.LeftThin())
}
