package local

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"syscall"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// The spare file keeps room for the next namespace. Deleting a file changes the namespace, so without
// it nothing could be deleted from a full disk.
const (
	spareName = "spare"
	spareStep = 256 << 10
)

// noSpace marks a full disk as the store's. It hides the errno, or callers would blame a disk of their own.
func noSpace(err error) error {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return fmt.Errorf("%w: %s", store.ErrNoSpace, err.Error())
	}
	return err
}

// withSpare runs a write of the namespace's copies, and lends it the spare's room if the disk is nearly full.
func (h *home) withSpare(size int, write func() error) error {
	name, want := h.dir.path(spareName), (int64(size)*(1+nodeCopies)/spareStep+2)*spareStep
	var space syscall.Statfs_t
	if syscall.Statfs(string(h.dir.dirDisk), &space) == nil && int64(space.Bavail*uint64(space.Bsize)) < want {
		_ = os.Remove(name) // The write tells if room is lacking.
	}
	err := write()
	if errors.Is(noSpace(err), store.ErrNoSpace) && os.Remove(name) == nil {
		err = write()
	}
	if spare, unknown := os.Stat(name); unknown != nil || spare.Size() < want {
		_ = os.WriteFile(name, make([]byte, want), 0o600) // On a full disk it takes what there is, and grows later.
	}
	return err
}

// measureDisks notes which nodes of a durable cluster share a disk, and what that has left.
func (c *core) measureDisks() {
	if c.home == nil {
		return
	}
	outgrown := false
	for _, n := range c.nodes.all {
		v := n.volumes[0]
		var dir syscall.Stat_t
		var space syscall.Statfs_t
		if syscall.Stat(string(n.dir.dirDisk), &dir) != nil || syscall.Statfs(string(n.dir.dirDisk), &space) != nil {
			continue
		}
		v.disk = strconv.FormatUint(uint64(dir.Dev), 10) //nolint:unconvert // The types vary by system.
		v.diskFree = int64(space.Bavail * uint64(space.Bsize))
		outgrown = outgrown || v.size-v.used < v.diskFree/2
	}
	if !outgrown { // The nodes' own figures stay steady, since the survivors of thinning are foretold from them.
		return
	}
	for _, n := range c.nodes.all {
		c.nodes.shareDisk(n, n.volumes[0].diskFree)
	}
}

// shareDisk sets what a node reports as free. Were nodes on one disk all to report the whole of its
// free space, nobody could tell which replica of a surplus will stay. So each reports a hundredth less
// than another, in an order that goes round the racks.
func (s *nodeSet) shareDisk(n *node, free int64) {
	rank, v := n.index*9%len(s.all), n.volumes[0]
	v.size = v.used + free/100*int64(100-rank)
}
