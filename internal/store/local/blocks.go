package local

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"fmt"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A block is what the NameNode believes about one block.
type block struct {
	id, stamp   uint64
	length      int64
	replication int
	// replayed, if set, is the replication that a standby NameNode has instead. It replays the deletion of
	// a snapshot without lowering that of the blocks, and only a later change of the file's corrects it.
	replayed  int
	policy    int
	refs      int // Files and snapshots that have it.
	listed    []*listing
	reviewDue bool
	offers    map[store.NodeID]uint64 // The stamp with which each stand-in has offered it.
	writing   *pipeline               // Nil unless a writer holds it.
}

// A listing is the NameNode's record of a replica.
type listing struct {
	node    *node
	corrupt bool
	surplus bool // Chosen for deletion. Nothing takes that back.
}

func (b *block) listingOn(n *node) *listing {
	for _, l := range b.listed {
		if l.node == n {
			return l
		}
	}
	return nil
}

// unlist does nothing to an open block, for which the NameNode lists where it was sent.
func (b *block) unlist(n *node) {
	if b.writing != nil {
		return
	}
	b.listed = slices.DeleteFunc(b.listed, func(l *listing) bool { return l.node == n })
}

// live gives the holders that count towards replication. Silent ones do.
func (b *block) live() []*node {
	var nodes []*node
	for _, l := range b.listed {
		if !l.corrupt && !l.surplus && l.node.admin == store.InService {
			nodes = append(nodes, l.node)
		}
	}
	return nodes
}

// wanted is how many live replicas the block needs. Those in maintenance will be back.
func (b *block) wanted() int {
	want := b.replication
	for _, l := range b.listed {
		if !l.corrupt && (l.node.admin == store.EnteringMaintenance || l.node.admin == store.InMaintenance) {
			want--
		}
	}
	return max(want, 1)
}

// located gives the holders that clients are told of.
func (b *block) located() (nodes []*node, corrupt bool) {
	var bad []*node
	for _, l := range b.listed {
		switch {
		case l.node.admin == store.InMaintenance:
		case l.corrupt:
			bad = append(bad, l.node)
		default:
			nodes = append(nodes, l.node)
		}
	}
	if len(nodes) == 0 && len(b.standIns()) == 0 {
		return bad, len(bad) > 0
	}
	return nodes, false
}

// A blockMap is the NameNode's record of where blocks are, and its upkeep of their replicas.
type blockMap struct {
	clock             *clock
	nodes             *nodeSet
	byID              map[uint64]*block
	lastID, lastStamp uint64
	standIns          []store.NodeID
	durable           bool  // Reports of corruption are kept on disk, and replicas may be lost behind our back.
	backlogged        bool  // The NameNode copies no block.
	diskErr           error // The first failure of a real disk in work that has no caller to tell.
}

func (m *blockMap) newStamp() uint64 {
	m.lastStamp++
	return m.lastStamp
}

// release drops a reference to each block. The replicas of a forgotten block go late.
func (m *blockMap) release(blocks ...*block) {
	for _, b := range blocks {
		b.refs--
		if b.refs > 0 {
			continue
		}
		delete(m.byID, b.id)
		for _, l := range b.listed {
			m.clock.later(func() { m.erase(l.node, b.id) })
		}
		b.listed = nil
	}
}

// erase has a node delete a replica. One that is stopped misses the order.
func (m *blockMap) erase(n *node, id uint64) {
	if !n.stopped {
		m.diskErr = cmp.Or(m.diskErr, n.erase(id))
	}
}

// received is a node's report of a replica. The NameNode compares stamp and length, never bytes,
// and deletes a replica that it does not recognise.
func (m *blockMap) received(n *node, id uint64, delHint *node) error {
	r, b := n.replicas[id], m.byID[id]
	if b == nil || !b.accepts(r) {
		m.clock.later(func() {
			if n.replicas[id] == r {
				m.erase(n, id)
			}
			if b != nil {
				m.reviewLater(b) // The node can take a fresh copy now.
			}
		})
		return errors.New("the NameNode knows no block with this id, generation stamp and length")
	}
	if b.listingOn(n) == nil {
		b.listed = append(b.listed, &listing{node: n})
	}
	m.trim(b, n, delHint)
	m.reviewLater(b)
	return nil
}

