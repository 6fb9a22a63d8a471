package plan_test

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

// A paper is a file and its nodes as plain values, which each step edits. Node n is in rack n%5, and
// has more free space the higher n is.
type paper struct {
	asked bool // For block reports.
	t     *testing.T
	plan.Facts
	goal plan.Goal
	memo plan.Memo

	nodes     []store.Node
	file      store.File
	marker    *parity.Marker
	parity    store.File
	temporary *plan.Encode
	written   plan.Encode
	extra     store.File // The temporary parity.
	// before runs once, ahead of the first step whose line begins with its key. It may fail the step.
	before map[string]func() error
	frozen bool // The NameNode neither drops nor makes replicas.
	// hiddenPin is the replication in a snapshot that has the file under another path.
	hiddenPin int
}

func node(n int) store.NodeID { return store.NodeID(fmt.Sprintf("n%02d", n)) }

func on(nodes ...int) (replicas []store.Replica) {
	for _, n := range nodes {
		replicas = append(replicas, store.Replica{Node: node(n), Storage: store.Disk, Volume: string(node(n))})
	}
	return replicas
}

// newPaper has a cold file of ten blocks, whose survivors will be on nodes 10 to 19.
func newPaper(t *testing.T, yaml string) *paper {
	cfg, err := config.Parse("test.yaml", []byte(cmp.Or(yaml, "policies: [{paths: [/data]}]")))
	if err != nil {
		t.Fatal(err)
	}
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	p := &paper{t: t, Facts: plan.Facts{Now: now, Config: cfg, Code: codes.New}, goal: plan.Goal{Policy: &cfg.Policies[0]}, before: map[string]func() error{}}
	for n := range 20 {
		p.nodes = append(p.nodes, store.Node{ID: node(n), Name: string(node(n)), Rack: fmt.Sprint("/r", n%5), Volumes: make([]store.Volume, 1)})
		p.setFree(n, int64(100+n)<<30)
	}
	p.file = store.File{Path: "/data/a", Inode: 7, Length: 10 << 20, Replication: 3, Modified: now.AddDate(-1, 0, 0)}
	for i := range 10 {
		p.file.Blocks = append(p.file.Blocks, store.Block{ID: uint64(i + 1), Length: 1 << 20, Replicas: on(10+i, (i+1)%10, (i+6)%10)})
	}
	return p
}

func (p *paper) setFree(n int, free int64) {
	p.nodes[n].Free = map[store.StorageType]int64{store.Disk: free}
	p.nodes[n].Volumes[0] = store.Volume{ID: string(node(n)), Storage: store.Disk, Free: free, Drift: 1 << 20}
}

// silence stops the nodes of some replicas, which the NameNode has yet to notice.
func (p *paper) silence(replicas ...store.Replica) {
	for i, n := range p.nodes {
		if (store.Block{Replicas: replicas}).On(n.ID) {
			p.nodes[i].Down, p.nodes[i].Silence = true, time.Minute
		}
	}
}

func (p *paper) look() {
	file := p.file
	file.Blocks = slices.Clone(file.Blocks)
	p.Protection, p.Nodes = &survey.Protection{File: &file, Marker: p.marker}, survey.NewNodes(slices.Clone(p.nodes))
	p.Nodes.Asked, p.Known = p.Now, 0
	p.Nodes.Silent = slices.DeleteFunc(slices.Clone(p.nodes), func(n store.Node) bool { return !n.Down || n.Silence == 0 })
	if p.marker.Active() && !p.Changed() {
		code, _ := codes.New(p.marker.Terms.Code)
		p.Current = survey.NewCover(p.marker, code, &file, p.parity)
	}
	if p.temporary != nil {
		p.Others = []*survey.Cover{survey.NewCover(&p.temporary.Marker, p.temporary.Code, &file, p.extra)}
	}
	if p.memo.Log != nil {
		p.memo.Log.Listed(slices.Concat(file.Blocks, p.parity.Blocks))
	}
}

// play returns a line for each step but Need. A run of waits and looks is one line.
func (p *paper) play() string {
	p.memo = plan.NewMemo()
	var lines []string
	for range 10_000 {
		var step plan.Step
		step, p.memo = plan.Next(&p.Facts, p.goal, p.memo)
		line := p.describe(step)
		for key, hook := range maps.Clone(p.before) {
			if strings.HasPrefix(line, key) || key == "look" && step == (plan.Look{}) {
				delete(p.before, key)
				p.memo.Err = hook()
			}
		}
		if p.memo.Err == nil {
			p.take(step)
		}
		if line != "" && (len(lines) == 0 || lines[len(lines)-1] != line) {
			lines = append(lines, line)
		}
		if _, done := step.(plan.Done); done {
			return strings.Join(lines, ", ")
		}
	}
	p.t.Fatalf("the work does not end: %v", lines[:min(len(lines), 30)])
	return ""
}

