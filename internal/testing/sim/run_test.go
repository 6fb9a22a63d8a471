package sim

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

const (
	root      = "/raid"
	workDir   = root + "/work"
	minAge    = 20 * time.Second
	minBlocks = 2
	events    = 30
)

// A sim is one run. Only the goroutine that called run uses it.
type sim struct {
	*world.World
	seed  uint64
	gate  *gate
	trace trace
	log   *slog.Logger
	seen  map[string]int // How often each kind of thing happened.

	nodes       []store.NodeID
	bit         map[store.NodeID]nodeSet
	racks       []nodeSet
	domains     []nodeSet // The upgrade domains, if there are any.
	choices     [2]choice
	blockSize   int
	stripeWidth int
	settle      time.Duration
	space       space
	config      *config.Config

	processes            []*process
	daemon               *raidnode.Daemon
	daemonProcess, shell *process
	terms                world.Terms
	onlyPasses           bool // There is no daemon, and daemonProcess is a pass.

	standIn standing

	files     []*file
	blocks    map[uint64]*block
	versions  map[[2]uint64][]byte // By block id and generation stamp.
	answers   map[question]codes.Set
	snapshots []string
	names     int
	stopped   nodeSet
	faulted   time.Time

	bundling     bool
	splitting    bool
	guards       []string
	guardDeleted time.Time // By someone else than a roll.
	guardDoomed  bool      // It is to be deleted when the first bundle is made.

	fsck   *blockfixer.Fixer // It looks at the cluster past the gate.
	judged string            // The state in which the verdicts were last checked.

	stormy, quota, paused, full, backlogged bool
}

// newSim makes a cluster that is a little larger than its two codes need.
func newSim(t *testing.T, seed uint64, log *slog.Logger) *sim {
	r := rand.New(rand.NewPCG(seed, 1))
	s := &sim{
		seed: seed, log: log, gate: newGate(), trace: trace{began: time.Now()},
		seen: map[string]int{}, bit: map[store.NodeID]nodeSet{}, blocks: map[uint64]*block{},
		versions: map[[2]uint64][]byte{}, answers: map[question]codes.Set{},
		choices: chooseCodes(seed, r), blockSize: 4 << 10, settle: time.Duration(r.IntN(2)) * 35 * time.Second,
		onlyPasses: seed%7 == 3, bundling: bundles(seed), splitting: splits(seed),
	}
	s.standIn.on = seed%6 == 5
	racks, nodes := 3, 0
	for _, c := range s.choices {
		shape := c.code.Shape()
		racks, nodes = max(racks, (shape.Members()-1)/max(shape.Parity, 2)+1), max(nodes, shape.Members()+2+r.IntN(4))
		s.blockSize, s.stripeWidth = max(s.blockSize, codes.ForBlocks(c.code, int64(s.blockSize)).Shape().Unit), max(s.stripeWidth, shape.Data)
	}
	if s.choices[0].id == config.Auto {
		s.stripeWidth = autoWidth
	}
	racks += r.IntN(2)
	sizes := slices.Repeat([]int{min(max((nodes-1)/racks+1, 2), 64/racks)}, racks)
	options := local.Options{Racks: slices.Concat(sizes, s.laterRacks()), Seed: seed, Lag: time.Duration(1+r.IntN(3)) * time.Second, DeadAfter: 90 * time.Second}
	s.space = chooseSpace(r, &options)
	c, err := local.New(options)
	s.World = &world.World{Cluster: c, T: t, Rand: r}
	s.Must(err)
	for rack := range sizes {
		s.addRack(s.NodesInRack(fmt.Sprintf("/rack%d", rack)))
	}
	s.setLaterRacks(store.Decommissioned)
	s.note("cluster", "racks %v, settle %v, %v", sizes, s.settle, s.space)
	if seed%5 == 4 {
		s.divide(racks + 1)
	}
	return s
}

// divide gives the cluster upgrade domains that cross its racks.
func (s *sim) divide(domains int) {
	s.SetUpgradeDomains(domains)
	s.domains = make([]nodeSet, domains)
	for i, id := range s.nodes {
		s.domains[i%domains] |= s.bit[id]
	}
	s.note("upgrade domains", "%d", domains)
}

