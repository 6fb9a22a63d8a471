package health_test

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const (
	nodeCount = 20
	rackCount = 5
	blockSize = 100
)

// A scene is a file of one stripe on 20 nodes. Node n is in rack n%5, and member i starts on node i.
type scene struct {
	code         codes.Code
	file, parity store.File
	marker       *parity.Marker
	encoded      []store.Block
	snapshot     *store.File
	nodes        []store.Node
}

func nodeID(n int) store.NodeID { return store.NodeID(fmt.Sprintf("n%02d", n)) }

func on(nodes ...int) (replicas []store.Replica) {
	for _, n := range nodes {
		replicas = append(replicas, store.Replica{Node: nodeID(n), Storage: store.Disk})
	}
	return replicas
}

func newScene(t *testing.T, codeID string) *scene {
	code, ok := codes.Builtin(codeID)
	if !ok {
		t.Fatal("no code is called", codeID)
	}
	shape := code.Shape()
	s := &scene{code: code, file: store.File{Path: "/f", Inode: 7, Replication: 1}, parity: store.File{Path: "/raid/p", Replication: 1}}
	for n := range nodeCount {
		s.nodes = append(s.nodes, store.Node{ID: nodeID(n), Rack: fmt.Sprint("/r", n%rackCount), Free: map[store.StorageType]int64{store.Disk: 1 << 30}})
	}
	for i := range shape.Members() {
		f := &s.file
		if i >= shape.Data {
			f = &s.parity
		}
		f.Blocks = append(f.Blocks, store.Block{ID: uint64(i + 1), Stamp: 1, Offset: f.Length, Length: blockSize, Replicas: on(i)})
		f.Length += blockSize
	}
	s.encoded = slices.Clone(s.file.Blocks)
	s.marker = &parity.Marker{
		Inode: 7, State: parity.Raided, Original: 3, Generation: 1, SourceBlocks: parity.Fingerprint(s.file.Blocks),
		ParityBlocks: parity.Fingerprint(s.parity.Blocks), Terms: parity.Terms{CodeID: codeID, Code: code.Spec(), Replication: 1, ParityReplication: 1},
	}
	return s
}

func (s *scene) put(member int, nodes ...int) {
	if data := len(s.encoded); member >= data {
		s.parity.Blocks[member-data].Replicas = on(nodes...)
	} else {
		s.file.Blocks[member].Replicas = on(nodes...)
	}
}

func (s *scene) gather(node int, members ...int) {
	for _, i := range members {
		s.put(i, node)
	}
}

func (s *scene) stop(nodes ...int) {
	for _, n := range nodes {
		s.nodes[n].Down = true
	}
}

// inDomains puts node n in upgrade domain n%domains.
func (s *scene) inDomains(domains int) {
	for n := range s.nodes {
		s.nodes[n].UpgradeDomain = fmt.Sprint("ud", n%domains)
	}
}

func (s *scene) truncate(blocks int) {
	s.file.Blocks, s.file.Length = s.file.Blocks[:blocks], int64(blocks*blockSize)
}

func (s *scene) replicate() {
	s.file.Replication = 3
	for i := range s.file.Blocks {
		s.put(i, i, i+6, (i+12)%nodeCount)
	}
}

// facts binds the stripe to the file as it is now, as a survey would.
func (s *scene) facts(withParity bool) health.Facts {
	f := health.Facts{Protection: &survey.Protection{File: &s.file, Marker: s.marker}, Nodes: survey.NewNodes(s.nodes)}
	if !withParity {
		return f
	}
	m := parity.Marker{Inode: 7, Generation: 1, Original: 3, ParityBlocks: parity.Fingerprint(s.parity.Blocks)}
	c := survey.NewCover(&m, s.code, &store.File{Blocks: s.encoded}, s.parity)
	for i, member := range c.Stripes[0].Data() {
		c.Stripes[0].Members[i] = survey.Member{Match: survey.Stray, ID: member.ID, Stamp: member.Stamp, Length: member.Length}
	}
	c.Bind(&s.file)
	if s.snapshot != nil {
		c.Bind(s.snapshot)
	}
	for i := range c.Stripes[0].Matching(survey.Stray).All() {
		c.Stripes[0].Members[i].Match = survey.Gone
	}
	f.Stripes = c.Stripes
	if s.marker.Active() && !f.Changed() {
		f.Current = c
	} else {
		f.Others = []*survey.Cover{c}
	}
	return f
}