func (m *blockMap) setReplication(b *block, replicas int) {
	b.replication = replicas
	m.trim(b, nil, nil)
	m.reviewLater(b)
}

// trim chooses surplus replicas at once, without a look at those that stay, and deletes them late.
func (m *blockMap) trim(b *block, added, delHint *node) {
	if b.writing != nil || len(b.listed) <= b.replication {
		return
	}
	m.confirm(b)
	for live := filter(b.live(), func(n *node) bool { return !n.unreported }); len(live) > b.replication; {
		victim := m.nodes.chooseVictim(b, live, added, delHint)
		live = filter(live, func(n *node) bool { return n != victim })
		l := b.listingOn(victim)
		l.surplus = true
		m.clock.later(func() { m.drop(b, l) })
		delHint = nil
	}
}

// drop deletes a replica. It stays listed until its node confirms, which a stopped one cannot.
func (m *blockMap) drop(b *block, l *listing) {
	if !l.node.stopped && b.listingOn(l.node) == l {
		m.erase(l.node, b.id)
		b.unlist(l.node)
		m.reviewLater(b)
	}
}

func (m *blockMap) markCorrupt(b *block, n *node) {
	if l := b.listingOn(n); l != nil {
		l.corrupt = true
		if m.durable {
			m.diskErr = cmp.Or(m.diskErr, n.disk.write(corruptName(b.id), nil))
		}
		m.reviewLater(b)
	}
}

func (m *blockMap) reviewLater(b *block) {
	if b.reviewDue {
		return
	}
	b.reviewDue = true
	m.clock.later(func() {
		b.reviewDue = false
		m.review(b)
	})
}

// review copies a block that has too few replicas or racks, and deletes its corrupt replicas
// once there is another.
func (m *blockMap) review(b *block) {
	if b.writing != nil {
		return
	}
	if len(b.listed) != len(b.live()) || len(b.listed) < b.wanted() { // Something will be copied or deleted.
		m.confirm(b)
	}
	for len(b.live()) < b.wanted() {
		if !m.replicate(b, "") {
			break
		}
	}
	if live := b.live(); len(live) == b.replication && len(live) > 1 && len(countByRack(live)) == 1 {
		m.replicate(b, live[0].rack)
	}
	if len(b.live()) > 0 {
		for _, l := range slices.Clone(b.listed) {
			if l.corrupt {
				m.drop(b, l)
			}
		}
	}
}

// replicate adds a replica outside the given rack, knowing nothing of stripes. The target
// verifies checksums, and so finds out a rotten source.
func (m *blockMap) replicate(b *block, notOnRack string) bool {
	if m.backlogged {
		return false
	}
	var sources []*node
	for _, l := range b.listed {
		if !l.corrupt && !l.surplus && !l.node.stopped {
			sources = append(sources, l.node)
		}
	}
	m.nodes.rng.Shuffle(len(sources), func(i, j int) { sources[i], sources[j] = sources[j], sources[i] })
	for _, source := range sources {
		target := m.nodes.chooseTarget(b, source, notOnRack)
		if target == nil {
			return false
		}
		data, err := source.loadVerified(b.id)
		if err != nil {
			m.markCorrupt(b, source)
			continue
		}
		err = target.save(b.id, b.stamp, data)
		if err == nil {
			err = m.received(target, b.id, nil)
		}
		m.diskErr = cmp.Or(m.diskErr, err)
		return err == nil
	}
	return false
}

func (m *blockMap) sorted() []*block {
	return slices.SortedFunc(maps.Values(m.byID), func(a, b *block) int { return cmp.Compare(a.id, b.id) })
}

