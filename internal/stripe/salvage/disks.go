package salvage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

var errNoManifest = errors.New("the block has no manifest")

// A replica is a block file. Its .meta is never read: the manifest is the stronger check, and
// the start of a replica with a later stamp may still serve.
type replica struct {
	path string
	pool string // Empty if no directory above it names one.
	size int64
	head Head
}

func (r replica) inPool(pool string) bool { return r.pool == "" || r.pool == pool }

// disks has the replicas of each block id. To the engine, each file is a node.
type disks map[uint64][]replica

func (d disks) member(pool string, m *parity.Member) engine.Member {
	b := store.Block{Pool: pool, ID: m.ID, Stamp: m.Stamp}
	for _, r := range d[m.ID] {
		if r.inPool(pool) {
			b.Replicas = append(b.Replicas, store.Replica{Node: store.NodeID(r.path)})
		}
	}
	return engine.Member{Block: b, Length: m.Length, Digest: &m.Digest}
}

// ReadReplica implements engine.Reader.
func (disks) ReadReplica(_ context.Context, _ store.Block, path store.NodeID, offset, length int64) (io.ReadCloser, error) {
	f, err := os.Open(string(path))
	if err != nil {
		return nil, err
	}
	return struct {
		io.Reader
		io.Closer
	}{io.NewSectionReader(f, offset, length), f}, nil
}

func readManifest(path string) (*parity.Manifest, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	end, err := f.Seek(0, io.SeekEnd)
	if err != nil {
		return nil, err
	}
	footer := make([]byte, min(parity.FooterSize, end))
	if _, err := f.ReadAt(footer, end-int64(len(footer))); err != nil {
		return nil, err
	}
	size, err := parity.TrailerSize(footer)
	if err != nil || size > end {
		return nil, errNoManifest
	}
	trailer := make([]byte, size)
	if _, err := f.ReadAt(trailer, end-size); err != nil {
		return nil, err
	}
	m, err := parity.Parse(trailer)
	if err != nil {
		return nil, err
	}
	// A user's file may hold a copy of parity, but under another id.
	if id, _ := blockID(filepath.Base(path)); !slices.ContainsFunc(m.Parity, func(p parity.Member) bool { return p.ID == id }) {
		return nil, errNoManifest
	}
	// No member is longer than the payload, so this ties the work that a manifest can ask for
	// to the size of the file that holds it.
	if m.Payload() != end-size {
		return nil, fmt.Errorf("%w: it describes a payload of %d bytes, and follows %d", parity.ErrDamaged, m.Payload(), end-size)
	}
	ends := map[uint64]int64{} // By inode, since the files of a bundle take turns.
	for _, d := range m.Data {
		inode := m.SourceOf(d).Inode
		if end, begun := ends[inode]; begun && d.Offset != end {
			return nil, fmt.Errorf("%w: its data blocks do not follow each other", parity.ErrDamaged)
		}
		ends[inode] = d.Offset + d.Length
	}
	return m, nil
}
