package index

import (
	"context"
	"fmt"
	"iter"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

const maxProblems = 1000

// Verify recounts references, links and totals, and checks each table against the others. It lists
// the first thousand problems. Apply waits for it; reads do not.
func (x *Index) Verify(ctx context.Context) (problems []string, _ error) {
	err := x.walk(func(s *snapshot) error {
		sum, err := s.summary()
		if err != nil {
			return err
		}
		if err := s.checkBlocks(sum); err != nil {
			return err
		}
		problems = verify(ctx, s, sum)
		return ctx.Err()
	})
	if err != nil {
		return nil, err
	}
	return problems, nil
}

func verify(ctx context.Context, s *snapshot, sum summary) []string {
	v := &verifier{
		snapshot: s, ctx: ctx, head: sum.head, refs: map[model.ChunkID]int64{}, live: map[packstore.ID]int64{},
		chunksIn: map[packstore.ID]int64{}, subdirs: map[model.Ino]uint32{}, parents: map[model.Ino]model.Ino{},
	}
	v.entries()
	v.inodes()
	v.directories()
	v.extents()
	v.checkXattrs()
	v.past()
	v.chunks()
	v.packs()
	if v.totals != sum.totals {
		v.report("the totals are %+v, but a recount gives %+v", sum.totals, v.totals)
	}
	if v.unlisted > 0 {
		return append(v.problems, fmt.Sprintf("and %d more problems", v.unlisted))
	}
	return v.problems
}

type verifier struct {
	*snapshot
	ctx      context.Context
	head     model.Head
	problems []string
	unlisted int

	totals   model.Totals
	refs     map[model.ChunkID]int64
	live     map[packstore.ID]int64
	chunksIn map[packstore.ID]int64
	subdirs  map[model.Ino]uint32
	parents  map[model.Ino]model.Ino // Of the directories that have a name.
}

func (v *verifier) report(format string, args ...any) {
	if len(v.problems) == maxProblems {
		v.unlisted++
		return
	}
	v.problems = append(v.problems, fmt.Sprintf(format, args...))
}

// all gives a table's rows until the context ends.
func (v *verifier) all(id tableID) iter.Seq2[fields, fields] {
	return func(yield func(key, value fields) bool) {
		for key, value := range v.table(id).under(nil) {
			if v.ctx.Err() != nil || !yield(key, value) {
				return
			}
		}
	}
}

// expectRows finds the surplus in a table that was seen to have the wanted rows.
func (v *verifier) expectRows(id tableID, want int) {
	got := 0
	for range v.all(id) {
		got++
	}
	if got != want {
		v.report("the table of %s has %d rows that belong to nothing", tableNames[id], got-want)
	}
}

func (v *verifier) entries() {
	listed := 0
	var dir model.Inode
	for key, value := range v.all(entries) {
		e := decodeEntry(key, value)
		if e.Dir != dir.Ino {
			dir, _ = v.inode(e.Dir)
		}
		if dir.Type() != model.TypeDir || dir.Links == 0 {
			v.report("entry %q is in %d, which is no directory", e.Name, e.Dir)
		}
		switch n, found := v.inode(e.Ino); {
		case !found:
			v.report("entry %q of directory %d names inode %d, which is missing", e.Name, e.Dir, e.Ino)
		case n.Type() == model.TypeDir:
			v.subdirs[e.Dir]++
			v.parents[e.Ino] = e.Dir
		}
		if v.has(names, nameKey(e)) {
			listed++
		} else {
			v.report("entry %q of directory %d is not among the names of inode %d", e.Name, e.Dir, e.Ino)
		}
	}
	v.expectRows(names, listed)
}

func (v *verifier) inodes() {
	listed := 0
	for key, value := range v.all(inodes) {
		n := decodeInode(key, value)
		v.totals.Files++
		if n.Type() == model.TypeRegular {
			v.totals.LogicalBytes += n.Size
		}
		if n.Ino > v.head.LastIno {
			v.report("inode %d is past the last, %d", n.Ino, v.head.LastIno)
		}
		v.links(n)
		if n.Links > 0 {
			continue
		}
		if v.has(orphans, key) {
			listed++
		} else {
			v.report("inode %d has no link, but is not among the orphans", n.Ino)
		}
	}
	v.expectRows(orphans, listed)
}

func (v *verifier) links(n model.Inode) {
	var want uint32
	for range v.namesOf(n.Ino) {
		want++
	}
	parent := v.parents[n.Ino]
	if n.Ino == model.Root {
		want, parent = want+1, model.Root
	}
	if n.Type() == model.TypeDir && want > 0 {
		if want > 1 {
			v.report("directory %d has %d names", n.Ino, want)
		}
		if n.Parent != parent {
			v.report("directory %d is in %d, but gives %d as its parent", n.Ino, parent, n.Parent)
		}
		want = 2 + v.subdirs[n.Ino]
	}
	if n.Links != want {
		v.report("inode %d counts %d links, but has %d", n.Ino, n.Links, want)
	}
}

// directories finds rings, which have the right counts but which no path reaches.
func (v *verifier) directories() {
	firstWalk := make(map[model.Ino]model.Ino, len(v.parents))
	for start := range v.parents {
		dir := start
		for ; dir != 0 && firstWalk[dir] == 0; dir = v.parents[dir] {
			firstWalk[dir] = start
		}
		if dir != 0 && firstWalk[dir] == start {
			v.report("directory %d is inside itself", dir)
		}
	}
}

func (v *verifier) extents() {
	var last model.Ino
	var file model.Inode
	var end int64
	for key, value := range v.all(extents) {
		ino, e := decodeExtent(key, value)
		if ino != last {
			file, _ = v.inode(ino)
			last, end = ino, 0
		}
		switch {
		case file.Type() != model.TypeRegular:
			v.report("inode %d has an extent at %d, but is no regular file", ino, e.Offset)
		case e.Offset < end || endOf(e) > file.Size:
			v.report("inode %d has an extent at %d that overlaps another or the file's end", ino, e.Offset)
		}
		end = endOf(e)
		v.refs[e.Chunk]++
		if c, found := v.chunk(e.Chunk); !found {
			v.report("inode %d uses chunk %d at %d, which is missing", ino, e.Chunk, e.Offset)
		} else if !fitsChunk(e, c.Chunk) {
			v.report("inode %d has an extent at %d that does not fit chunk %d", ino, e.Offset, e.Chunk)
		}
	}
}

func (v *verifier) chunks() {
	var hashed, placed int
	var pack PackUse
	var found bool
	for key, value := range v.all(chunks) {
		c := decodeChunk(key, value)
		if c.ID > v.head.LastChunk {
			v.report("chunk %d is past the last, %d", c.ID, v.head.LastChunk)
		}
		if c.refs != v.refs[c.ID] {
			v.report("chunk %d counts %d references, but has %d", c.ID, c.refs, v.refs[c.ID])
		}
		if v.refs[c.ID] > 0 {
			v.totals.Chunks++
			v.totals.UniqueBytes += c.Size
			v.live[c.Pack] += c.Stored
		}
		v.chunksIn[c.Pack]++
		if !found || pack.ID != c.Pack {
			pack, found = v.pack(c.Pack)
		}
		if !found {
			v.report("chunk %d is in pack %s, which is missing", c.ID, c.Pack)
		} else if !fitsPack(c.Chunk, pack.Pack) {
			v.report("chunk %d does not fit pack %s", c.ID, c.Pack)
		}
		if v.has(hashes, hashKey(c.Chunk)) {
			hashed++
		} else {
			v.report("chunk %d cannot be found by its hash", c.ID)
		}
		if v.has(places, placeKey(c.Chunk)) {
			placed++
		} else {
			v.report("chunk %d cannot be found by its pack", c.ID)
		}
	}
	v.expectRows(hashes, hashed)
	v.expectRows(places, placed)
}

func (v *verifier) packs() {
	for key, value := range v.all(packs) {
		if p := decodePack(key, value); p.Live != v.live[p.ID] {
			v.report("pack %s counts %d live bytes, but has %d", p.ID, p.Live, v.live[p.ID])
		} else if p.Chunks != v.chunksIn[p.ID] {
			v.report("pack %s counts %d chunks, but has %d", p.ID, p.Chunks, v.chunksIn[p.ID])
		}
	}
}
