package index

import (
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// extentsPerStep bounds how long FilesUsing keeps a snapshot.
const extentsPerStep = 4096

// FilesUsing gives every path, from "/", of the files that have bytes in any of the packs or
// chunks: the live ones in order of inode, and then those of each snapshot. The caller may use and
// change the index between paths.
func (x *Index) FilesUsing(packs map[packstore.ID]bool, chunks map[model.ChunkID]bool) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		all, err := x.Snapshots()
		if err != nil {
			yield("", err)
			return
		}
		for path, err := range x.filesUsing(packs, chunks) {
			if !yield(path, err) || err != nil {
				return
			}
		}
		for _, s := range all {
			for path, err := range x.at(s).filesUsing(packs, chunks) {
				if errors.Is(err, model.ErrNoSnapshot) {
					break
				}
				if !yield("/"+model.SnapshotsName+"/"+s.Name+path, err) || err != nil {
					return
				}
			}
		}
	}
}

func (x *Index) filesUsing(packs map[packstore.ID]bool, chunks map[model.ChunkID]bool) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for next, more := []byte(nil), len(packs)+len(chunks) > 0; more; more = next != nil {
			var paths []string
			err := x.view(func(s *snapshot) error {
				paths, next = s.pathsUsing(next, func(id model.ChunkID) bool {
					return chunks[id] || len(packs) > 0 && packs[s.listedChunk(id).Pack]
				})
				return nil
			})
			if err != nil {
				yield("", err)
				return
			}
			for _, path := range paths {
				if !yield(path, nil) {
					return
				}
			}
		}
	}
}

// pathsUsing looks at some extents, and gives the key at which to go on, or nil.
func (s *snapshot) pathsUsing(from []byte, wanted func(model.ChunkID) bool) (paths []string, next []byte) {
	var listed model.Ino
	seen := 0
	for key, value := range s.table(extents).scan(nil, from) {
		ino, e := decodeExtent(key, value)
		seen++
		if seen > extentsPerStep {
			if ino == listed {
				return paths, extentKey(ino, model.MaxFileSize+1)
			}
			return paths, slices.Clone(key)
		}
		if ino != listed && wanted(e.Chunk) {
			listed = ino
			for name := range s.namesOf(ino) {
				paths = append(paths, s.path(name))
			}
		}
	}
	return paths, nil
}

func (s *snapshot) path(e model.Entry) string {
	parts := []string{e.Name}
	for seen := map[model.Ino]bool{}; e.Dir != model.Root; parts = append(parts, e.Name) {
		dir, named := e.Dir, false
		for e = range s.namesOf(dir) {
			named = true
			break
		}
		if !named || seen[dir] {
			panic(damage(fmt.Sprintf("directory %d is cut off from the root", dir)))
		}
		seen[dir] = true
	}
	slices.Reverse(parts)
	return "/" + strings.Join(parts, "/")
}
