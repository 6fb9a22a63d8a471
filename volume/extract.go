package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"time"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
	"github.com/hdfsraid/hdfsraid/volume/internal/tree"
)

// Extracted is what Extract made of a journal.
type Extracted struct {
	Files int `json:"files"` // Those that are whole, and symbolic links.
	// Partial files have zeros where the journal has no bytes of theirs.
	Partial []PartialFile `json:"partial"`
	// Gaps counts the places where changes are lost. Any file may lack one of those.
	Gaps int `json:"gaps"`
}

// A PartialFile was partly written before the journal began, or has bytes that are damaged.
type PartialFile struct {
	Path    string     `json:"path"` // Under the directory that was filled.
	Damaged bool       `json:"damaged"`
	Has     [][2]int64 `json:"has"` // Offsets and lengths.
}

// Extract copies the files that a set-aside journal has into a new local directory. The volume
// only supplies the names of those that are older than the journal. It may be nil.
func Extract(ctx context.Context, v *Volume, journalDir, to string) (Extracted, error) {
	x := extraction{Extracted: Extracted{Partial: []PartialFile{}}}
	if layers, _ := filepath.Glob(filepath.Join(journalDir, "*.journal")); len(layers) == 0 { // Only the pattern can fail.
		return x.Extracted, fmt.Errorf("%s has no journal; name a journal.set-aside-TIME in the cache_dir", journalDir)
	}
	err := os.Mkdir(to, 0o700)
	if err == nil {
		x.root, err = os.OpenRoot(to)
	}
	if err != nil {
		return x.Extracted, fmt.Errorf("%w; name a directory that does not exist yet, in one that does", err)
	}
	defer x.root.Close()
	namer := func(model.Ino) (model.Entry, bool) { return model.Entry{}, false }
	if v != nil {
		namer = v.index.NameOf
	}
	x.Gaps, err = tree.Salvage(journalDir, namer, func(r tree.Remnant) error { return cmp.Or(context.Cause(ctx), x.add(r)) })
	return x.Extracted, err
}

type extraction struct {
	Extracted
	root *os.Root
}

func (x *extraction) add(r tree.Remnant) error {
	var create func(name string) error
	switch r.Type() {
	case model.TypeDir:
		create = func(name string) error { return x.root.MkdirAll(name, 0o700) }
	case model.TypeSymlink:
		create = func(name string) error { return x.root.Symlink(r.Target, name) }
	case model.TypeRegular:
		if len(r.Runs) == 0 && r.Used > 0 && !r.Damaged {
			return nil // It was only renamed or shortened.
		}
		create = func(name string) error { return x.write(name, r) }
	default:
		return nil
	}
	name := r.Path[1:]
	err := x.root.MkdirAll(path.Dir(name), 0o700)
	if err == nil {
		err = create(name)
	}
	if err != nil { // Names from the journal may clash with the volume's present ones.
		name = fmt.Sprint("inode-", r.Ino, ".clash")
		if again := create(name); again != nil {
			return errors.Join(err, again)
		}
	}
	x.count(name, r)
	if os.Geteuid() == 0 {
		_ = x.root.Lchown(name, int(r.UID), int(r.GID)) // The bytes matter more, and not every file system allows it.
	}
	return nil
}

func (x *extraction) write(name string, r tree.Remnant) error {
	f, err := x.root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, fs.FileMode(r.Mode).Perm())
	if err != nil {
		return err
	}
	if err := errors.Join(r.WriteRuns(f), f.Truncate(r.Size), f.Sync(), f.Close()); err != nil {
		return errors.Join(err, x.root.Remove(name))
	}
	return x.root.Chtimes(name, time.Unix(0, r.Atime), time.Unix(0, r.Mtime))
}

func (x *extraction) count(name string, r tree.Remnant) {
	partial := PartialFile{Path: name, Damaged: r.Damaged, Has: [][2]int64{}}
	var held int64
	for _, run := range r.Runs {
		partial.Has = append(partial.Has, [2]int64{run.Offset, run.Length})
		held += run.Length
	}
	switch {
	case r.Type() == model.TypeRegular && (held != r.Used || r.Damaged):
		x.Partial = append(x.Partial, partial)
	case r.Type() != model.TypeDir:
		x.Files++
	}
}