func TestDiagnose(t *testing.T) {
	restored := func(s *scene) { s.marker.State, s.file.Replication = parity.Restored, 3 }
	for name, c := range map[string]struct {
		change      func(s *scene)
		noParity    bool
		verdict     health.Verdict
		margin      int
		unprotected string
	}{
		"in its final layout":            {change: func(*scene) {}, verdict: health.Healthy, margin: 4},
		"with a node down":               {change: func(s *scene) { s.stop(0) }, verdict: health.Degraded, margin: 3},
		"with parity lost":               {change: func(s *scene) { s.put(12) }, verdict: health.Degraded, margin: 3},
		"with a corrupt block":           {change: func(s *scene) { s.file.Blocks[2].Corrupt = true }, verdict: health.Degraded, margin: 3},
		"with four down":                 {change: func(s *scene) { s.stop(0, 1, 2, 3) }, verdict: health.Degraded},
		"with five down":                 {change: func(s *scene) { s.stop(0, 1, 2, 3, 4) }, verdict: health.Unrecoverable, margin: -1},
		"two on a node":                  {change: func(s *scene) { s.gather(0, 1) }, verdict: health.PoorlySpread, margin: 3},
		"five in a rack":                 {change: func(s *scene) { s.put(1, 15); s.gather(15, 2) }, verdict: health.PoorlySpread, margin: 3},
		"four in an upgrade domain":      {change: func(s *scene) { s.inDomains(4) }, verdict: health.Healthy, margin: 4},
		"five in an upgrade domain":      {change: func(s *scene) { s.inDomains(3) }, verdict: health.PoorlySpread, margin: 4},
		"all in the only upgrade domain": {change: func(s *scene) { s.inDomains(1) }, verdict: health.Healthy, margin: 4},
		"five in an upgrade domain, which is tolerated": {
			change: func(s *scene) { s.inDomains(3); s.marker.Terms.TolerateNode = true }, verdict: health.Healthy, margin: 4,
		},
		"five in an upgrade domain, and awaiting replicas": {
			change:  func(s *scene) { s.inDomains(3); restored(s); s.marker.State = parity.Unraided },
			verdict: health.Degraded, margin: 4, unprotected: health.Starved,
		},
		"five on two nodes, before the marker says raided": {
			change:  func(s *scene) { s.gather(0, 1, 2); s.gather(3, 4); s.marker.State = parity.Raiding },
			verdict: health.PoorlySpread, margin: 1,
		},
		"five on a node": {change: func(s *scene) { s.gather(0, 1, 2, 3, 4) }, verdict: health.Degraded, unprotected: health.Fragile},
		"five on a node, if the NameNode keeps those": {
			change: func(s *scene) {
				for i := range 5 {
					s.put(i, i, 19)
				}
			},
			verdict: health.Degraded, unprotected: health.Fragile,
		},
		"a trial": {change: func(s *scene) { s.replicate(); s.marker.State = parity.Trial }, verdict: health.Healthy, margin: 2},
		"its parity deleted": {
			change: func(*scene) {}, noParity: true, verdict: health.Degraded, unprotected: "its parity file is gone",
		},
		"truncated": {change: func(s *scene) { s.truncate(9) }, verdict: health.Degraded, margin: 3, unprotected: "it has changed since it was raided"},
		"truncated, and only promised its replicas": {
			change: func(s *scene) { s.truncate(5); restored(s) }, verdict: health.Degraded, unprotected: health.Starved,
		},
		"the same, before the marker says restored": {
			change: func(s *scene) { s.truncate(5); s.file.Replication = 3 }, verdict: health.Degraded, unprotected: health.Starved,
		},
		"the same, with its parity gone": {
			change: func(s *scene) { s.truncate(5); restored(s) }, noParity: true, verdict: health.Degraded, unprotected: health.Starved,
		},
		"truncated, with its replicas":      {change: func(s *scene) { s.truncate(5); restored(s); s.replicate() }, verdict: health.Healthy, margin: 2},
		"unraided, and awaiting replicas":   {change: func(s *scene) { restored(s); s.marker.State = parity.Unraided }, verdict: health.Healthy, margin: 4},
		"truncated, with a kept block away": {change: func(s *scene) { s.truncate(5); s.stop(0) }, verdict: health.Unrecoverable, margin: -1, unprotected: "it has changed since it was raided"},
		"truncated and appended to, so that a grown block may be no helper": {
			change: func(s *scene) {
				s.truncate(7)
				s.file.Blocks[6].Stamp++
				s.put(6, 6, 16, 17)
				restored(s)
			},
			verdict: health.Degraded, unprotected: health.Starved,
		},
		"open, with a new block on one node": {
			change: func(s *scene) {
				restored(s)
				s.replicate()
				s.file.Open, s.file.Blocks = true, append(s.file.Blocks, store.Block{ID: 99, Length: 1, Replicas: on(0), Open: true})
			},
			verdict: health.Degraded, unprotected: health.Fragile,
		},
		"joined to a thin file": {
			change: func(s *scene) { s.marker, s.file.Inode = nil, 8 }, verdict: health.Degraded, margin: 4, unprotected: health.Joined,
		},
		"never raided":           {change: func(s *scene) { s.marker = nil; s.replicate() }, noParity: true, verdict: health.Healthy, margin: 2},
		"never raided, and thin": {change: func(s *scene) { s.marker = nil }, noParity: true, verdict: health.Thin},
		"never raided, and lost": {change: func(s *scene) { s.marker = nil; s.stop(3) }, noParity: true, verdict: health.Unrecoverable, margin: -1},
	} {
		s := newScene(t, "rs")
		c.change(s)
		h := health.Diagnose(s.facts(!c.noParity))
		if h.Verdict != c.verdict || h.Margin != c.margin || h.Unprotected != c.unprotected || (h.Remedy == "") != (c.verdict == health.Healthy) {
			t.Errorf("%s: got %+v, want %s with margin %d, unprotected %q", name, h.File, c.verdict, c.margin, c.unprotected)
		}
		if got := h.Share(7).Verdict(); got != h.Verdict && (!c.noParity || s.marker != nil) {
			t.Errorf("%s: its tally says %s, and it is %s", name, got, h.Verdict)
		}
	}
}