func (m *blockMap) allReported() bool {
	for _, b := range m.byID {
		if b.length > 0 && len(b.listed) == 0 {
			return false
		}
	}
	return true
}

// finishLeaving moves a node on once the cluster can do without it.
func (m *blockMap) finishLeaving(n *node) {
	if n.admin != store.Decommissioning && n.admin != store.EnteringMaintenance {
		return
	}
	for id := range n.replicas {
		if b := m.byID[id]; b != nil && len(b.live()) < b.wanted() {
			return
		}
	}
	if n.admin == store.Decommissioning {
		n.admin = store.Decommissioned
	} else {
		n.admin = store.InMaintenance
	}
}

// rewrite makes the nodes' replicas their first keep bytes and then tail. A new stamp makes all
// other replicas stale.
func (m *blockMap) rewrite(b *block, nodes []*node, stamp uint64, keep int64, tail []byte) error {
	var listed []*listing
	for _, n := range nodes {
		data, err := n.load(b.id)
		if err == nil {
			data, err = data.spliced(keep, tail)
		}
		if err == nil {
			err = n.save(b.id, stamp, data)
		}
		if err != nil {
			return err
		}
		listed = append(listed, &listing{node: n})
	}
	if stamp == b.stamp {
		return nil
	}
	old := b.listed
	b.stamp, b.listed = stamp, listed
	for _, l := range old {
		if b.listingOn(l.node) == nil {
			m.erase(l.node, b.id)
		}
	}
	return nil
}

// declareDead forgets a node's replicas, and with them that some were corrupt.
func (m *blockMap) declareDead(n *node) {
	m.nodes.stop(n)
	n.dead = true
	for _, b := range m.sorted() {
		if b.listingOn(n) != nil {
			b.unlist(n)
			m.reviewLater(b)
		}
	}
}

// blockReport tells the NameNode all that a node has, and so what it has lost.
func (m *blockMap) blockReport(n *node) {
	n.unreported = false
	for id, b := range m.byID {
		if _, ok := n.replicas[id]; !ok {
			b.unlist(n)
		}
	}
	for _, id := range n.blockIDs() {
		_ = m.received(n, id, nil) // Stale replicas are to be expected, and get deleted.
	}
}

// splice makes block to from the first keep bytes of from, and then tail, on each holder that can
// take part. If the two are one block, the other holders' replicas become stale.
func (m *blockMap) splice(from, to *block, keep int64, tail []byte) error {
	stamp := m.newStamp()
	var updated []*listing
	for _, l := range from.listed {
		if l.node.stopped || l.corrupt || l.surplus {
			continue
		}
		data, err := l.node.load(from.id)
		if err == nil {
			data, err = data.spliced(keep, tail)
		}
		if err == nil && l.node.save(to.id, stamp, data) == nil {
			updated = append(updated, &listing{node: l.node})
		}
	}
	if len(updated) == 0 {
		return fmt.Errorf("block %d has no replica that can be changed", from.id)
	}
	old := to.listed
	to.stamp, to.length, to.listed = stamp, keep+int64(len(tail)), updated
	for _, l := range old {
		if to.listingOn(l.node) == nil {
			m.erase(l.node, to.id)
		}
	}
	m.reviewLater(to)
	return nil
}

func (m *blockMap) reviewAll() {
	for _, b := range m.sorted() {
		m.reviewLater(b)
	}
}

func (m *blockMap) readBlock(b *block) ([]byte, error) {
	holders, _ := b.located()
	for _, n := range holders {
		if n.stopped {
			continue
		}
		replica, err := n.loadVerified(b.id)
		if err == nil {
			return replica.data, nil
		}
		if errors.Is(err, store.ErrChecksum) {
			m.markCorrupt(b, n)
		}
	}
	return nil, fmt.Errorf("block %d is missing: none of its %d listed replicas can be read", b.id, len(holders))
}