// keepDaemon starts a daemon if there is none, as a service manager would.
func (s *sim) keepDaemon() {
	if s.onlyPasses {
		if !s.daemonProcess.running() {
			s.startPass()
		}
		return
	}
	if !s.daemonProcess.running() {
		ready := make(chan *raidnode.Daemon)
		if s.Rand.IntN(5) == 0 {
			s.terms.Wipe()
			s.note("wipe", "the catalog")
		}
		term := s.terms.Next()
		s.daemonProcess = s.start(func(ctx context.Context, c store.Cluster) {
			d := raidnode.NewLeader(raidnode.New(c, s.config, raidnode.Options{Log: s.log}), term)
			ready <- d
			_ = d.Run(ctx)
		})
		s.daemon = <-ready
		s.note("start", "process %d", s.daemonProcess.id)
		s.keepStandIn(catalog.View{Rows: term.Memory})
	}
	s.keepStandIn(s.standIn.view)
	s.checkQueue()
}

func (s *sim) killAll() {
	for _, p := range s.processes {
		if p.running() {
			s.kill(p)
		}
	}
}

func (s *sim) run() {
	defer s.killAll()
	s.configure()
	s.write(nil)
	s.write(nil)
	if s.bundling {
		s.beginBundling()
	}
	s.stormy = true
	events := events
	if s.bundling {
		events /= 2 // Each costs more, and the steps of a roll bring more of their own.
	}
	for event := range events {
		if event == events/2 {
			s.setLaterRacks(store.InService)
		}
		s.keepDaemon()
		// Half of the events come in the midst of whatever the daemon does next.
		s.runFor(s.upTo(30*time.Second), pick(s, []int{-1, 1 + s.Rand.IntN(30)}))
		s.act()
	}
	s.end()
}

// An action reports whether it could be done.
type action struct {
	weight int
	do     func(*file) bool
}

// act has a user, an operator or the hardware do one thing.
func (s *sim) act() {
	actions := []action{
		{3, s.write}, {4, s.grow}, {3, s.truncate}, {3, s.concat}, {2, s.rename}, {2, s.trash}, {1, s.overwrite}, {1, s.remove},
		{2, s.renameDir}, {2, s.expunge}, {2, s.snapshot}, {2, s.deleteSnapshot},
		{undo(s.quota), s.toggleQuota}, {undo(s.full), s.toggleFull}, {undo(s.backlogged), s.toggleBacklog}, {1, s.setrep}, {2, s.release}, {3, s.distcp}, {2, s.read},
		{2, s.raid}, {2, s.once}, {1, s.unraid}, {undo(s.paused), s.toggleBrake}, {2, s.reload}, {1, s.stopDaemon},
		{4, s.loseNode}, {2, s.loseTwoNodes}, {2, s.loseRack}, {min(len(s.domains), 2), s.loseDomain}, {8, s.returnNodes}, {undo(s.safeMode()), s.restartNameNode},
		{4, s.rot}, {4, s.vanish}, {8, s.alter}, {3, s.balance}, {4, s.powerCut},
		{3, s.delayHeartbeat}, {2, s.failOver}, {undo(s.space.unreported), s.reportBlocks},
	}
	if s.bundling {
		actions = append(actions, s.bundlingActions()...)
	}
	actions = append(actions, s.standInActions()...)
	var deck []func(*file) bool
	for _, a := range actions {
		for range a.weight {
			deck = append(deck, a.do)
		}
	}
	s.look()
	s.judge()
	for range 20 {
		if files := s.usableFiles(); len(files) == 0 && s.write(nil) || len(files) > 0 && pick(s, deck)(pick(s, files)) {
			break
		}
	}
	synctest.Wait()
	s.look()
	s.judge()
}

// undo is the weight of a switch, which is more often off than on.
func undo(on bool) int {
	if on {
		return 10
	}
	return 1
}

func (s *sim) note(kind, format string, args ...any) {
	s.seen[kind]++
	s.trace.say("== " + kind + " " + fmt.Sprintf(format, args...))
}

func (s *sim) fail(format string, args ...any) {
	s.T.Helper()
	s.T.Fatalf("at %v: %s", time.Since(s.trace.began), fmt.Sprintf(format, args...))
}

func (s *sim) oneIn(n int) bool { return s.Rand.IntN(n) == 0 }

func (s *sim) upTo(d time.Duration) time.Duration { return time.Duration(s.Rand.Int64N(int64(d))) }

func pick[T any](s *sim, from []T) T { return from[s.Rand.IntN(len(from))] }

func (s *sim) ids(nodes nodeSet) []store.NodeID {
	return slices.DeleteFunc(slices.Clone(s.nodes), func(id store.NodeID) bool { return nodes&s.bit[id] == 0 })
}
