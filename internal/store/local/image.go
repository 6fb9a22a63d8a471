package local

import (
	"encoding/json"
	"io/fs"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// An image is the namespace as it is stored. As in HDFS, it does not say where replicas are.
type image struct {
	LastInode uint64       `json:"last_inode"`
	LastBlock uint64       `json:"last_block"`
	LastStamp uint64       `json:"last_stamp"`
	LastEdit  int64        `json:"last_edit"`
	Blocks    []imageBlock `json:"blocks"`
	Inodes    []imageInode `json:"inodes"` // The root first, and each directory before its entries.
}

type imageBlock struct {
	ID          uint64 `json:"id"`
	Stamp       uint64 `json:"stamp"`
	Length      int64  `json:"length"`
	Replication int    `json:"replication"`
	Policy      int    `json:"policy,omitempty"`
}

type imageInode struct {
	Parent        int               `json:"parent"` // An index into Inodes.
	Name          string            `json:"name"`   // Escaped as in a URL, since JSON holds only UTF-8.
	Snapshot      bool              `json:"snapshot,omitempty"`
	ID            uint64            `json:"id"`
	Mode          fs.FileMode       `json:"mode"`
	Owner         string            `json:"owner"`
	Group         string            `json:"group"`
	Modified      int64             `json:"modified"` // In milliseconds.
	Accessed      int64             `json:"accessed,omitempty"`
	Length        int64             `json:"length,omitempty"`
	BlockSize     int64             `json:"block_size,omitempty"`
	Replication   int               `json:"replication,omitempty"`
	Open          bool              `json:"open,omitempty"`
	Striped       bool              `json:"striped,omitempty"`
	Encryption    *store.Encryption `json:"encryption,omitempty"`
	Policy        int               `json:"policy,omitempty"`
	Quota         int64             `json:"quota,omitempty"`
	Snapshottable bool              `json:"snapshottable,omitempty"` // Implied by a snapshot.
	Attrs         map[string][]byte `json:"attrs,omitempty"`
	Blocks        []uint64          `json:"blocks,omitempty"`
}

func (c *core) encodeImage() ([]byte, error) {
	im := image{LastInode: c.tree.lastInode, LastBlock: c.blocks.lastID, LastStamp: c.blocks.lastStamp, LastEdit: c.tree.journal.last()}
	for _, b := range c.blocks.sorted() {
		im.Blocks = append(im.Blocks, imageBlock{b.id, b.stamp, b.length, b.replication, b.policy})
	}
	im.add(c.tree.root, 0, "", false)
	return json.Marshal(im)
}

func (im *image) add(n *inode, parent int, name string, snapshot bool) {
	m := n.meta
	e := imageInode{
		Parent: parent, Name: url.PathEscape(name), Snapshot: snapshot, ID: m.Inode, Mode: m.Mode, Owner: m.Owner, Group: m.Group,
		Modified: m.Modified.UnixMilli(), Length: m.Length, BlockSize: m.BlockSize, Replication: m.Replication, Open: m.Open,
		Striped: m.Striped, Encryption: m.Encryption, Policy: m.StoragePolicy, Quota: n.quota, Attrs: n.attrs,
		Snapshottable: n.snapshottable && len(n.snapshots) == 0,
	}
	if !m.Accessed.IsZero() {
		e.Accessed = m.Accessed.UnixMilli()
	}
	for _, b := range n.blocks {
		e.Blocks = append(e.Blocks, b.id)
	}
	index := len(im.Inodes)
	im.Inodes = append(im.Inodes, e)
	for _, name := range slices.Sorted(maps.Keys(n.children)) {
		im.add(n.children[name], index, name, false)
	}
	for _, name := range slices.Sorted(maps.Keys(n.snapshots)) {
		im.add(n.snapshots[name], index, name, true)
	}
}

// decodeImage replaces the namespace of a new cluster.
func (c *core) decodeImage(stored []byte) error {
	var im image
	if json.Unmarshal(stored, &im) != nil || !c.takeImage(im) {
		return errDamagedImage
	}
	return nil
}

// takeImage reports whether the image makes sense.
func (c *core) takeImage(im image) bool {
	c.tree.lastInode, c.blocks.lastID, c.blocks.lastStamp, c.tree.journal.discarded = im.LastInode, im.LastBlock, im.LastStamp, im.LastEdit
	for _, b := range im.Blocks {
		if b.ID > im.LastBlock || b.Length < 0 || checkLayout(1, b.Replication, b.Policy) != nil {
			return false
		}
		c.blocks.byID[b.ID] = &block{id: b.ID, stamp: b.Stamp, length: b.Length, replication: b.Replication, policy: b.Policy}
	}
	clear(c.tree.inodes)
	inodes := make([]*inode, len(im.Inodes))
	for i, e := range im.Inodes {
		n := e.inode()
		inodes[i] = n
		for _, id := range e.Blocks {
			b := c.blocks.byID[id]
			if b == nil {
				return false
			}
			b.refs++
			n.blocks = append(n.blocks, b)
		}
		switch {
		case e.ID > im.LastInode:
			return false
		case i == 0:
			c.tree.root, c.tree.inodes[e.ID] = n, n
		case e.Parent < 0 || e.Parent >= i || !c.attach(inodes[e.Parent], n, e):
			return false
		}
	}
	maps.DeleteFunc(c.blocks.byID, func(_ uint64, b *block) bool { return b.refs == 0 }) // Put was about to fill it.
	return len(inodes) > 0 && c.tree.root.isDir()
}

func (c *core) attach(dir, n *inode, e imageInode) bool {
	name, err := url.PathUnescape(e.Name)
	siblings := dir.children
	if e.Snapshot {
		siblings, dir.snapshottable = dir.snapshots, true
	}
	if err != nil || name == "" || strings.Contains(name, "/") || !dir.isDir() || siblings[name] != nil {
		return false
	}
	siblings[name] = n
	if e.Snapshot || c.tree.inodes[dir.meta.Inode] != dir {
		c.tree.frozen[e.ID] = append(c.tree.frozen[e.ID], n)
		return true
	}
	taken := c.tree.inodes[e.ID] != nil
	n.parent, n.name, c.tree.inodes[e.ID] = dir, name, n
	return !taken
}

func (e imageInode) inode() *inode {
	n := &inode{quota: e.Quota, snapshottable: e.Snapshottable, attrs: map[string][]byte{}, meta: store.File{
		Inode: e.ID, Mode: e.Mode, Owner: e.Owner, Group: e.Group, Modified: time.UnixMilli(e.Modified), Length: e.Length,
		BlockSize: e.BlockSize, Replication: e.Replication, Open: e.Open, Striped: e.Striped, Encryption: e.Encryption,
		StoragePolicy: e.Policy,
	}}
	maps.Copy(n.attrs, e.Attrs)
	if e.Accessed != 0 {
		n.meta.Accessed = time.UnixMilli(e.Accessed)
	}
	if n.isDir() {
		n.children, n.snapshots = map[string]*inode{}, map[string]*inode{}
	}
	return n
}
