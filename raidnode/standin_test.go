package raidnode_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/serve/standin"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// A standing is a leader, and a stand-in that has its catalog.
type standing struct {
	*rig
	daemon     *raidnode.Daemon
	stopLeader func()
	keeper     *standin.Keeper
	supplier   store.Supplier
}

func (r *rig) background(run func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(r.t.Context())
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		run(ctx)
	}()
	stop = func() {
		cancel()
		<-ended
	}
	r.t.Cleanup(stop)
	return stop
}

func (r *rig) standIn(capacity int) *standing {
	r.pass()
	term := r.terms.Next()
	s := &standing{rig: r, daemon: raidnode.NewLeader(r.node(), term)}
	s.stopLeader = r.background(func(ctx context.Context) { _ = s.daemon.Run(ctx) })
	s.keeper = standin.New(standin.Options{
		Survey: survey.New(r.via, "/raid", nil), Catalog: catalog.View{Rows: term.Memory}, Offers: r.RegisterStandIn("test"), Capacity: capacity,
		StripesOf: r.node().Fixer().StripesOf, Hurry: func(f store.File) { s.daemon.Hurry(f.Inode, f.Path) },
	})
	s.supplier = s.keeper.NewSupplier()
	r.background(s.keeper.Run)
	time.Sleep(time.Minute)
	return s
}

func (s *standing) wantOffered(path string, want ...int) {
	s.t.Helper()
	var got []int
	for i, b := range s.File(path).Blocks {
		if len(b.StandIns) > 0 {
			got = append(got, i)
		}
	}
	if !slices.Equal(got, want) {
		s.t.Fatalf("of %s the blocks %v are on offer, want %v", path, got, want)
	}
}

func (s *standing) wantServed(path string, block int, content []byte) {
	s.t.Helper()
	b := s.File(path).Blocks[block]
	supply, err := s.supplier.Open(s.t.Context(), b.ID)
	s.Must(err)
	defer supply.Rest()
	r, first := supply.Range(7, b.Length-7), make([]byte, 100)
	_, err = io.ReadFull(r, first)
	s.Must(err)
	supply.Rest()
	if got, err := io.ReadAll(io.MultiReader(bytes.NewReader(first), r)); err != nil || !bytes.Equal(got, content[b.Offset+7:][:b.Length-7]) {
		s.t.Fatalf("block %d of %s: %d bytes, %v", block, path, len(got), err)
	}
}

func (s *standing) wantRebuilt(some bool) {
	s.t.Helper()
	if got := s.daemon.Status().Repair.BlocksRepaired; got > 0 != some {
		s.t.Fatalf("%d blocks were rebuilt", got)
	}
}

func (s *standing) holders(path string, blocks ...int) (nodes []store.NodeID) {
	for _, i := range blocks {
		nodes = append(nodes, s.holderOf(path, i))
	}
	return nodes
}

const stood = "/data/f"

func standInScenario(t *testing.T, name string, body func(*standing), racks ...int) {
	scenario(t, name, func(r *rig) {
		r.policy("code: rs-6-3")
		r.Write(stood, 6)
		body(r.standIn(1000))
	}, racks...)
}

