package fstest

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strings"
	"syscall"

	"github.com/zeebo/xxh3"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// walk visits every path, and checks that the tree agrees with itself.
func walk(fs model.FS, visit func(name string, attr model.Attr, entries int) error) error {
	return walkFrom(fs, "/", model.Root, model.Root, visit)
}

func walkFrom(fs model.FS, name string, ino, parent model.Ino, visit func(string, model.Attr, int) error) error {
	attr, err := fs.Getattr(ino)
	var entries []model.Listed
	switch attr.Type() {
	case model.TypeDir:
		entries, err = checkedListing(fs, attr, parent)
	case model.TypeRegular:
		err = checkUsed(fs, attr)
	}
	if err == nil {
		err = visit(name, attr, len(entries))
	}
	if err != nil {
		return fmt.Errorf("%q: %w", name, err)
	}
	for _, e := range entries {
		if err := walkFrom(fs, path.Join(name, e.Name), e.Attr.Ino, ino, visit); err != nil {
			return err
		}
	}
	return nil
}

func checkedListing(fs model.FS, dir model.Attr, parent model.Ino) (entries []model.Listed, _ error) {
	links, after := uint32(2), uint64(0)
	for more := true; more; {
		page, err := fs.List(dir.Ino, after, 1+len(entries))
		if err != nil {
			return nil, err
		}
		for _, e := range page {
			if attr, err := fs.Lookup(dir.Ino, e.Name); attr != e.Attr || e.Cookie <= after {
				return nil, errors.Join(fmt.Errorf("after cookie %d came %+v, which a lookup gives as %+v", after, e, attr), err)
			}
			after = e.Cookie
			if e.Attr.Type() == model.TypeDir {
				links++
			}
		}
		entries, more = append(entries, page...), len(page) > 0
	}
	up, err := fs.Lookup(dir.Ino, "..")
	if err == nil && (up.Ino != parent || dir.Links != links) {
		err = fmt.Errorf("parent %d and %d links, want %d and %d", up.Ino, dir.Links, parent, links)
	}
	return entries, err
}

func checkUsed(fs model.FS, attr model.Attr) error {
	var used, end int64
	for {
		start, err := fs.Seek(attr.Ino, end, true)
		if errors.Is(err, syscall.ENXIO) {
			break
		}
		if err == nil {
			end, err = fs.Seek(attr.Ino, start, false)
		}
		if err != nil || end <= start {
			return errors.Join(fmt.Errorf("data from %d to %d", start, end), err)
		}
		used += end - start
	}
	if used != attr.Used {
		return fmt.Errorf("%d bytes are said to be used, but seeking finds %d", attr.Used, used)
	}
	return nil
}

// Snapshot has a line for each path, with every attribute and a hash of the content and the
// extended attributes. A flush, a collection, a restart or a recovery must not change it.
func Snapshot(ctx context.Context, fs model.FS) (string, error) {
	return describe(ctx, fs, model.Root, model.Root)
}

// InSnapshot gives what Snapshot gave when one of the volume's snapshots was taken.
func InSnapshot(ctx context.Context, fs model.FS, name string) (string, error) {
	root, err := fs.Lookup(model.SnapshotsDir, name)
	if err != nil {
		return "", err
	}
	return describe(ctx, fs, root.Ino, model.SnapshotsDir)
}

func describe(ctx context.Context, fs model.FS, root, parent model.Ino) (string, error) {
	var text strings.Builder
	err := walkFrom(fs, "/", root, parent, func(name string, attr model.Attr, _ int) (err error) {
		hash := xxh3.New()
		switch attr.Type() {
		case model.TypeRegular:
			buffer := make([]byte, min(attr.Size, 1<<20))
			for at := int64(0); at < attr.Size && err == nil; at += int64(len(buffer)) {
				var n int
				n, err = fs.ReadAt(ctx, attr.Ino, buffer, at)
				_, _ = hash.Write(buffer[:n])
			}
		case model.TypeSymlink:
			var target string
			target, err = fs.Readlink(attr.Ino)
			_, _ = hash.WriteString(target)
		}
		xattrs, errXattrs := fs.Xattrs(attr.Ino)
		_, _ = hash.WriteString(string(xattrs))
		attr.Ino -= root - model.Root
		fmt.Fprintf(&text, "%q %+v %x\n", name, attr, hash.Sum64())
		return errors.Join(err, errXattrs)
	})
	return text.String(), err
}
