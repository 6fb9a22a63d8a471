package sim

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store/local"
)

// This file has what sways the NameNode's choice of survivors.

const (
	heartbeat = 3 * time.Second
	// churn is half a usual block. Any sound allowance covers a few heartbeats of that.
	churn = 64 << 20
	// longestLate is short of the 30 s after which a node counts as down.
	longestLate = 25 * time.Second
)

// space is how the volumes' free space behaves in a run.
type space struct {
	equal, churning bool
	disturbed       bool      // Volumes that began equal may no longer be, or a node was late.
	lateUntil       time.Time // Some node's heartbeat is late.
	windfall        int64     // What the last surprise gave to each volume of a node.
	unreported      bool      // Some node has sent no block report since a failover.
	ambush          uint64    // The inode whose thinning is to be surprised.
}

// chooseSpace makes volumes that are far apart, or alike. With churn they drift past each other.
func chooseSpace(r *rand.Rand, o *local.Options) space {
	s := space{equal: r.IntN(3) == 0, churning: r.IntN(2) == 0}
	s.disturbed = s.churning
	o.EqualVolumes, o.Heartbeat = s.equal, heartbeat
	if s.churning {
		o.Churn = churn
	}
	if s.churning && !s.equal {
		o.Capacity = 160 << 30
	}
	return s
}

func (s space) String() string { return fmt.Sprintf("equal %v, churning %v", s.equal, s.churning) }

// delayHeartbeat leaves a node serving. The daemon can see it coming, so it shakes no file.
func (s *sim) delayHeartbeat(f *file) bool {
	_, node := s.someCopy(f.blocks)
	if node == "" {
		return false
	}
	delay := heartbeat + s.upTo(longestLate-2*heartbeat)
	s.Must(s.DelayHeartbeat(node, delay))
	s.space.disturbed, s.space.lateUntil = true, time.Now().Add(longestLate)
	s.note("late heartbeat", "%s by %v", node, delay)
	return true
}

func (s *sim) failOver(*file) bool {
	if s.safeMode() {
		return false
	}
	s.FailOver()
	s.RefuseReportRequests(len(s.files)%2 == 0)
	s.space.unreported = true
	s.note("failover", "")
	return true
}

// reportBlocks has every node, or now and then half of them, send a full block report.
func (s *sim) reportBlocks(*file) bool {
	nodes := nodeSet(1<<len(s.nodes) - 1)
	if s.stormy && s.oneIn(3) {
		nodes &= nodeSet(s.Rand.Uint64()) | 1
	} else {
		s.space.unreported = false
	}
	if slices.ContainsFunc(s.files, (*file).undecided) {
		s.seen["put-off deletions done"]++
	}
	s.Must(s.ReportBlocks(s.ids(nodes)...))
	s.note("block reports", "%v", s.ids(nodes))
	return true
}

// excuseLateChoice shakes a file whose survivors the NameNode will choose by figures that nobody
// could foresee. Where free space stands still, the promise must hold however late it chooses.
func (s *sim) excuseLateChoice(f *file) {
	if (s.space.churning || time.Now().Before(s.space.lateUntil) || f.shaken) && f.undecided() {
		f.shake()
	}
}

// surprise holds up a call to lower replication, while the node with the most replicas of the file
// gains more room than any other has. That node then keeps them all.
func (s *sim) surprise(c *call) {
	at := slices.IndexFunc(s.files, func(f *file) bool { return f.Inode == c.Inode && f.live() && f.Replication >= f.full })
	// Together with a fault, it could lose data.
	if at < 0 || s.stopped != 0 || time.Since(s.faulted) < inFlight || slices.ContainsFunc(s.files, (*file).damaged) {
		return
	}
	load := make([]int, len(s.nodes))
	for _, b := range s.files[at].blocks {
		for i := range load {
			load[i] += int(b.good >> i & 1)
		}
	}
	busiest := slices.Index(load, slices.Max(load))
	nodes, err := s.Nodes(context.Background())
	s.Must(err)
	s.space.windfall += 4 << 40
	for _, v := range nodes[busiest].Volumes {
		s.Must(s.UseSpace(v.ID, -s.space.windfall))
	}
	c.due = time.Now().Add(heartbeat)
	s.space.disturbed, s.space.ambush = true, 0
	for _, f := range s.files {
		f.shakeUntil(c.due.Add(longestLate)) // The NameNode hears of it with the node's next heartbeat.
	}
	s.note("surprise", "%s has room for %s", s.nodes[busiest], s.files[at].Path)
}

// surpriseAtRest surprises a daemon that nothing else disturbs. If that breaks the promise, the
// daemon must count it, and mend it with no wait but for its moves to reach the disks.
func (s *sim) surpriseAtRest() bool {
	if s.bundling || !s.oneIn(3) {
		return false
	}
	s.put(s.newName(dataDir))
	f, before := s.files[len(s.files)-1], s.daemon.Status().Surprises
	s.space.ambush = f.Inode
	defer func() { s.space.ambush = 0 }()
	for start := time.Now(); f.Replication == f.full && time.Since(start) < 3*time.Minute; {
		s.runFor(10*time.Second, 1)
	}
	s.look() // If no policy wants the file, nothing has changed, so nobody has looked at it yet.
	_, lost := s.breach(f, losing)
	if lost == nil {
		return true
	}
	s.note("surprise breaks the promise", "%s", f.Path)
	limit := 20*time.Second + time.Duration(len(f.blocks))*(s.settle+10*time.Second)
	for start := time.Now(); !f.keepsPromise; s.runFor(time.Second, -1) {
		if time.Since(start) > limit {
			nodes, b := s.breach(f, losing)
			s.fail("%v after a surprise, %v would still lose %s", limit, s.ids(nodes), s.describe(f, b))
		}
	}
	s.await(func() string {
		if s.daemon.Status().Surprises == before {
			return "a surprise is not counted"
		}
		return ""
	})
	return true
}

// failOverAtRest has the NameNode fail over at some step of a new file's conversion, and put off its
// deletions. Once the daemon has done what it can, it must only wait.
func (s *sim) failOverAtRest() bool {
	putOff := choosePutOff(s.seed)
	if putOff == 0 || s.bundling || len(s.config.Policies[0].Later) > 0 {
		return false
	}
	s.put(s.newName(dataDir))
	s.runFor(2*time.Minute, 1+s.Rand.IntN(30))
	s.failOver(nil)
	s.RefuseReportRequests(true)
	s.runFor(3*time.Minute, -1)
	s.look()
	if !slices.ContainsFunc(s.files, (*file).undecided) {
		return s.reportBlocks(nil)
	}
	s.note("wait for deletions", "%v", putOff)
	from := len(s.trace.entries)
	s.runFor(putOff, -1)
	for _, e := range s.trace.entries[from:] {
		if e.call != nil && slices.Contains([]string{"Create", "MoveReplica", "SetReplication"}, e.call.Op) {
			s.fail("while the NameNode put off its deletions, the daemon did not wait: %v at %v", e, e.at)
		}
	}
	return s.reportBlocks(nil)
}

// choosePutOff says how long failOverAtRest waits, if at all. Block reports come every six hours,
// but so long a wait costs as much as 20 seeds.
func choosePutOff(seed uint64) time.Duration {
	switch {
	case seed%150 == 19:
		return 6 * time.Hour
	case seed%3 == 1:
		return 5 * time.Minute
	}
	return 0
}
