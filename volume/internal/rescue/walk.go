package rescue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/stripe/salvage"
	"github.com/hdfsraid/hdfsraid/volume/internal/index"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

const (
	rowsAtOnce = 4096
	// maxDepth bounds the directories that are open at once.
	maxDepth      = 1000
	partialSuffix = ".partial"
)

// A walker writes one volume's tree.
type walker struct {
	tree   model.Base
	index  *index.Index // For the chunks.
	packs  *packs
	report *Volume
	top    *directory
	// written has the path of each directory, and of each whole file that has more names.
	written map[model.Ino]string
}

// run fails if the volume cannot be written at all. The report has the fate of single files.
func (w *walker) run(ctx context.Context, o salvage.Options) error {
	out, err := openOutput(o)
	if err != nil {
		return err
	}
	defer out.close()
	root, _, err := w.tree.Inode(model.Root)
	if err != nil {
		return err
	}
	draft := w.report.Output + unfinishedSuffix
	top, err := out.mkdir(draft)
	if err != nil {
		return err
	}
	defer top.close()
	w.top, w.written = top, map[model.Ino]string{}
	if err := w.fill(ctx, top, model.Root, "/"); err != nil {
		return err
	}
	f := File{Path: "/"}
	if err := w.describe(out, draft, root, &f); err != nil {
		return err
	}
	w.note(f)
	return out.publish(draft, w.report.Output)
}

func (w *walker) fill(ctx context.Context, d *directory, dir model.Ino, at string) error {
	var entries []model.Entry
	for after := uint64(0); ; {
		page, err := w.tree.Entries(dir, after, rowsAtOnce)
		if err != nil {
			return err
		}
		if len(page) == 0 {
			break
		}
		entries, after = append(entries, page...), model.Cookie(page[len(page)-1].Name)
	}
	// Files were packed in this order, so each pack is decoded as seldom as can be.
	slices.SortStableFunc(entries, func(a, b model.Entry) int { return cmp.Compare(a.Ino, b.Ino) })
	for _, e := range entries {
		f := File{Path: path.Join(at, e.Name)}
		err := w.write(ctx, d, e, &f)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil {
			f.Result, f.Error = salvage.Failed, err.Error()
		}
		w.note(f)
	}
	return nil
}

func (w *walker) note(f File) {
	if f.Result == "" {
		w.report.Whole++
	} else {
		w.report.Files = append(w.report.Files, f)
	}
}

// describe keeps a file whose extended attributes cannot be set, and says so in its result.
func (w *walker) describe(d *directory, name string, n model.Inode, f *File) error {
	xattrs, err := w.tree.Xattrs(n.Ino)
	if err != nil {
		return err
	}
	if err := d.setXattrs(name, n, xattrs); err != nil {
		f.Result, f.Error = cmp.Or(f.Result, Stripped), err.Error()
		if _, had := xattrs.Get(model.AccessACL); had {
			n.Mode &^= 0o077 // Without the ACL, these bits could admit those whom it kept out.
		}
	}
	return d.describe(name, n)
}

// write leaves the result empty for a file that is whole.
func (w *walker) write(ctx context.Context, d *directory, e model.Entry, f *File) error {
	n, _, err := w.tree.Inode(e.Ino)
	if err != nil {
		return err
	}
	switch n.Type() {
	case model.TypeDir:
		err = w.writeDirectory(ctx, d, e, f.Path)
	case model.TypeSymlink:
		err = d.symlink(n.Target, e.Name)
	case model.TypeRegular:
		return w.writeFile(ctx, d, e, n, f)
	default:
		f.Result = Skipped
		return nil
	}
	if err != nil {
		return err
	}
	return w.describe(d, e.Name, n, f)
}

func (w *walker) writeDirectory(ctx context.Context, d *directory, e model.Entry, at string) error {
	if first, twice := w.written[e.Ino]; twice {
		return fmt.Errorf("the records give this directory the name %s too", first)
	}
	if strings.Count(at, "/") > maxDepth {
		return fmt.Errorf("it lies more than %d directories deep", maxDepth)
	}
	w.written[e.Ino] = at
	sub, err := d.mkdir(e.Name)
	if err != nil {
		return err
	}
	defer sub.close()
	return w.fill(ctx, sub, e.Ino, at)
}

func (w *walker) writeFile(ctx context.Context, d *directory, e model.Entry, n model.Inode, f *File) error {
	// Where a link cannot be made, a copy serves.
	if first, linked := w.written[n.Ino]; linked && w.top.link(first[1:], f.Path[1:]) == nil {
		return nil
	}
	var saved int64
	err := d.create(e.Name, n.Size, func(to io.WriterAt) (err error) {
		saved, err = w.copyExtents(ctx, to, n, f)
		return err
	})
	if err != nil {
		return err
	}
	w.report.Bytes += saved
	name := e.Name
	switch {
	case len(f.LostRanges) == 0 && n.Links > 1:
		w.written[n.Ino] = f.Path
	case len(f.LostRanges) == 0:
	case saved == 0:
		f.Result = salvage.Lost
		return d.remove(name)
	default:
		name, err = w.setAside(d, e)
		if err != nil {
			return errors.Join(err, d.remove(e.Name))
		}
		f.Result, f.Output = salvage.Partial, path.Join(path.Dir(f.Path), name)
	}
	return w.describe(d, name, n, f)
}

// setAside renames a partial file, so that nobody takes it for the whole.
func (w *walker) setAside(d *directory, e model.Entry) (string, error) {
	for n := 1; ; n++ {
		suffix := partialSuffix
		if n > 1 {
			suffix = fmt.Sprintf(".%d%s", n, partialSuffix)
		}
		name := e.Name[:min(len(e.Name), model.MaxName-len(suffix))] + suffix
		other, err := w.tree.Lookup(e.Dir, name)
		if err != nil {
			return "", err
		}
		if other != 0 {
			continue
		}
		if err := d.rename(e.Name, name); !errors.Is(err, fs.ErrExist) {
			return name, err
		}
	}
}

func (w *walker) copyExtents(ctx context.Context, to io.WriterAt, n model.Inode, f *File) (saved int64, _ error) {
	for at := int64(0); ; {
		extents, err := w.tree.Extents(n.Ino, at, n.Size, rowsAtOnce)
		if err != nil || len(extents) == 0 {
			return saved, err
		}
		for _, e := range extents {
			at = e.Offset + e.Length
			data, err := w.readExtent(ctx, e)
			if errors.Is(err, packstore.ErrLost) {
				f.lose(e)
				continue
			}
			if err == nil {
				_, err = to.WriteAt(data, e.Offset)
			}
			if err != nil {
				return saved, err
			}
			saved += e.Length
		}
	}
}

// readExtent relies on the index, which refuses an extent that does not lie within its chunk.
func (w *walker) readExtent(ctx context.Context, e model.Extent) ([]byte, error) {
	chunk, pack, err := w.index.Chunk(e.Chunk)
	if err != nil {
		return nil, err
	}
	data, err := w.packs.read(ctx, chunk, pack)
	if err != nil {
		return nil, err
	}
	return data[e.Skip:][:e.Length], ctx.Err()
}

func (f *File) lose(e model.Extent) {
	if n := len(f.LostRanges) - 1; n >= 0 && f.LostRanges[n].Offset+f.LostRanges[n].Length == e.Offset {
		f.LostRanges[n].Length += e.Length
		return
	}
	f.LostRanges = append(f.LostRanges, Range{e.Offset, e.Length})
}
