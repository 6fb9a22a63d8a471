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
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

const poolPrefix = "BP-"

// A version is one encoding of a file. Two attempts at one generation are two versions if the
// file changed between them.
type version struct {
	source    parity.Source
	code      codes.Spec
	parity    parity.Name // Under a bundle's inode, if the file was in one.
	temporary bool
	remainder bool // Its bundle has only the blocks after the last full stripe.
	count     int  // The stripes that it had when it was encoded.
	// stamp is the highest of the parity's generation stamps. Those never fall, whereas
	// generations start again at 1 once a file's parity is purged.
	stamp uint64
	// stripes has the block files that end in each stripe's manifest. Those are read again when
	// needed, because all the chunk tables would not fit in memory.
	stripes map[int][]string
}

// blocksIn returns the data members of a stripe that are this file's.
func (v *version) blocksIn(m *parity.Manifest) (own codes.Set) {
	for i, member := range m.Data {
		if m.SourceOf(member).Inode == v.source.Inode {
			own |= codes.SetOf(i)
		}
	}
	return own
}

// outdates reports whether the file changed between an older encoding and this one.
func (v *version) outdates(older *version) bool {
	return v.source.Length != older.source.Length || v.source.ModifiedMS != older.source.ModifiedMS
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

// joinTemporary makes temporary parity part of the version that it was added to, so that each
// stripe is decoded from whichever has enough left.
func (n *inode) joinTemporary() {
	for i := 0; i+1 < len(n.versions); {
		v, own := n.versions[i], n.versions[i+1]
		if !v.temporary || v.parity.Inode != own.parity.Inode || v.outdates(own) || v.code.Data != own.code.Data {
			i++
			continue
		}
		for index, paths := range v.stripes {
			own.stripes[index] = append(own.stripes[index], paths...)
		}
		n.versions = slices.Delete(n.versions, i, i+1)
	}
}

// joinFullStripes completes each bundled remainder with the file's own parity from before it was split.
func (n *inode) joinFullStripes() {
	for i, v := range n.versions {
		at := slices.IndexFunc(n.versions[i:], func(own *version) bool { return own.parity.Inode == n.inode && !v.outdates(own) })
		if !v.remainder || at < 0 {
			continue
		}
		own, shared := n.versions[i+at], v.stripes[0]
		v.code, v.stripes = own.code, maps.Clone(own.stripes)
		v.stripes[own.count-1] = shared
	}
}

// A scanner walks the DataNodes' directories.
type scanner struct {
	out      string
	visited  map[string]bool
	disks    disks
	inodes   map[inodeKey]*inode
	versions map[[sha256.Size]byte]*version
	claimed  map[uint64][]string // The pools in which a manifest names each id.
	unusable map[string]error    // By local path.
	report   *Report
}

func scan(ctx context.Context, dirs []string, out string, report *Report) (disks, []*inode, error) {
	s := &scanner{
		out: out, report: report, visited: map[string]bool{}, disks: disks{}, inodes: map[inodeKey]*inode{},
		versions: map[[sha256.Size]byte]*version{}, claimed: map[uint64][]string{}, unusable: map[string]error{},
	}
	for _, dir := range dirs {
		s.enter(ctx, dir, "")
	}
	for _, id := range slices.Sorted(maps.Keys(s.disks)) {
		s.account(id)
	}
	report.Unclaimed = len(report.Orphans)
	report.Blocks += report.Unclaimed
	inodes := slices.Collect(maps.Values(s.inodes))
	for _, n := range inodes {
		slices.SortStableFunc(n.versions, func(a, b *version) int {
			return cmp.Or(cmp.Compare(b.stamp, a.stamp), cmp.Compare(b.parity.Generation, a.parity.Generation), cmp.Compare(b.source.ModifiedMS, a.source.ModifiedMS))
		})
		n.joinTemporary()
		n.joinFullStripes()
	}
	slices.SortFunc(inodes, func(a, b *inode) int {
		return cmp.Or(cmp.Compare(a.versions[0].source.Path, b.versions[0].source.Path), cmp.Compare(b.inode, a.inode), cmp.Compare(a.pool, b.pool))
	})
	return s.disks, inodes, ctx.Err()
}

// account reports the blocks with an id that no manifest names. Each pool uses the same ids.
func (s *scanner) account(id uint64) {
	orphans := slices.DeleteFunc(slices.Clone(s.disks[id]), func(r replica) bool { return slices.ContainsFunc(s.claimed[id], r.inPool) })
	if len(orphans) < len(s.disks[id]) {
		s.report.Blocks++
	}
	slices.SortStableFunc(orphans, func(a, b replica) int { return cmp.Compare(a.pool, b.pool) })
	for i, r := range orphans {
		if i == 0 || r.pool != orphans[i-1].pool {
			s.report.Orphans = append(s.report.Orphans, Orphan{Pool: r.pool, ID: id})
		}
		o := &s.report.Orphans[len(s.report.Orphans)-1]
		o.Length, o.Replicas = max(o.Length, r.size), append(o.Replicas, r.path)
		if err := s.unusable[r.path]; err != nil {
			s.report.Unusable = append(s.report.Unusable, Problem{r.path, err.Error()})
		}
	}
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
				s.addBlock(id, replica{path, pool, info.Size(), readHead(path)})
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
	s.report.Volumes = s.report.Volumes || r.head.OfRecord() || r.head.OfPack()
	m, err := readManifest(r.path)
	switch {
	case errors.Is(err, errNoManifest):
	case errors.Is(err, parity.ErrDamaged), errors.Is(err, parity.ErrNewer):
		s.unusable[r.path] = err
	case err != nil:
		s.passOver(r.path, err)
	case r.inPool(m.Pool):
		var seen []*parity.Source
		for _, member := range m.Data {
			source := m.SourceOf(member)
			if slices.Contains(seen, source) {
				continue
			}
			seen = append(seen, source)
			v := s.versionOf(m, *source)
			v.remainder, v.count = len(m.Sources) > 0 && m.Stripes == 1 && member.Offset > 0, m.Stripes
			v.stamp = max(v.stamp, m.Parity[0].Stamp)
			v.stripes[m.Stripe] = append(v.stripes[m.Stripe], r.path)
		}
		for _, member := range slices.Concat(m.Data, m.Parity) {
			if !slices.Contains(s.claimed[member.ID], m.Pool) {
				s.claimed[member.ID] = append(s.claimed[member.ID], m.Pool)
			}
		}
	}
}

func (s *scanner) versionOf(m *parity.Manifest, source parity.Source) *version {
	name := parity.Name{Inode: m.Source.Inode, Generation: m.Generation}
	text, _ := json.Marshal([]any{m.Pool, source, m.FileCode(), name, m.Stripes}) // They came from JSON.
	sum := sha256.Sum256(text)
	if s.versions[sum] == nil {
		s.versions[sum] = &version{source: source, code: m.FileCode(), parity: name, stripes: map[int][]string{}}
		s.versions[sum].temporary = m.CodeID == parity.TemporaryCodeID
		key := inodeKey{m.Pool, source.Inode}
		if s.inodes[key] == nil {
			s.inodes[key] = &inode{inodeKey: key}
		}
		s.inodes[key].versions = append(s.inodes[key].versions, s.versions[sum])
	}
	return s.versions[sum]
}