func TestLostRangesAreJoined(t *testing.T) {
	s := newScene(t, "rs")
	s.stop(0, 1, 2, 5, 9, 13)
	want := []health.Range{{Offset: 0, Length: 300}, {Offset: 500, Length: 100}, {Offset: 900, Length: 100}}
	if h := health.Diagnose(s.facts(true)); !reflect.DeepEqual(h.LostRanges, want) || h.LostData != 5 || h.LostParity != 1 {
		t.Errorf("got %+v", h.File)
	}
}

func TestACopysMarginCountsTheBlocksThatItSharesWithTheFile(t *testing.T) {
	s := newScene(t, "rs")
	s.snapshot = &store.File{Path: "/.snapshot/s/f", Inode: 7, Replication: 1, Length: s.file.Length, Blocks: slices.Clone(s.file.Blocks)}
	s.truncate(9)
	shared := store.Block{ID: 99, Stamp: 1, Length: blockSize, Replicas: on(19)} // No stripe covers it.
	s.file.Blocks, s.snapshot.Blocks = append(slices.Clone(s.file.Blocks), shared), append(s.snapshot.Blocks, shared)
	s.stop(9)
	h := health.Diagnose(s.facts(true))
	if len(h.Copies) != 1 || h.Copies[0].Margin != 0 {
		t.Errorf("the copies are %+v, want one with no margin", h.Copies)
	}
}

func TestASnapshotsOwnBlocksHaveTheirOwnVerdict(t *testing.T) {
	s := newScene(t, "rs")
	s.snapshot = &store.File{Path: "/.snapshot/s/f", Inode: 7, Replication: 1, Length: s.file.Length, Blocks: slices.Clone(s.file.Blocks)}
	s.truncate(2)
	s.marker.State = parity.Restored
	s.replicate()
	s.stop(5, 6, 7, 8, 9)
	h := health.Diagnose(s.facts(true))
	if h.LostData != 0 || len(h.Copies) != 1 || h.Copies[0].Verdict != health.Unrecoverable || h.Copies[0].LostData != 5 {
		t.Fatalf("the file is %+v, and its copies are %+v", h.File, h.Copies)
	}
	if all := health.Merge(h.File, h.Copies); all.Path != s.snapshot.Path || all.Verdict != health.Unrecoverable {
		t.Errorf("together they are %+v", all)
	}
}