func TestAStandInsOffers(t *testing.T) {
	standInScenario(t, "come with silence, and go once the replica answers", func(s *standing) {
		node := s.holderOf(stood, 2)
		s.Must(s.Stop(node))
		time.Sleep(6 * time.Second)
		s.wantOffered(stood, 2)
		s.Must(s.Restart(node))
		time.Sleep(3 * time.Second)
		s.wantOffered(stood)
		s.wantServed(stood, 2, s.Files[stood]) // To a reader that kept the location.
		s.wantRebuilt(false)
	})

	standInScenario(t, "stay if the node comes back without the block, which is no secret", func(s *standing) {
		s.brake(controls.Repair, true)
		node := s.holderOf(stood, 2)
		s.Must(s.Vanish(s.File(stood).Blocks[2], node))
		s.Must(s.Stop(node))
		time.Sleep(10 * time.Second)
		s.Must(s.Restart(node))
		time.Sleep(time.Minute)
		s.wantOffered(stood, 2)
		s.agrees(s.daemon, time.Second, health.Degraded)
	})

	standInScenario(t, "stay for a planned stop, though too many more are planned", func(s *standing) {
		for _, node := range s.holders(stood, 0, 1, 2, 3) {
			s.Must(s.controls().SetStops(s.t.Context(), controls.Stops{node: time.Now().Add(time.Hour)}))
			time.Sleep(10 * time.Second)
		}
		s.wantOffered(stood, 0, 1, 2)
	})

	standInScenario(t, "are only of what can be decoded", func(s *standing) {
		s.brake(controls.Repair, true)
		s.Must(s.Stop(s.holders(stood, 0, 1, 2)...))
		time.Sleep(6 * time.Second)
		s.wantOffered(stood, 0, 1, 2)
		s.wantServed(stood, 1, s.Files[stood])
		s.Must(s.Stop(s.holderOf(stood, 3)))
		time.Sleep(6 * time.Second)
		s.wantOffered(stood)
	})

	standInScenario(t, "need no leader, and leave the next one word of rot", func(s *standing) {
		s.stopLeader()
		b := s.File(stood).Blocks[4]
		s.Must(s.ReportCorrupt(s.t.Context(), b, b.Replicas[0].Node))
		s.Must(s.Stop(s.holderOf(stood, 0)))
		time.Sleep(6 * time.Second)
		s.wantOffered(stood, 0, 4)
		s.Must(s.Restart(s.holderOf(stood, 0)))
		if listed, err := s.CorruptFiles(s.t.Context(), 10); len(listed) > 0 || err != nil {
			s.t.Fatalf("the offer hides nothing, so this test shows nothing: %v, %v", listed, err)
		}
		s.daemon = raidnode.NewLeader(s.node(), s.terms.Next())
		s.background(func(ctx context.Context) { _ = s.daemon.Run(ctx) })
		time.Sleep(30 * time.Second)
		s.wantRebuilt(true)
		s.wantOffered(stood)
		s.checkHealthy()
	})

	standInScenario(t, "end without a leader when the parity is gone", func(s *standing) {
		s.stopLeader()
		s.Must(s.Stop(s.holderOf(stood, 0)))
		time.Sleep(6 * time.Second)
		s.wantOffered(stood, 0)
		s.Must(s.Delete(s.t.Context(), s.Marker(stood).Parity))
		for range 5 {
			time.Sleep(70 * time.Second)
			s.wantOffered(stood)
		}
	})

	standInScenario(t, "cover a file that only a snapshot has", func(s *standing) {
		content, copied := s.Files[stood], "/data/.snapshot/s/f"
		s.Must(s.TakeSnapshot("/data", "s"))
		s.Remove(stood)
		time.Sleep(time.Minute)
		s.Must(s.Stop(s.holderOf(copied, 5)))
		time.Sleep(6 * time.Second)
		s.wantOffered(copied, 5)
		s.wantServed(copied, 5, content)
	})

	scenario(t, "cover both parts of a split file", func(r *rig) {
		path := r.writeLarge(4)[0]
		s := r.standIn(1000)
		s.checkSplit(path)
		s.brake(controls.Repair, true)
		s.Must(s.Stop(s.holders(path, 3, 10)...))
		time.Sleep(6 * time.Second)
		s.wantServed(path, 3, s.Files[path])
		s.wantServed(path, 10, s.Files[path])
	}, 4, 4, 4, 4, 4)

	scenario(t, "are bounded", func(r *rig) {
		r.Write(stood, 10)
		r.policy("code: rs")
		s := r.standIn(2)
		s.Must(s.Stop(s.holders(stood, 0, 1, 2)...))
		time.Sleep(6 * time.Second)
		if got := s.keeper.Status(); got.Blocks != 2 || got.TurnedAway != 1 {
			r.t.Errorf("got %+v", got)
		}
	})
}

func TestAStandInCopiesForTheNameNode(t *testing.T) {
	standInScenario(t, "", func(s *standing) {
		s.brake(controls.Repair, true)
		b, spare := s.File(stood).Blocks[0], store.Replica{Node: s.holderOf(stood, 1), Storage: store.Disk}
		s.Must(s.Kill(b.Replicas[0].Node))
		time.Sleep(6 * time.Second)
		offer := store.Offer{ID: b.ID, Stamp: b.Stamp, Length: b.Length}
		s.supplier.Copy(offer, []store.Replica{spare})
		time.Sleep(time.Second)
		if len(s.File(stood).Blocks[0].Replicas) > 0 {
			s.t.Fatal("it made a repair past the brake")
		}
		s.supplier.Copy(offer, []store.Replica{spare, {Node: s.holderOf(stood, 2), Storage: store.Disk}})
		time.Sleep(time.Second)
		s.CheckBytes()
	})

	standInScenario(t, "but not a block that repair has put back meanwhile", func(s *standing) {
		b := s.File(stood).Blocks[0]
		s.Must(s.Kill(b.Replicas[0].Node))
		time.Sleep(6 * time.Second)
		s.repair()
		s.supplier.Copy(store.Offer{ID: b.ID, Stamp: b.Stamp, Length: b.Length}, []store.Replica{{Node: s.holderOf(stood, 1), Storage: store.Disk}})
		time.Sleep(time.Millisecond)
		s.CheckReplicas(stood, 1)
	})
}

