package survey

import (
	"bytes"
	"cmp"
	"compress/flate"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A thinIndex says at which paths snapshots have thin files. HDFS cannot look up an inode in a
// snapshot, so that takes a walk. A snapshot never changes, so each is walked once, when it is
// first needed. A file that many snapshots have at one path costs 24 bytes and that path, compressed.
type thinIndex struct {
	turn wait.Slots // One walk at a time, since the next caller mostly wants the same.

	mu    sync.Mutex
	taken map[string]time.Time // By root. The time tells a snapshot from a later one of its name.
	roots []string             // In the order in which they were walked.
	// The first sorted entries are in order of inode. The others are from the walk that is under way.
	entries []thinEntry
	sorted  int
	paths   pathList // As they were when the snapshots were taken.
}

type thinEntry struct {
	inode, pathHash uint64
	path            uint32 // Its number in the list.
	// rank is zero if only guards have it. Otherwise it is that of the user's copy with the least replication,
	// and among equals of the one that was walked last, which mostly outlives the others.
	rank uint32
}

// rootBits of a rank are the snapshot's number in roots. Those above say how thin the copy is.
const rootBits = 30

func newThinIndex() *thinIndex {
	return &thinIndex{turn: make(wait.Slots, 1), taken: map[string]time.Time{}}
}

func (x *thinIndex) outdated(roots []string) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	left := 0
	for _, root := range roots {
		if _, known := x.taken[root]; known {
			left++
		}
	}
	return 2*left < len(x.taken)
}

func (x *thinIndex) has(root string, taken time.Time) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	known, ok := x.taken[root]
	return ok && known.Equal(taken)
}

// of returns a file's entries. The caller holds the lock.
func (x *thinIndex) of(inode uint64) []thinEntry {
	first, _ := slices.BinarySearchFunc(x.entries[:x.sorted], inode, func(e thinEntry, inode uint64) int { return cmp.Compare(e.inode, inode) })
	end := first
	for end < x.sorted && x.entries[end].inode == inode {
		end++
	}
	return x.entries[first:end]
}

// add takes a file of the snapshot that is being walked.
func (x *thinIndex) add(f store.File) {
	x.mu.Lock()
	defer x.mu.Unlock()
	at, root := OutsideSnapshot(f.Path), len(x.roots)-1
	entry := thinEntry{inode: f.Inode, pathHash: xxh3.HashString(at)}
	if isUsers(x.roots[root]) {
		entry.rank = uint32(ThinBelow-f.Replication)<<rootBits | uint32(root)
	}
	known := x.of(f.Inode)
	if i := slices.IndexFunc(known, func(e thinEntry) bool { return e.pathHash == entry.pathHash }); i >= 0 {
		known[i].rank = max(known[i].rank, entry.rank)
		return
	}
	entry.path = x.paths.add(at)
	x.entries = append(x.entries, entry)
}

func (x *thinIndex) pathsOf(inode uint64) (paths []string) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, e := range x.of(inode) {
		paths = append(paths, x.paths.get(e.path))
	}
	return paths
}

// thinForUsers reports whether a user's snapshot has the file.
func (x *thinIndex) thinForUsers(inode uint64) bool {
	x.mu.Lock()
	defer x.mu.Unlock()
	return slices.ContainsFunc(x.of(inode), func(e thinEntry) bool { return e.rank > 0 })
}

// usersInodes returns, in order, the files that users' snapshots have and that are picked.
func (x *thinIndex) usersInodes(pick func(inode uint64) bool) (inodes []uint64) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, e := range x.entries[:x.sorted] {
		if e.rank > 0 && pick(e.inode) {
			inodes = append(inodes, e.inode)
		}
	}
	return slices.Compact(inodes)
}

// thinnest returns the path of the thinnest copy of one of those files.
func (x *thinIndex) thinnest(inode uint64) string {
	x.mu.Lock()
	defer x.mu.Unlock()
	e := slices.MaxFunc(x.of(inode), func(a, b thinEntry) int { return cmp.Compare(a.rank, b.rank) })
	root := x.roots[e.rank%(1<<rootBits)]
	dir, _, _ := strings.Cut(root, "/.snapshot/")
	return root + strings.TrimPrefix(x.paths.get(e.path), dir)
}

// read adds a snapshot, unless it is there.
func (x *thinIndex) read(ctx context.Context, s *Surveyor, root string) error {
	before, err := s.Cluster.Stat(ctx, root)
	if err != nil || x.has(root, before.Modified) {
		return err
	}
	return x.turn.Do(ctx, func() error {
		if x.has(root, before.Modified) {
			return nil
		}
		if err := x.walk(ctx, s, root); err != nil {
			return fmt.Errorf("search the snapshot %s: %w", root, err)
		}
		// A walk takes a directory that has gone for an empty one.
		after, err := s.Cluster.Stat(ctx, root)
		if err != nil {
			return err
		} else if !after.Modified.Equal(before.Modified) {
			return errSnapshotsChanged
		}
		x.mu.Lock()
		defer x.mu.Unlock()
		x.taken[root] = before.Modified
		return nil
	})
}

func (x *thinIndex) walk(ctx context.Context, s *Surveyor, root string) error {
	x.mu.Lock()
	x.roots = append(x.roots, root)
	x.mu.Unlock()
	defer func() {
		x.mu.Lock()
		defer x.mu.Unlock()
		slices.SortFunc(x.entries, func(a, b thinEntry) int { return cmp.Or(cmp.Compare(a.inode, b.inode), cmp.Compare(a.path, b.path)) })
		x.sorted = len(x.entries)
	}()
	for f, err := range s.Walk(ctx, root, nil) {
		if err != nil {
			return err
		}
		if f.Replication < ThinBelow && len(f.Blocks) > 0 && !f.Striped {
			x.add(f)
		}
	}
	return nil
}

// pathsPerChunk is a balance between the bytes that a path takes and the time to read one.
const pathsPerChunk = 256

// A pathList numbers paths, and compresses them a chunk at a time. Those of one walk have much in common.
// Its streams are in memory and its own, so they cannot fail.
type pathList struct {
	chunks [][]byte
	open   []string // The paths after the last chunk.
	writer *flate.Writer
}

func (l *pathList) add(path string) (number uint32) {
	number = uint32(len(l.chunks)*pathsPerChunk + len(l.open))
	l.open = append(l.open, path)
	if len(l.open) < pathsPerChunk {
		return number
	}
	if l.writer == nil {
		l.writer, _ = flate.NewWriter(nil, flate.BestSpeed)
	}
	var chunk bytes.Buffer
	l.writer.Reset(&chunk)
	_, _ = io.WriteString(l.writer, strings.Join(l.open, pathEnd))
	_ = l.writer.Close()
	l.chunks, l.open = append(l.chunks, bytes.Clone(chunk.Bytes())), nil
	return number
}

// pathEnd cannot be inside a path, nor at its end.
const pathEnd = "//\n"

func (l *pathList) get(number uint32) string {
	chunk, i := int(number/pathsPerChunk), number%pathsPerChunk
	if chunk == len(l.chunks) {
		return l.open[i]
	}
	text, _ := io.ReadAll(flate.NewReader(bytes.NewReader(l.chunks[chunk])))
	return string(bytes.Split(text, []byte(pathEnd))[i])
}
