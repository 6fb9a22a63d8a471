package sim

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/serve/standin"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// offerTime is how soon after a node stops its blocks must be on offer. A stock reader gives up after 9 s.
const offerTime = 8 * time.Second

// standing is a run's stand-in, which is a process of its own, like a follower's.
type standing struct {
	on       bool
	process  *process
	view     catalog.View
	ctx      context.Context
	supplier store.Supplier
	fault    atomic.Pointer[string] // Seen by some goroutine of its own.
}

func (s *standing) complain(format string, args ...any) {
	s.fault.CompareAndSwap(nil, new(fmt.Sprintf(format, args...)))
}

func (s *sim) keepStandIn(view catalog.View) {
	in := &s.standIn
	if in.on && view != in.view && in.process.running() { // The catalog was wiped.
		s.kill(in.process)
	}
	in.view = view
	if !in.on || in.process.running() {
		return
	}
	ready, offers, daemon := make(chan struct{}), watchedOffers{s.RegisterStandIn("sim"), s}, s.daemon
	in.process = s.start(func(ctx context.Context, c store.Cluster) {
		keeper := standin.New(standin.Options{
			Survey: survey.New(c, root, s.log), Catalog: view, Offers: offers, Capacity: 1000,
			StripesOf: raidnode.New(c, s.config, raidnode.Options{}).Fixer().StripesOf,
			Hurry:     func(f store.File) { daemon.Hurry(f.Inode, f.Path) },
		})
		in.ctx, in.supplier = ctx, keeper.NewSupplier()
		close(ready)
		keeper.Run(ctx)
	})
	<-ready
	s.note("stand in", "process %d", in.process.id)
}

// watchedOffers sees that no change of offers costs a real replica.
type watchedOffers struct {
	store.Offers
	s *sim
}

func (w watchedOffers) Change(offer []store.Offer, withdraw []uint64) {
	type place struct {
		block uint64
		node  store.NodeID
	}
	counted := func() map[place]bool {
		all := map[place]bool{}
		w.s.Inspect(func(c local.Copy) { all[place{c.Block, c.Node}] = c.Counted })
		return all
	}
	before := counted()
	w.Offers.Change(offer, withdraw)
	if after := counted(); !maps.Equal(before, after) {
		w.s.standIn.complain("offering %v and withdrawing %v has changed which replicas count", offer, withdraw)
	}
}

func (s *sim) judgeStandIn() {
	if fault := s.standIn.fault.Load(); fault != nil {
		s.fail("%s", *fault)
	}
}

func (s *sim) standInActions() []action {
	if !s.standIn.on {
		return nil
	}
	return []action{{3, s.planStop}, {8, s.readOffered}}
}

func (s *sim) planStop(f *file) bool {
	_, node := s.someCopy(f.blocks)
	c := controls.Controls{Cluster: s.Cluster, Root: root}
	if node == "" || c.SetStops(context.Background(), controls.Stops{node: time.Now().Add(s.upTo(40 * time.Second))}) != nil {
		return false
	}
	s.note("plan a stop", "%s", node)
	return true
}

func (s *sim) offered(f *file) []store.Block {
	return slices.DeleteFunc(s.File(f.Path).Blocks, func(b store.Block) bool { return len(b.StandIns) == 0 })
}

// readOffered may fail in a storm, but may never give a wrong byte.
func (s *sim) readOffered(f *file) bool {
	blocks := s.offered(f)
	if len(blocks) == 0 || !s.standIn.process.running() {
		return false
	}
	s.readThroughStandIn(pick(s, blocks))
	return true
}

// readThroughStandIn returns at once. The result is nil until the read has ended.
func (s *sim) readThroughStandIn(b store.Block) *atomic.Pointer[error] {
	in, result := &s.standIn, new(atomic.Pointer[error])
	from := s.Rand.Int64N(b.Length)
	ctx, supplier, want := in.ctx, in.supplier, s.versions[[2]uint64{b.ID, b.Stamp}][from:]
	s.note("read through the stand-in", "%v from %d", b, from)
	go func() {
		supply, err := supplier.Open(ctx, b.ID)
		if err == nil && supply.Block().Stamp == b.Stamp {
			var got []byte
			got, err = io.ReadAll(supply.Range(from, b.Length-from))
			if !bytes.HasPrefix(want, got) || err == nil && len(got) != len(want) {
				in.complain("the stand-in gave wrong bytes of %v", b)
			}
		}
		if supply != nil {
			supply.Rest()
		}
		result.Store(&err)
	}()
	return result
}

// serveWhileAway stops a node or a rack of a file at rest, with repair paused.
func (s *sim) serveWhileAway() bool {
	at := slices.IndexFunc(s.files, func(f *file) bool { return s.finalParity(f) != nil && len(f.blocks) > 0 })
	if !s.standIn.on || at < 0 {
		return false
	}
	f := s.files[at]
	s.runFor(s.config.Placement.Interval+inFlight, -1) // The catalog may lag by one sweep.
	s.look()
	nodes := pick(s, f.blocks).good
	if rack := s.racks[max(slices.IndexFunc(s.racks, func(rack nodeSet) bool { return rack&nodes != 0 }), 0)]; s.oneIn(2) {
		nodes |= rack
	}
	c := controls.Controls{Cluster: s.Cluster, Root: root}
	if s.finalParity(f) == nil || !s.sendAway(nodes) {
		return false
	}
	s.note("serve while away", "%s without %v", f.Path, s.ids(nodes))
	s.Must(c.Pause(context.Background(), controls.Repair))
	s.runFor(offerTime, -1)
	s.look()
	for i, b := range s.File(f.Path).Blocks {
		if f.blocks[i].good != 0 {
			continue
		} else if len(b.StandIns) == 0 {
			s.fail("after %v a block is not on offer: %s", offerTime, s.describe(f, f.blocks[i]))
		}
		result := s.readThroughStandIn(b)
		for result.Load() == nil {
			s.runFor(time.Second, -1)
		}
		if err := *result.Load(); err != nil {
			s.fail("the stand-in cannot read what it offers: %v: %s", err, s.describe(f, f.blocks[i]))
		}
	}
	s.Must(c.Resume(context.Background(), controls.Repair))
	return s.returnNodes(nil)
}

func (s *sim) offersLeft() string {
	for _, f := range s.files {
		if blocks := s.offered(f); len(blocks) > 0 {
			return fmt.Sprintf("%v of %s is still on offer", blocks[0], f.Path)
		}
	}
	return ""
}