func TestRepairWithAStandIn(t *testing.T) {
	standInScenario(t, "a read hurries it", func(s *standing) {
		s.Must(s.Stop(s.holderOf(stood, 0)))
		time.Sleep(30 * time.Second)
		s.wantRebuilt(false)
		s.wantServed(stood, 0, s.Files[stood])
		time.Sleep(10 * time.Second)
		s.wantRebuilt(true)
		s.wantOffered(stood)
	})

	standInScenario(t, "a planned stop holds it off for its time, and thinning too", func(s *standing) {
		node := s.holderOf(stood, 0)
		s.Must(s.controls().SetStops(s.t.Context(), controls.Stops{node: time.Now().Add(5 * time.Minute)}))
		time.Sleep(3 * time.Second)
		s.wantOffered(stood, 0)
		s.Write("/data/new", 6)
		s.checkSkipped(s.pass(), "/data/new", "planned a stop")
		s.Must(s.Stop(node))
		s.wantServed(stood, 0, s.Files[stood])
		time.Sleep(4 * time.Minute)
		s.wantRebuilt(false)
		time.Sleep(70 * time.Second)
		s.wantRebuilt(true)
	})

	standInScenario(t, "a planned stop holds off nothing else", func(s *standing) {
		node := s.holderOf(stood, 0)
		s.Must(s.controls().SetStops(s.t.Context(), controls.Stops{node: time.Now().Add(time.Hour)}))
		s.Must(s.Stop(node))
		s.Lose(s.File(stood).Blocks[1])
		time.Sleep(30 * time.Second)
		s.wantRebuilt(true)
	})

	// With three racks, the loss of one leaves no margin.
	threeRacks := []int{4, 4, 4}
	standInScenario(t, "a rack that is soon back is not rebuilt, though its nodes come one by one", func(s *standing) {
		rack := s.NodesInRack("/rack1")
		s.Must(s.Stop(rack...))
		time.Sleep(30 * time.Second)
		for _, node := range rack {
			s.Must(s.Restart(node))
			time.Sleep(5 * time.Second)
		}
		time.Sleep(5 * time.Minute)
		s.wantRebuilt(false)
	}, threeRacks...)

	standInScenario(t, "nor is it if a check saw each node down just before its return", func(s *standing) {
		rack := s.NodesInRack("/rack1")
		s.Must(s.Stop(rack...))
		time.Sleep(21500 * time.Millisecond) // The daemon looks at the nodes half a second after this, and every 2 s.
		for _, node := range rack {
			_, err := s.daemon.ByHand().Fixer().Check(s.t.Context())
			s.Must(errors.Join(err, s.Restart(node)))
			time.Sleep(4 * time.Second)
		}
		time.Sleep(time.Minute)
		s.wantRebuilt(false)
	}, threeRacks...)

	standInScenario(t, "one that stays away is, after its grace", func(s *standing) {
		s.Must(s.Stop(s.NodesInRack("/rack1")...))
		time.Sleep(55 * time.Second)
		s.wantRebuilt(false)
		time.Sleep(15 * time.Second)
		s.wantRebuilt(true)
	}, threeRacks...)

	scenario(t, "with no stand-in, a rack has no grace", func(r *rig) {
		r.policy("code: rs-6-3")
		r.Write(stood, 6)
		r.pass()
		s := &standing{rig: r}
		s.daemon, _ = r.daemon()
		time.Sleep(time.Minute)
		r.Must(r.Stop(r.NodesInRack("/rack1")...))
		time.Sleep(30 * time.Second)
		s.wantRebuilt(true)
	}, threeRacks...)

	scenario(t, "a node's return ends the rebuilding of its blocks", func(r *rig) {
		r.policy("code: rs-3-2")
		r.Write(stood, 300)
		r.pass()
		var begun atomic.Int64
		r.intercept(func(ctx context.Context, c faulty.Call) error {
			if c.Op != "WriteReplica" {
				return nil
			}
			begun.Add(1)
			select {
			case <-time.After(time.Minute):
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		})
		s, node := &standing{rig: r}, r.holderOf(stood, 0)
		s.daemon, _ = r.daemon()
		time.Sleep(time.Minute)
		r.Must(r.Stop(node))
		r.within(5*time.Minute, "a rebuild begins", func() bool { return begun.Load() > 0 })
		r.Must(r.Restart(node))
		time.Sleep(10 * time.Minute)
		s.wantRebuilt(false)
		r.agrees(s.daemon, time.Second, health.Healthy)
	})
}
