package salvage

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"slices"
)

// Found is what the disks hold. It serves those who know more about the files than manifests tell.
type Found struct {
	to     string
	report *Report
	disks  disks
	inodes []*inode
}

// Scan lists the blocks under o.From and reads their manifests. It writes nothing.
func Scan(ctx context.Context, o Options) (*Found, error) {
	to, err := resolve(o.To)
	if err != nil {
		return nil, fmt.Errorf("find the output directory: %w", err)
	}
	for _, dir := range o.From {
		if from, err := resolve(dir); err == nil && overlap(from, to) {
			return nil, fmt.Errorf("%s and %s: %w", dir, o.To, ErrOverlap)
		}
	}
	f := &Found{to: to, report: &Report{DryRun: o.DryRun, Files: []File{}, Unreadable: []Problem{}, Unusable: []Problem{}, Orphans: []Orphan{}}}
	f.disks, f.inodes, err = scan(ctx, o.From, to, f.report)
	if err != nil {
		return nil, err
	}
	return f, nil
}

// Unreadable is the directories and block files that were passed over.
func (f *Found) Unreadable() []Problem { return f.report.Unreadable }

// A Head is the first bytes of a replica, padded with zeros.
type Head [32]byte

// readHead leaves it to the reading of the manifest to report a file that cannot be read.
func readHead(path string) (h Head) {
	if f, err := os.Open(path); err == nil {
		_, _ = io.ReadFull(f, h[:])
		f.Close()
	}
	return h
}

// OfRecord reports whether the block begins a volume's commit or checkpoint.
func (h Head) OfRecord() bool { return bytes.HasPrefix(h[:], []byte("HRVR")) }

// OfJournal reports whether the block is an excerpt of a volume's journal.
func (h Head) OfJournal() bool { return bytes.HasPrefix(h[:], []byte("HRVOLJNL")) }

// OfPack reports whether the block begins a volume's striped pack.
func (h Head) OfPack() bool { return bytes.HasPrefix(h[:], []byte("HRVPACK\n")) }

// A Block is an Orphan, with the head of each of its replicas.
type Block struct {
	Orphan
	Heads []Head
}

// Unclaimed returns the blocks that no manifest names, in order of id.
func (f *Found) Unclaimed() []*Block {
	blocks := make([]*Block, len(f.report.Orphans))
	for i, o := range f.report.Orphans {
		blocks[i] = &Block{Orphan: o}
		for _, r := range f.disks[o.ID] {
			if slices.Contains(o.Replicas, r.path) {
				blocks[i].Heads = append(blocks[i].Heads, r.head)
			}
		}
	}
	return blocks
}

// A Raided is a file that some manifest describes.
type Raided struct {
	Path      string // Untrusted.
	Encrypted bool

	disks disks
	inode *inode
}

// Raided returns them in order of path.
func (f *Found) Raided() []*Raided {
	files := make([]*Raided, len(f.inodes))
	for i, n := range f.inodes {
		source := n.versions[0].source
		files[i] = &Raided{Path: source.Path, Encrypted: source.Encryption != nil, disks: f.disks, inode: n}
	}
	return files
}

// Fill reads or decodes a range of the file into p, and leaves alone the bytes that are lost. Any
// encoding may serve, so it suits only a file that never changed. It fails only if ctx ends.
func (r *Raided) Fill(ctx context.Context, p []byte, offset int64) error {
	for _, v := range r.inode.versions {
		w := &window{bytes: p, offset: offset}
		_, err := r.disks.rebuildRange(ctx, v, w, offset, offset+int64(len(p)))
		if err != nil || w.filled >= min(int64(len(p)), v.source.Length-offset) {
			return err
		}
	}
	return nil
}

// A window keeps what is written to one range of a file.
type window struct {
	bytes          []byte
	offset, filled int64
}

func (w *window) WriteAt(p []byte, offset int64) (int, error) {
	from, to := max(offset, w.offset), min(offset+int64(len(p)), w.offset+int64(len(w.bytes)))
	if from < to {
		w.filled += int64(copy(w.bytes[from-w.offset:], p[from-offset:to-offset]))
	}
	return len(p), nil
}