func (p *paper) describe(step plan.Step) string {
	switch s := step.(type) {
	case plan.Need, plan.Expose, plan.Alarm:
		return ""
	case plan.Look:
		return map[bool]string{true: "last look"}[s.Depth == plan.Last]
	case plan.AskReports:
		if p.asked {
			return ""
		}
		p.asked = true
		return "ask for reports"
	case plan.Wait:
		if s.Until.Sub(p.Now) > 10*time.Second {
			return "wait for the disks"
		}
	case plan.Encode:
		return "encode " + s.Marker.Terms.CodeID
	case plan.Mark:
		return "mark " + string(s.Marker.State) + map[bool]string{true: " thin"}[s.Marker.Thinned && s.Marker.State == parity.Raiding]
	case plan.Move:
		return map[bool]string{false: "move", true: "move urgently"}[s.Urgent]
	case plan.Seen:
		return map[bool]string{false: "seen", true: "surprised"}[s.Surprises > 0]
	case plan.Done:
		if r, ok := s.Err.(plan.Reason); ok { //nolint:errorlint // A wrapped reason would be a fault.
			return "skipped: " + string(r.Kind)
		} else if s.Err != nil {
			return "failed"
		}
		return string(p.memo.Outcome.Result)
	}
	return strings.ToLower(strings.TrimPrefix(fmt.Sprintf("%T", step), "plan."))
}

func (p *paper) take(step plan.Step) {
	if _, need := step.(plan.Need); !need {
		p.Last = false
	}
	switch s := step.(type) {
	case plan.Need:
		p.Known |= s.Fact
		p.KeptReplication = p.kept()
	case plan.Look:
		p.look()
		p.Last = s.Depth == plan.Last
	case plan.Wait:
		p.Now = slices.MaxFunc([]time.Time{p.Now.Add(3 * time.Second), s.Until}, time.Time.Compare)
		p.replicate()
	case plan.Encode:
		p.written = s
	case plan.Publish:
		p.publish()
	case plan.Mark:
		p.marker, p.Marker = &s.Marker, &s.Marker
	case plan.Move:
		p.move(s.Moves)
	case plan.Confirm:
		p.note(p.memo.Log.Confirmed, 3)
	case plan.Read:
		p.note(p.memo.Log.Read, 3)
	case plan.Thin:
		p.file.Replication = s.Terms.Replication
	case plan.Restore:
		p.raise(s.Replicas)
	case plan.Retreat:
		p.raise(s.Replicas)
	case plan.Purge:
		p.temporary, p.Generations = nil, nil
	}
}

func (p *paper) kept() int {
	kept := max(p.file.Replication, p.hiddenPin)
	for _, c := range p.SnapshotCopies {
		kept = max(kept, c.Replication)
	}
	return kept
}

func (p *paper) raise(replicas int) {
	p.file.Replication = replicas
	if p.marker.LeftThin() {
		m := *p.marker
		m.State, m.Thinned = parity.Raiding, false
		p.marker = &m
	}
}

func (p *paper) publish() {
	s, f := p.written, store.File{Replication: 1}
	each := survey.Draft(s.Marker.Name(), s.Code, p.File).Stripes[0]
	targets, err := p.Nodes.Planner.ParityTargets(each.Plannable(s.Layout, p.Nodes))
	if s.Targets != nil {
		targets, err = append(make([][]store.Replica, 10), slices.Collect(slices.Chunk(s.Targets[0], 1))...), nil
	}
	if err != nil {
		p.t.Fatal(err)
	}
	for i, replicas := range targets[10:] {
		f.Blocks = append(f.Blocks, store.Block{ID: uint64(100*s.Marker.Generation + i), Length: 1 << 20, Replicas: replicas})
	}
	s.Marker.ParityBlocks = parity.Fingerprint(f.Blocks)
	if s.Targets != nil {
		p.temporary, p.extra = &s, f
	} else {
		p.marker, p.parity = &s.Marker, f
	}
	p.look()
	p.note(p.memo.Log.Confirmed, 3)
	p.note(p.memo.Log.Read, 1)
}

// note enters the first few replicas of each block.
func (p *paper) note(known map[plan.Replica]bool, few int) {
	for _, b := range slices.Concat(p.file.Blocks, p.parity.Blocks) {
		for _, r := range b.Replicas[:min(few, len(b.Replicas))] {
			known[plan.Replica{Block: b.ID, Node: r.Node}] = true
		}
	}
}

func (p *paper) move(moves []plan.StripeMove) {
	p.parity.Blocks = slices.Clone(p.parity.Blocks)
	for _, m := range moves {
		for _, blocks := range [][]store.Block{p.file.Blocks, p.parity.Blocks} {
			if i := slices.IndexFunc(blocks, func(b store.Block) bool { return b.ID == m.Block().ID }); i >= 0 {
				stay := slices.DeleteFunc(slices.Clone(blocks[i].Replicas), func(r store.Replica) bool { return r.Node == m.From })
				blocks[i].Replicas = append(stay, store.Replica{Node: m.To.Node, Storage: store.Disk, Volume: string(m.To.Node)})
			}
		}
		p.memo.Log.Moved(m.Block(), m.Move.Move, true, p.Now)
	}
}

// replicate keeps the replicas on the emptiest nodes, or adds some.
func (p *paper) replicate() {
	free := func(r store.Replica) int64 {
		return p.nodes[slices.IndexFunc(p.nodes, func(n store.Node) bool { return n.ID == r.Node })].Volumes[0].Free
	}
	for i := 0; i < len(p.file.Blocks) && !p.frozen; i++ {
		b := &p.file.Blocks[i]
		b.Replicas = slices.SortedStableFunc(slices.Values(b.Replicas), func(x, y store.Replica) int { return cmp.Compare(free(y), free(x)) })
		for n := i; len(b.Replicas) < p.kept(); n++ {
			if !b.On(node(n)) {
				b.Replicas = append(b.Replicas, on(n)...)
			}
		}
		b.Replicas = b.Replicas[:p.kept()]
	}
}
