package fusefs

import (
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// The least that an entry takes in a reply, without and with its attributes.
const (
	plainEntrySize = 32
	plusEntrySize  = 160
)

func (f *front) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, _ *fuse.OpenOut) fuse.Status {
	return f.call("opendir", &in.InHeader, func(model.Ino) error { return nil })
}

func (f *front) FsyncDir(interrupt <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return f.Fsync(interrupt, in)
}

func (f *front) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return f.list(in, plainEntrySize, func(e fuse.DirEntry, _ model.Attr) bool { return out.AddDirEntry(e) })
}

func (f *front) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return f.list(in, plusEntrySize, func(e fuse.DirEntry, a model.Attr) bool {
		entry := out.AddDirLookupEntry(e)
		if entry == nil {
			return false
		}
		*entry = fuse.EntryOut{}
		if e.Name != "." && e.Name != ".." { // The kernel never forgets these.
			_ = f.enter(entry, model.Ino(in.NodeId), a) // Left with only the name, the kernel looks it up.
		}
		return true
	})
}

// list adds entries until one does not fit. An offset is a cookie, so an open directory has no state.
func (f *front) list(in *fuse.ReadIn, entrySize int, add func(fuse.DirEntry, model.Attr) bool) fuse.Status {
	return f.call("readdir", &in.InHeader, func(dir model.Ino) error {
		var entries []model.Listed
		for _, dot := range []model.Listed{{Name: ".", Cookie: 1}, {Name: "..", Cookie: 2}}[min(in.Offset, 2):] {
			var err error
			dot.Attr, err = f.files.Lookup(dir, dot.Name)
			if err != nil {
				return err
			}
			entries = append(entries, dot)
		}
		named, err := f.files.List(dir, in.Offset, int(in.Size)/entrySize+1)
		if err != nil {
			return err
		}
		for _, e := range append(entries, named...) {
			if !add(fuse.DirEntry{Name: e.Name, Off: e.Cookie, Ino: uint64(e.Attr.Ino), Mode: e.Attr.Mode}, e.Attr) {
				break
			}
		}
		return nil
	})
}
