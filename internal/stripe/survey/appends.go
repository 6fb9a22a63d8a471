package survey

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	// clockSlack is twice what Kerberos lets two clocks differ by. After a failover, the log has both.
	clockSlack = 10 * time.Minute
	// maxEditsBack is about as many as the NameNode keeps by default.
	maxEditsBack = 1 << 20
	// maxNames bounds the memory, at about 200 bytes for each.
	maxNames = 100_000
	// syncLag bounds the wait for edits that have been made to become readable.
	syncLag = 5 * time.Second
)

var (
	errLogTooShort = errors.New("the edit log does not reach back to the snapshot")
	errAppended    = errors.New("it was appended to")
	errLogUnclear  = errors.New("the edit log could not be followed to the file; try again")
)

// An appendLog knows from the NameNode's edit log which files have been appended to, and when. Edits
// name paths, so it keeps a tree of those files, and renames and deletes in it as the NameNode did.
// It reads nothing until it is asked, and then each edit once. It is for one goroutine at a time.
type appendLog struct {
	root  *logName
	names int
	after int64
	// from is the time of the first close that was read. Only closes tell the time.
	from  time.Time
	whole bool      // It was read from the very first edit.
	floor time.Time // The log was found to reach back no further than this.
	// guards were taken after it began, whatever the clocks say.
	guards []string
}

// A witness is a snapshot that shows what a file had when it was taken.
type witness struct {
	root  string
	taken time.Time
}

// reaches reports whether the log has every append since the snapshot was taken.
func (l *appendLog) reaches(w witness) bool {
	return slices.Contains(l.guards, w.root) || !l.from.IsZero() && (!l.from.After(w.taken.Add(-clockSlack)) || l.whole && !l.from.After(w.taken))
}

func (l *appendLog) clone() appendLog {
	c := *l
	c.root, c.guards = l.root.clone(), slices.Clone(l.guards)
	return c
}

type logName struct {
	children map[string]*logName
	open     bool      // It was opened for an append, and has not been closed since.
	closed   time.Time // When its last append ended.
}

func (n *logName) clone() *logName {
	c := *n
	c.children = maps.Clone(n.children)
	for part, child := range c.children {
		c.children[part] = child.clone()
	}
	return &c
}

// size counts the names beneath it.
func (n *logName) size() int {
	names := len(n.children)
	for _, child := range n.children {
		names += child.size()
	}
	return names
}

// noAppendSince returns nil only if the log shows that the file has not been appended to since the snapshot.
func (l *appendLog) noAppendSince(ctx context.Context, cluster store.Cluster, f store.File, since witness) error {
	early := since.taken.Add(-clockSlack)
	last, err := cluster.LastEdit(ctx)
	if err == nil && (!l.reaches(since) || l.after > last || last-l.after > maxEditsBack) {
		err = l.rewind(ctx, cluster, last, early)
	}
	if err == nil {
		_, err = l.readOn(ctx, cluster, f.Path)
	}
	if err != nil {
		return err
	}
	// If the file is at its path at one moment, and nothing moves there between a reading that ended
	// before and one that ends after, then that name in the tree is the file's.
	now, err := cluster.Stat(ctx, f.Path)
	if err != nil {
		return err
	}
	moved, err := l.readOn(ctx, cluster, f.Path)
	switch name := l.find(f.Path, false); {
	case err != nil:
		return err
	case moved || now.Inode != f.Inode:
		return errLogUnclear
	case !l.reaches(since):
		return errLogTooShort
	case name != nil && (name.open || !name.closed.Before(early)):
		return errAppended
	}
	return nil
}

// rewind starts anew from before the given time, if the log reaches so far.
func (l *appendLog) rewind(ctx context.Context, cluster store.Cluster, last int64, early time.Time) error {
	if early.Before(l.floor) {
		return errLogTooShort
	}
	for back := int64(1 << 10); ; back *= 4 {
		start := max(last-back, 0)
		page, err := cluster.Edits(ctx, start)
		if err != nil {
			return err
		}
		first := slices.IndexFunc(page.Events, func(e store.Event) bool { return e.Kind == store.Closed })
		farEnough, atEnd := first >= 0 && !page.Events[first].Time.After(early), page.Gap || back >= maxEditsBack
		if first >= 0 && !farEnough && atEnd {
			l.floor = page.Events[first].Time
			return errLogTooShort
		}
		if farEnough || atEnd || start == 0 {
			*l = appendLog{root: new(logName), after: start, whole: start == 0, floor: l.floor}
			return nil
		}
	}
}

// readOn reads every edit that has been made so far. It reports whether a rename or a delete
// concerned the path.
func (l *appendLog) readOn(ctx context.Context, cluster store.Cluster, path string) (moved bool, _ error) {
	last, err := cluster.LastEdit(ctx)
	if err != nil {
		return false, err
	}
	concerns := func(p string) bool { return p != "" && hdfspath.Within(path, p) }
	for progressed := time.Now(); l.after < last; {
		page, err := cluster.Edits(ctx, l.after)
		if err != nil {
			return false, err
		}
		l.restartIf(page.Gap)
		for _, e := range page.Events {
			l.take(e)
			moved = moved || (e.Kind == store.Renamed || e.Kind == store.Deleted) && (concerns(e.Path) || concerns(e.To))
		}
		if page.Last > l.after {
			l.after, progressed = page.Last, time.Now()
		} else if time.Since(progressed) > syncLag || wait.Poll(ctx, progressed) != nil {
			return false, errLogUnclear
		}
	}
	return moved, nil
}

// restartIf forgets all that was read if edits were missed, or if the names have grown too many.
func (l *appendLog) restartIf(gap bool) {
	if l.names > maxNames {
		l.names = l.root.size() // Deleted ones no longer count.
		gap = gap || l.names > maxNames*3/4
	}
	if gap {
		*l = appendLog{root: new(logName), after: l.after, floor: l.floor}
	}
}

func (l *appendLog) take(e store.Event) {
	switch e.Kind {
	case store.Appended, store.Concatenated: // A concat's close is not told, so its target stays suspect.
		l.find(e.Path, true).open = true
	case store.Closed:
		if l.from.IsZero() {
			l.from = e.Time
		}
		if name := l.find(e.Path, false); name != nil && name.open {
			name.open, name.closed = false, e.Time
		}
	case store.Deleted:
		l.detach(e.Path)
	case store.Renamed:
		name := l.detach(e.Path)
		l.detach(e.To)
		if name != nil {
			*l.find(e.To, true) = *name
		}
	}
}

// find returns nil for a path that is not in the tree, unless it is to add it.
func (l *appendLog) find(path string, add bool) *logName {
	at := l.root
	for part := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		if at.children[part] == nil {
			if !add {
				return nil
			}
			if at.children == nil {
				at.children = map[string]*logName{}
			}
			at.children[strings.Clone(part)] = new(logName)
			l.names++
		}
		at = at.children[part]
	}
	return at
}

func (l *appendLog) detach(path string) *logName {
	slash := strings.LastIndex(path, "/")
	parent := l.find(path[:max(slash, 0)], false)
	if parent == nil {
		return nil
	}
	name := parent.children[path[slash+1:]]
	delete(parent.children, path[slash+1:])
	return name
}
