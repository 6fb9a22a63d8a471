package local

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

var (
	errStopped  = errors.New("the node does not answer")
	errCutShort = fmt.Errorf("%w: it is cut short", store.ErrChecksum)
)

// A node is a DataNode: what is really on its disk, whatever the NameNode believes.
type node struct {
	id       store.NodeID
	rack     string
	storage  store.StorageType
	index    int
	volumes  []*volume
	disk     disk
	replicas map[uint64]replica         // By block id.
	moved    map[uint64]time.Time       // When moves brought replicas, which nothing syncs.
	kinds    map[uint64]store.Checksums // Of replicas whose checksums are not the default. Only tests make those.
	incoming map[uint64]*replicaWriter  // Replicas under way, by block id.

	// Only the nodes of a durable cluster have these.
	dir          syncedDisk
	failed       bool // Its directory cannot be read, so it counts as dead.
	hasNamespace bool // Its directory may have a copy.
	stuck        bool // That copy could not be removed, and only the next save tries again.

	admin          store.AdminState
	full           bool // No volume has room.
	lastBeat       time.Time
	lateUntil      time.Time // The NameNode hears no heartbeat before this.
	unreported     bool      // It has sent no full block report since a failover.
	refusesReports bool      // It cannot be asked for one.
	stopped        bool
	stoppedAt      time.Time
	dead           bool          // The NameNode has given up on it.
	stops          atomic.Uint64 // A transfer fails if this changes under it.
}

type replica struct {
	stamp  uint64
	length int64
}

func dataName(id uint64) string { return "blk_" + strconv.FormatUint(id, 10) }
func sumsName(id uint64) string { return dataName(id) + ".meta" }

// corruptName is that of an empty file, by which a durable cluster remembers a report.
func corruptName(id uint64) string { return dataName(id) + ".corrupt" }

func (n *node) blockIDs() []uint64 { return slices.Sorted(maps.Keys(n.replicas)) }

// holds reports whether the node has any replica of a block, even a stale or unfinished one.
func (n *node) holds(id uint64) bool {
	if _, ok := n.replicas[id]; ok {
		return true
	}
	w := n.incoming[id]
	return w != nil && w.broken() == nil
}

func (n *node) save(id, stamp uint64, c content) error {
	length := int64(len(c.data))
	growth := length - n.replicas[id].length
	v := n.volumeOf(id)
	if growth > n.free(v) {
		return fmt.Errorf("%w: %s is out of space", store.ErrNoSpace, n.id)
	}
	if _, held := n.replicas[id]; !held {
		// A report may have outlived a replica that was lost, and is not about this one.
		if err := n.disk.remove(corruptName(id)); err != nil {
			return err
		}
	}
	// The data goes last, so that a crash leaves no replica without its checksums.
	err := n.disk.write(sumsName(id), c.sums)
	if err == nil {
		err = n.disk.write(dataName(id), c.data)
	}
	if err != nil {
		return errors.Join(noSpace(err), n.erase(id))
	}
	v.used += growth
	n.replicas[id] = replica{stamp, length}
	n.setKind(id, c.kind)
	delete(n.moved, id)
	return nil
}

func (n *node) kind(id uint64) store.Checksums { return cmp.Or(n.kinds[id], store.DefaultChecksums) }

func (n *node) setKind(id uint64, kind store.Checksums) {
	delete(n.kinds, id)
	if kind == store.DefaultChecksums {
		return
	}
	if n.kinds == nil {
		n.kinds = map[uint64]store.Checksums{}
	}
	n.kinds[id] = kind
}

// load reads a replica without verifying it.
func (n *node) load(id uint64) (content, error) {
	r, ok := n.replicas[id]
	if !ok {
		return content{}, store.ErrNoReplica
	}
	data, err := n.disk.read(dataName(id))
	if err != nil {
		return content{}, err
	}
	if int64(len(data)) < r.length {
		return content{}, errCutShort
	}
	// Like a DataNode, it goes by the length that it remembers, even if the file has grown.
	sums, err := n.loadSums(id)
	return content{data[:r.length], sums, n.kind(id)}, err
}

// checkLength fails if a replica's file has fewer bytes than that.
func (n *node) checkLength(id uint64, length int64) error {
	if length == 0 {
		return nil
	}
	file, err := n.disk.open(dataName(id))
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = file.ReadAt(make([]byte, 1), length-1)
	if errors.Is(err, io.EOF) {
		return errCutShort
	}
	return err
}

func (n *node) loadVerified(id uint64) (content, error) {
	c, err := n.load(id)
	if err != nil {
		return content{}, err
	}
	return c, c.verify()
}

func (n *node) loadSums(id uint64) ([]byte, error) {
	sums, err := n.disk.read(sumsName(id))
	if err == nil && int64(len(sums)) != sumsLength(n.replicas[id].length) {
		return nil, store.ErrChecksum
	}
	return sums, err
}

func (n *node) forget(id uint64) {
	n.volumeOf(id).used -= n.replicas[id].length
	delete(n.replicas, id)
	delete(n.kinds, id)
	delete(n.moved, id)
}

func (n *node) erase(id uint64) error {
	n.forget(id)
	return errors.Join(n.disk.remove(dataName(id)), n.disk.remove(sumsName(id)), n.disk.remove(corruptName(id)))
}
