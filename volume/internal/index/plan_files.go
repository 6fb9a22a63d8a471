package index

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// inode gives an inode as it will be. The lists that it searches were seen to be in order.
func (p *plan) inode(ino model.Ino) (model.Inode, bool) {
	if p.removes(ino) {
		return model.Inode{}, false
	}
	return p.inodeBeforeRemovals(ino)
}

func (p *plan) inodeBeforeRemovals(ino model.Ino) (model.Inode, bool) {
	i, changed := slices.BinarySearchFunc(p.commit.Inodes, ino, func(n model.Inode, ino model.Ino) int {
		return cmp.Compare(n.Ino, ino)
	})
	if changed {
		return p.commit.Inodes[i], true
	}
	return p.base.inode(ino)
}

func (p *plan) count(n model.Inode, sign int64) {
	p.summary.totals.Files += sign
	if n.Type() == model.TypeRegular {
		p.summary.totals.LogicalBytes += sign * n.Size
	}
}

func (p *plan) setInodes() error {
	var last model.Ino
	for _, n := range p.commit.Inodes {
		old, existed := p.base.inode(n.Ino)
		switch {
		case n.Ino <= last || n.Ino > p.commit.Head.LastIno:
			return fmt.Errorf("inode %d is out of order or of range", n.Ino)
		case !validInode(n):
			return fmt.Errorf("inode %d has impossible attributes: %+v", n.Ino, n.Attr)
		case existed && old.Type() != n.Type():
			return fmt.Errorf("inode %d changes its type", n.Ino)
		case existed && n.Size < old.Size && !p.edits(n.Ino) && !p.removes(n.Ino):
			if err := p.checkEnd(n, nil); err != nil {
				return fmt.Errorf("inode %d: %w", n.Ino, err)
			}
		}
		last = n.Ino
		if existed {
			p.count(old, -1)
		}
		p.count(n, 1)
		key := numberKey(n.Ino)
		p.changes[inodes].put(key, encodeInode(n))
		if n.Links == 0 {
			p.changes[orphans].put(key, nil)
		} else if existed && old.Links == 0 {
			p.changes[orphans].delete(key)
		}
	}
	return nil
}

func (p *plan) removes(ino model.Ino) bool {
	_, found := slices.BinarySearch(p.commit.Removed, ino)
	return found
}

func validInode(n model.Inode) bool {
	switch n.Type() {
	case model.TypeDir:
	case model.TypeRegular, model.TypeSymlink, model.TypeFIFO, model.TypeChar, model.TypeBlock, model.TypeSocket:
		if n.Ino == model.Root {
			return false
		}
	default:
		return false
	}
	return 0 <= n.Size && n.Size <= model.MaxFileSize && len(n.Target) <= model.MaxTarget && !strings.ContainsRune(n.Target, 0)
}

func (p *plan) removeInodes() error {
	last := model.Root
	for _, ino := range p.commit.Removed {
		if ino <= last {
			return fmt.Errorf("removed inode %d is the root, or out of order", ino)
		}
		last = ino
		n, found := p.inodeBeforeRemovals(ino)
		if !found {
			continue
		}
		p.count(n, -1)
		p.changes[inodes].delete(numberKey(ino))
		if n.Links == 0 {
			p.changes[orphans].delete(numberKey(ino))
		}
		for e := range p.base.extentsFrom(ino, 0) {
			p.deleteExtent(ino, e)
		}
	}
	return nil
}

func (p *plan) setEntries() error {
	type slot struct {
		dir  model.Ino
		name string
	}
	set := make(map[slot]bool, len(p.commit.Entries))
	for _, e := range p.commit.Entries {
		err := p.checkEntry(e)
		if set[slot{e.Dir, e.Name}] {
			err = errors.New("it is named twice")
		}
		if err != nil {
			return fmt.Errorf("entry %.300q of directory %d: %w", e.Name, e.Dir, err)
		}
		set[slot{e.Dir, e.Name}] = true
		key := entryKey(e.Dir, e.Name)
		if old, found := find(p.base, entries, key, decodeEntry); found {
			p.changes[names].delete(nameKey(old))
			p.changes[entries].delete(key)
		}
		if e.Ino != 0 {
			p.changes[names].put(nameKey(e), nil)
			p.changes[entries].put(key, appendUints(nil, uint64(e.Ino)))
		}
	}
	for _, ino := range p.commit.Removed {
		for e := range p.base.namesOf(ino) {
			if !set[slot{e.Dir, e.Name}] {
				return fmt.Errorf("inode %d is removed, but is still %q in directory %d", ino, e.Name, e.Dir)
			}
		}
		for e := range p.base.entriesFrom(ino, 0) {
			if !set[slot{e.Dir, e.Name}] {
				return fmt.Errorf("directory %d is removed, but still holds %q", ino, e.Name)
			}
		}
	}
	return nil
}

func validName(name string) bool {
	return name != "" && name != "." && name != ".." && len(name) <= model.MaxName && !strings.ContainsAny(name, "/\x00")
}

func (p *plan) checkEntry(e model.Entry) error {
	if !validName(e.Name) {
		return errors.New("no file can have that name")
	}
	if e.Ino == 0 {
		return nil
	}
	if _, found := p.inode(e.Ino); !found || e.Ino == model.Root {
		return fmt.Errorf("inode %d is unknown, or the root", e.Ino)
	}
	// In a checkpoint, a file that was moved can come before its directory.
	if dir, found := p.inode(e.Dir); dir.Type() != model.TypeDir && (found || !p.summary.restoring) {
		return errors.New("there is no such directory")
	}
	return nil
}