func TestASnapshotsOwnBlocksAreOwedThePromiseThoughTheirStripeIsPastRepair(t *testing.T) {
	s := newScene(t, "rs")
	s.truncate(5)
	s.snapshot = &store.File{Path: "/.snapshot/s/f", Inode: 7, Replication: 2, Length: s.file.Length, Blocks: slices.Clone(s.file.Blocks)}
	s.snapshot.Blocks[4].Replicas = on(4, 15)
	s.truncate(4)
	s.marker.State = parity.Restored
	s.replicate()
	s.put(12)
	h := health.Diagnose(s.facts(true))
	if len(h.Copies) != 1 || h.Copies[0].Verdict != health.PoorlySpread || h.Copies[0].Margin != 1 {
		t.Fatalf("the file is %+v, and its copies are %+v", h.File, h.Copies)
	}
	if all, tally := health.Merge(h.File, h.Copies), h.Share(7); all.Verdict != health.PoorlySpread || tally.MisplacedStripes != 1 {
		t.Errorf("together they are %+v, and their tally is %+v", all, tally)
	}
}

// survivesAny tries the loss of every so many of the nodes from the given one on.
func (s *scene) survivesAny(count, from int, failed []store.NodeID) bool {
	if count > 0 {
		for n := from; n < nodeCount; n++ {
			if !s.survivesAny(count-1, n+1, append(failed, nodeID(n))) {
				return false
			}
		}
		return true
	}
	var lost codes.Set
	for i, b := range slices.Concat(s.file.Blocks, s.parity.Blocks) {
		if !slices.ContainsFunc(b.Replicas, func(r store.Replica) bool { return !slices.Contains(failed, r.Node) }) {
			lost |= codes.SetOf(i)
		}
	}
	return lost&s.code.Shape().DataSet()&^s.code.Recoverable(lost, 0) == 0
}

func TestTheMarginIsNeverAboveTheTruthAndIsExactUpToTwo(t *testing.T) {
	seen := map[int]bool{}
	for seed := range uint64(120) {
		r := rand.New(rand.NewPCG(seed, 0))
		s := newScene(t, []string{"rs", "lrc", "xor", "qcfmsr"}[seed%4])
		s.file.Replication = 1 + r.IntN(2)
		s.parity.Replication = s.file.Replication
		among := 3 + r.IntN(nodeCount-2)
		for i := range s.code.Shape().Members() {
			if r.IntN(4) < int(seed%5) {
				s.put(i, r.Perm(among)[:r.IntN(s.file.Replication*8+8)/8%(s.file.Replication+1)]...)
			}
		}
		margin := health.Diagnose(s.facts(true)).Margin
		seen[margin] = true
		if margin >= 0 && !s.survivesAny(margin, 0, nil) || margin < 2 && s.survivesAny(margin+1, 0, nil) {
			t.Errorf("seed %d: the margin is not %d", seed, margin)
		}
	}
	if !seen[-1] || !seen[0] || !seen[1] || !seen[2] || !seen[4] {
		t.Errorf("only the margins %v came up", seen)
	}
}

func TestSummary(t *testing.T) {
	sum := health.NewSummary()
	for i := range health.MaxListed + 5 {
		sum.Add(health.File{Path: fmt.Sprint("/thin", i), Thin: true}.Concluded(), health.File{Path: "/well"}.Concluded())
	}
	lost := health.File{Path: "/thin0", LostRanges: []health.Range{{Length: 1}}}.Concluded()
	sum.Add(lost, lost)
	sum.Doubt("who knows")
	want := map[health.Verdict]int{health.Thin: health.MaxListed + 4, health.Unrecoverable: 1}
	if sum.Verdict != health.Unrecoverable || len(sum.Files) != health.MaxListed || sum.Files[0].Path != "/thin0" || !reflect.DeepEqual(sum.FilesByVerdict, want) {
		t.Errorf("got %s, %v and %d files", sum.Verdict, sum.FilesByVerdict, len(sum.Files))
	}
	sum = health.NewSummary()
	sum.Cover(health.Tally{LostBlocks: 1})
	if sum.Verdict != health.Degraded {
		t.Errorf("with a lost block in the tally, it is %s", sum.Verdict)
	}
	sum.Doubt("who knows")
	if sum.Verdict != health.Unchecked {
		t.Errorf("in doubt, it is %s", sum.Verdict)
	}
}
