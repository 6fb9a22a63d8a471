package salvage

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/parity"
)

const poolPrefix = "BP-"

// A version is one encoding of a file. Two attempts at one generation are two versions if the
// file changed between them.
type version struct {
	source     parity.Source
	code       codes.Spec
	generation int
	// stripes has the block files that end in each stripe's manifest. Those are read again when
	// needed, because all the chunk tables would not fit in memory.
	stripes map[int][]string
}

type inodeKey struct {
	pool  string
	inode uint64
}

// An inode is a raided file.
type inode struct {
	inodeKey
	versions []*version // The newest first.
	name     string     // Where it belongs in the output.
}

// A scanner walks the DataNodes' directories.
type scanner struct {
	out      string
	visited  map[string]bool
	disks    disks
	inodes   map[inodeKey]*inode
	versions map[[sha256.Size]byte]*version
	claimed  map[uint64]bool
	unusable map[uint64]Problem
	report   *Report
}

func scan(ctx context.Context, dirs []string, out string, report *Report) (disks, []*inode, error) {
	s := &scanner{
		out: out, report: report, visited: map[string]bool{}, disks: disks{}, inodes: map[inodeKey]*inode{},
		versions: map[[sha256.Size]byte]*version{}, claimed: map[uint64]bool{}, unusable: map[uint64]Problem{},
	}
	for _, dir := range dirs {
		s.enter(ctx, dir, "")
	}
	report.Blocks = len(s.disks)
	for _, id := range slices.Sorted(maps.Keys(s.disks)) {
		if s.claimed[id] {
			continue
		}
		report.Unclaimed++
		if problem, ok := s.unusable[id]; ok {
			report.Unusable = append(report.Unusable, problem)
		}
	}
	inodes := slices.Collect(maps.Values(s.inodes))
	for _, n := range inodes {
		slices.SortStableFunc(n.versions, func(a, b *version) int {
			return cmp.Or(cmp.Compare(b.generation, a.generation), cmp.Compare(b.source.ModifiedMS, a.source.ModifiedMS))
		})
	}
	slices.SortFunc(inodes, func(a, b *inode) int {
		return cmp.Or(cmp.Compare(a.versions[0].source.Path, b.versions[0].source.Path), cmp.Compare(b.inode, a.inode), cmp.Compare(a.pool, b.pool))
	})
	return s.disks, inodes, ctx.Err()
}

// enter walks a directory under its real name, so that links cannot lead to it twice.
func (s *scanner) enter(ctx context.Context, dir, pool string) {
	resolved, err := resolve(dir)
	if err == nil && overlap(resolved, s.out) {
		err = ErrOverlap
	}
	if err != nil {
		s.passOver(dir, err)
		return
	}
	for name := range strings.SplitSeq(resolved, string(filepath.Separator)) {
		pool = poolOf(name, pool)
	}
	s.walk(ctx, resolved, pool)
}

func poolOf(name, outer string) string {
	if strings.HasPrefix(name, poolPrefix) {
		return name
	}
	return outer
}

func (s *scanner) walk(ctx context.Context, dir, pool string) {
	if s.visited[dir] {
		return
	}
	s.visited[dir] = true
	entries, err := os.ReadDir(dir)
	if err != nil {
		s.passOver(dir, err) // What was listed before the error still serves.
	}
	for _, entry := range entries {
		if ctx.Err() != nil {
			return
		}
		path := filepath.Join(dir, entry.Name())
		id, isBlock := blockID(entry.Name())
		if entry.IsDir() {
			s.walk(ctx, path, poolOf(entry.Name(), pool))
		} else if isBlock || entry.Type()&fs.ModeSymlink != 0 {
			switch info, err := os.Stat(path); {
			case err != nil:
				s.passOver(path, err)
			case info.IsDir():
				s.enter(ctx, path, poolOf(entry.Name(), pool))
			case isBlock && info.Mode().IsRegular():
				s.addBlock(id, replica{path, pool})
			}
		}
	}
}

func (s *scanner) passOver(path string, err error) {
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		err = cause.Err
	}
	s.report.Unreadable = append(s.report.Unreadable, Problem{path, err.Error()})
}

func blockID(name string) (uint64, bool) {
	digits, ok := strings.CutPrefix(name, "blk_")
	id, err := strconv.ParseInt(digits, 10, 64)
	return uint64(id), ok && err == nil
}

func (s *scanner) addBlock(id uint64, r replica) {
	s.disks[id] = append(s.disks[id], r)
	m, err := readManifest(r.path)
	switch {
	case errors.Is(err, errNoManifest):
	case errors.Is(err, parity.ErrDamaged), errors.Is(err, parity.ErrNewer):
		s.unusable[id] = Problem{r.path, err.Error()}
	case err != nil:
		s.passOver(r.path, err)
	// A user's file may hold a copy of a parity block, but under another id.
	case r.inPool(m.Pool) && slices.ContainsFunc(m.Parity, func(p parity.Member) bool { return p.ID == id }):
		v := s.versionOf(m)
		v.stripes[m.Stripe] = append(v.stripes[m.Stripe], r.path)
		for _, member := range slices.Concat(m.Data, m.Parity) {
			s.claimed[member.ID] = true
		}
	}
}

func (s *scanner) versionOf(m *parity.Manifest) *version {
	text, _ := json.Marshal([]any{m.Pool, m.Source, m.Code, m.Generation, m.Stripes}) // They came from JSON.
	sum := sha256.Sum256(text)
	if s.versions[sum] == nil {
		s.versions[sum] = &version{m.Source, m.Code, m.Generation, map[int][]string{}}
		key := inodeKey{m.Pool, m.Source.Inode}
		if s.inodes[key] == nil {
			s.inodes[key] = &inode{inodeKey: key}
		}
		s.inodes[key].versions = append(s.inodes[key].versions, s.versions[sum])
	}
	return s.versions[sum]
}
