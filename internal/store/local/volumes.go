package local

import (
	"fmt"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	volumesPerNode = 2
	// beatsReplayed bounds the churn that a long pause between two calls brings.
	beatsReplayed = 100
)

// A volume is one of a node's disks, as far as space goes. The node keeps the files of all together.
type volume struct {
	id       string
	size     int64
	used     int64 // By replicas.
	foreign  int64 // By Options.Churn and UseSpace. It is negative where they have made room.
	reported int64 // Free at the last heartbeat.

	// Only a durable cluster has a real disk.
	disk     string
	diskFree int64
}

// addVolumes gives each node its volumes. Their order by size follows neither nodes nor racks.
func (s *nodeSet) addVolumes(perNode int, size, step int64) {
	ranks := s.rng.Perm(len(s.all) * perNode)
	for i, n := range s.all {
		n.volumes = nil
		for j := range perNode {
			v := &volume{id: fmt.Sprintf("%s-%d", n.id, j), size: size + step*int64(ranks[i*perNode+j])}
			v.reported = v.size
			n.volumes = append(n.volumes, v)
		}
		n.lastBeat = s.clock.now.Add(-s.heartbeat * time.Duration(i) / time.Duration(len(s.all)))
	}
}

// volumeOf says where the node keeps a block, or would. No client can choose, or foresee, that.
func (n *node) volumeOf(block uint64) *volume {
	const golden = 0x9e3779b97f4a7c15
	mixed := (block*maxNodes + uint64(n.index)) * golden
	mixed = (mixed ^ mixed>>32) * golden
	return n.volumes[mixed>>32%uint64(len(n.volumes))]
}

func (n *node) free(v *volume) int64 {
	if n.full {
		return 0
	}
	return max(v.size-v.used-v.foreign, 0)
}

// hearHeartbeats brings what the NameNode knows of free space up to the present. It runs before
// anything changes, so the figures are those that the nodes had when their heartbeats fell due.
func (s *nodeSet) hearHeartbeats() {
	if s.heartbeat == 0 {
		return
	}
	for _, n := range s.all {
		beats := s.clock.now.Sub(n.lastBeat) / s.heartbeat
		if n.stopped || beats <= 0 || s.clock.now.Before(n.lateUntil) {
			continue
		}
		n.lastBeat = n.lastBeat.Add(beats * s.heartbeat)
		for _, v := range n.volumes {
			for i := 0; s.churn > 0 && i < min(int(beats), beatsReplayed); i++ {
				v.foreign += s.rng.Int64N(2*s.churn+1) - s.churn
			}
			v.reported = n.free(v)
		}
	}
}

// knownFree is a volume's free space, as the NameNode believes it to be.
func (s *nodeSet) knownFree(n *node, v *volume) int64 {
	if s.heartbeat == 0 {
		return n.free(v)
	}
	return v.reported
}

// silence is how long ago the NameNode last heard from a node.
func (s *nodeSet) silence(n *node) time.Duration {
	switch {
	case s.heartbeat > 0:
		return max(s.clock.now.Sub(n.lastBeat), 0)
	case n.stopped:
		return s.clock.now.Sub(n.stoppedAt)
	}
	return 0
}

func (s *nodeSet) describe(n *node, withVolumes bool) store.Node {
	d := store.Node{
		ID: n.id, Name: string(n.id) + ":9866", Rack: n.rack, UpgradeDomain: s.domains[n], Admin: n.admin, Down: n.dead,
		Silence: s.silence(n),
	}
	if n.dead || !withVolumes {
		return d
	}
	d.Free = map[store.StorageType]int64{}
	for _, v := range n.volumes {
		free := s.knownFree(n, v)
		d.Volumes = append(d.Volumes, store.Volume{ID: v.id, Storage: n.storage, Free: free, Used: v.used, Disk: v.disk, DiskFree: v.diskFree})
		d.Free[n.storage] = max(d.Free[n.storage], free)
	}
	return d
}
