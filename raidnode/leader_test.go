package raidnode_test

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// A leader is a daemon in a term of its own.
type leader struct {
	*raidnode.Daemon
	catalog.View
	stop func()
}

func (r *rig) lead() leader {
	term := r.terms.Next()
	d := raidnode.NewLeader(r.node(), term)
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() { _ = d.Run(ctx) })
	stop := func() { cancel(); wg.Wait() }
	r.t.Cleanup(stop)
	// Timers that are due together fire in any order, so the test keeps out of step with the daemon.
	time.Sleep(time.Millisecond / 3)
	return leader{d, catalog.View{Rows: term}, stop}
}

// idleLeader starts a leader, and lets it finish all its rounds.
func (r *rig) idleLeader() leader {
	l := r.lead()
	time.Sleep(3 * time.Minute)
	return l
}

func (r *rig) contents(l leader) ([]catalog.Entry, catalog.Totals) {
	entries, err := l.Entries(0, 1000)
	totals, totalsErr := l.Totals()
	r.Must(errors.Join(err, totalsErr))
	return entries, totals
}

// intercept runs a function before each call that the next Node makes.
func (r *rig) intercept(before func(context.Context, faulty.Call) error) {
	r.via = faulty.Wrap(r.Cluster, faulty.Hooks{Before: before})
}

func TestRebuiltCatalogEqualsTheOld(t *testing.T) {
	scenario(t, "", func(r *rig) {
		r.yaml = "{scan: {interval: 5m}, placement: {interval: 5m}, purge: {delay: 24h}, policies: [{paths: [/data/trial], trial: true, min_age: 0s}, {paths: [/data], min_age: 0s}]}"
		for _, name := range []string{"a", "moved", "deleted", "joined", "trial"} {
			r.Write("/data/"+name, 20)
		}
		l := r.idleLeader()
		r.Must(r.Move("/data/moved", "/elsewhere/moved"))
		r.Must(r.Delete(r.t.Context(), "/data/deleted"))
		r.Must(r.Concat(r.t.Context(), "/data/a", []string{"/data/joined"}))
		r.Must(r.Stop(r.NodesInRack("/rack1")[0]))
		time.Sleep(20 * time.Minute)
		entries, totals := r.contents(l)
		l.stop()
		report := r.fsck()
		if !totals.Complete || totals.FilesByState["raided"] != 2 || totals.FilesByState["trial"] != 1 || totals.FilesByState[health.Unneeded] == 0 ||
			totals.RaidedBytes != report.RaidedBytes || !reflect.DeepEqual(totals.StripesByMargin, report.StripesByMargin) {
			r.t.Errorf("the totals are %+v, and fsck says %+v", totals, report)
		}
		r.terms.Wipe()
		if again, totalsAgain := r.contents(r.idleLeader()); !reflect.DeepEqual(entries, again) || !reflect.DeepEqual(totals, totalsAgain) {
			r.t.Errorf("rebuilt as\n%+v\n%+v\nfrom\n%+v\n%+v", again, totalsAgain, entries, totals)
		}
	})
}

func TestUnreadableParityDoesNotKeepTheCatalogIncomplete(t *testing.T) {
	scenario(t, "", func(r *rig) {
		r.yaml = "{purge: {delay: 0s}, policies: [{paths: [/data], min_age: 0s}]}"
		r.Write("/data/a", 10)
		r.Write("/data/b", 10)
		r.idleLeader().stop()
		hidden, garbage := r.Marker("/data/a").Parity, r.Marker("/data/b").Parity
		r.Must(r.Delete(r.t.Context(), "/data/b"))
		r.terms.Wipe()
		var reachable atomic.Bool
		blocks := map[uint64]bool{}
		for _, b := range r.File(hidden).Blocks {
			blocks[b.ID] = true
		}
		r.intercept(func(_ context.Context, c faulty.Call) error {
			if c.Op == "ReadReplica" && blocks[c.Block.ID] && !reachable.Load() {
				return errors.New("no route to host")
			}
			return nil
		})
		l := r.lead()
		r.within(time.Minute, "the first sweep", func() bool { _, totals := r.contents(l); return totals.Complete })
		// Other work may have catalogued the file first, by its marker alone. It must never just be missing.
		_, totals := r.contents(l)
		listed := len(totals.Unreached) == 1 && totals.Unreached[0].Path == hidden
		catalogued := len(totals.Unreached) == 0 && totals.FilesByState["raided"] == 1
		if !listed && !catalogued {
			r.t.Fatalf("the totals are %+v", totals)
		}
		r.within(10*time.Minute, "the purge", func() bool { _, err := r.Stat(r.t.Context(), garbage); return err != nil })
		reachable.Store(true)
		r.within(10*time.Minute, "reaching it", func() bool { _, totals := r.contents(l); return len(totals.Unreached) == 0 })
	})
}

func TestNewLeaderCarriesOnWithoutRounds(t *testing.T) {
	for name, happen := range map[string]func(r *rig, old leader) (done func() bool){
		"an append while nobody led": func(r *rig, old leader) func() bool {
			old.stop()
			r.Grow("/data/a", 10)
			return r.replicated("/data/a")
		},
		"a repair that was waiting": func(r *rig, old leader) func() bool {
			r.Must(r.Stop(r.File("/data/a").Blocks[0].Replicas[0].Node))
			time.Sleep(119 * time.Second)
			old.stop()
			return r.readable("/data/a")
		},
	} {
		scenario(t, name, func(r *rig) {
			r.policy("min_age: 0s")
			r.Write("/data/a", 20)
			done := happen(r, r.idleLeader())
			if done() {
				r.t.Fatal("there is nothing to carry on with")
			}
			l := r.lead()
			r.within(10*time.Second, "carrying on", done)
			for name, round := range l.Status().Rounds {
				// Only a walk shows which files without parity a silent node hides.
				if !round.Started.IsZero() && (name != "walk" || l.Status().DownNodes == 0) {
					r.t.Errorf("it started a %s", name)
				}
			}
		})
	}
}

func TestNewLeaderFinishesWhatAStalledOneBegan(t *testing.T) {
	if testing.Short() {
		t.Skip("it raids 20 files")
	}
	for _, op := range []string{"Create", "Rename", "SetAttr", "MoveReplica", "SetReplication"} {
		scenario(t, op, func(r *rig) {
			r.yaml = "{raid: {files: 1, claim_timeout: 1h}, policies: [{paths: [/data], min_age: 0s}]}"
			for i := range 4 {
				r.Write(fmt.Sprintf("/data/%d/f", i), 10)
			}
			stalled, wake := make(chan struct{}), make(chan struct{})
			stall := sync.OnceFunc(func() { close(stalled) })
			r.intercept(func(_ context.Context, c faulty.Call) error {
				if c.Op == op && r.is("/data/1/f", parity.Raided)() {
					stall()
				}
				select {
				case <-stalled:
					<-wake
				default:
				}
				return nil
			})
			old := r.lead()
			<-stalled
			time.Sleep(time.Second)
			var listedAgain atomic.Bool
			r.intercept(func(_ context.Context, c faulty.Call) error {
				listedAgain.CompareAndSwap(false, c.Op == "List" && c.Path == "/data/0")
				return nil
			})
			l := r.lead()
			time.Sleep(4 * time.Minute)
			if listedAgain.Load() {
				r.t.Error("the scan started over")
			}
			r.checkParityFiles(4)
			close(wake) // It does not know yet that its term is over.
			time.Sleep(time.Minute)
			old.stop()
			if op == "SetAttr" { // Its late marker has cost the file its saving until the next scan.
				r.Must(l.Reload(r.Config("{purge: {delay: 0s}, %s", r.yaml[1:])))
				time.Sleep(2 * time.Minute)
			}
			for i := range 4 {
				r.CheckRaided(fmt.Sprintf("/data/%d/f", i), "rs")
			}
			entries, _ := r.contents(l)
			jobs, err := l.Jobs(0, 10)
			if len(entries) != 4 || len(entries[2].Generations) != 1 || len(jobs) > 0 || err != nil {
				r.t.Errorf("the catalog has %+v, and the ledger %+v: %v", entries, jobs, err)
			}
		})
	}
}

func TestNothingIsThinnedWithoutAQuorum(t *testing.T) {
	scenario(t, "", func(r *rig) {
		r.policy("min_age: 0s")
		r.Write("/data/a", 10)
		depose := sync.OnceFunc(func() { r.terms.Next() })
		r.intercept(func(_ context.Context, c faulty.Call) error {
			if c.Op == "SetAttr" {
				depose()
			}
			if c.Op == "SetReplication" || c.Op == "Delete" && !strings.Contains(c.Path, "/work/") {
				r.t.Errorf("it called %+v", c)
			}
			return nil
		})
		r.idleLeader()
		if !r.is("/data/a", parity.Raiding)() {
			r.t.Errorf("the marker is %+v", r.Marker("/data/a"))
		}
	})
}

func TestCatalogFindsASilentNodesFilesBeforeASweepCould(t *testing.T) {
	scenario(t, "", func(r *rig) {
		r.yaml = "{repair: {grace: 20s}, policies: [{paths: [/data], min_age: 0s}]}"
		r.Write("/data/a", 10)
		var slow atomic.Bool
		r.intercept(func(ctx context.Context, c faulty.Call) error {
			if slow.Load() && c.Op == "List" && c.Path == parity.Root("/raid").Published() {
				<-ctx.Done()
			}
			return ctx.Err()
		})
		l := r.idleLeader()
		slow.Store(true)
		r.Must(r.Stop(r.File("/data/a").Blocks[0].Replicas[0].Node))
		time.Sleep(15 * time.Second)
		if _, totals := r.contents(l); totals.LostBlocks != 1 || totals.DegradedStripes != 1 || totals.StripesByMargin[3] != 1 {
			r.t.Errorf("while the block is lost, the totals are %+v", totals)
		}
		r.within(15*time.Second, "the repair", r.readable("/data/a"))
		time.Sleep(2 * time.Second)
		if _, totals := r.contents(l); totals.LostBlocks != 0 || totals.StripesByMargin[4] != 1 {
			r.t.Errorf("after the repair, the totals are %+v", totals)
		}
	})
}

func TestCatalogKeepsAFileThatHasLostItsParity(t *testing.T) {
	scenario(t, "", func(r *rig) {
		r.policy("min_age: 0s")
		r.Write("/data/a", 10)
		r.pass()
		r.intercept(func(_ context.Context, c faulty.Call) error {
			if c.Op == "SetReplication" {
				return errors.New("refused")
			}
			return nil
		})
		l := r.idleLeader()
		r.Must(r.Delete(r.t.Context(), r.Marker("/data/a").Parity))
		r.Must(r.Stop(r.File("/data/a").Blocks[0].Replicas[0].Node))
		time.Sleep(time.Minute)
		entries, totals := r.contents(l)
		if totals.UnprotectedFiles != 1 || totals.UnrecoverableFiles != 1 {
			r.t.Errorf("the totals are %+v", totals)
		}
		l.stop()
		r.terms.Wipe()
		if again, _ := r.contents(r.idleLeader()); !reflect.DeepEqual(entries, again) {
			r.t.Errorf("rebuilt as %+v, from %+v", again, entries)
		}
	})
}

func TestCatalogLearnsOfAnotherProcessesWork(t *testing.T) {
	scenario(t, "", func(r *rig) {
		r.policy("min_age: 24h")
		r.Write("/data/a", 10)
		l := r.idleLeader()
		r.raid("rs", "/data/a")
		time.Sleep(time.Minute)
		if entries, _ := r.contents(l); len(entries) != 1 || entries[0].State != "raided" || len(entries[0].Nodes) != 14 {
			r.t.Errorf("the catalog has %+v", entries)
		}
	})
}

func TestRoundsMakeNoCallForAFileThatHasNotChanged(t *testing.T) {
	scenario(t, "", func(r *rig) {
		r.yaml = "{scan: {interval: 5m}, placement: {interval: 5m}, scrub: {period: 80m}, policies: [{paths: [/data], min_age: 0s}]}"
		for _, name := range []string{"a", "b", "c/d"} {
			r.Write("/data/"+name, 10)
		}
		var calls atomic.Int64
		r.intercept(func(_ context.Context, c faulty.Call) error {
			if c.Inode != 0 || c.Block.ID != 0 || c.Op == "Stat" && c.Path != "/" && c.Path != "/data" {
				calls.Add(1)
			}
			return nil
		})
		l := r.idleLeader()
		before := l.Status().Rounds
		calls.Store(0)
		time.Sleep(11 * time.Minute)
		for name, round := range l.Status().Rounds {
			if round.Completed == before[name].Completed && name != "copies" || calls.Load() > 0 { // That one is daily.
				r.t.Errorf("%d calls about files, and %d %s rounds", calls.Load(), round.Completed-before[name].Completed, name)
			}
		}

		// Nothing announces a move.
		blocks := r.File("/data/b").Blocks
		r.Must(r.MoveReplica(r.t.Context(), blocks[0], store.Move{From: blocks[0].Replicas[0].Node, Via: blocks[0].Replicas[0].Node, To: blocks[1].Replicas[0]}))
		time.Sleep(10 * time.Second)
		if r.spread("/data/b")() {
			r.t.Fatal("the move did no harm")
		}
		r.within(7*time.Minute, "mending the spread", r.spread("/data/b"))
	})
}

func TestAQuickCheckFindsWhatAFullOneDoes(t *testing.T) {
	scenario(t, "", func(r *rig) {
		r.policy("min_age: 0s")
		for _, path := range []string{"/data/a", "/data/b", "/other/whole"} {
			r.Write(path, 3)
		}
		r.WriteWith("/other/thin", 1, local.PutOptions{Replication: 1})
		var listed atomic.Bool
		r.intercept(func(_ context.Context, c faulty.Call) error {
			listed.CompareAndSwap(false, c.Op == "List" && c.Path == "/other")
			return nil
		})
		l := r.idleLeader()
		r.Must(r.controls().Pause(r.t.Context(), controls.Repair))
		r.Must(r.Kill(r.File("/other/thin").Blocks[0].Replicas[0].Node))
		r.Must(r.Stop(r.File("/data/a").Blocks[0].Replicas[0].Node))
		time.Sleep(time.Minute)
		listed.Store(false)
		quick, err := l.ByHand().CheckDamage(r.t.Context())
		r.Must(err)
		if listed.Load() {
			r.t.Error("it walked the namespace")
		}
		if got, want := damageIn(quick), damageIn(r.fsck()); !slices.Equal(got, want) || len(want) < 2 {
			r.t.Errorf("got %q, want %q", got, want)
		}
	})
}

// listsOldPath names a snapshot's damaged file as the NameNode does: by the path that it once had.
type listsOldPath struct{ store.Cluster }

func (listsOldPath) CorruptFiles(context.Context, int) ([]string, error) {
	return []string{"/data/a"}, nil
}

func TestAQuickCheckSeesASnapshotsLoss(t *testing.T) {
	scenario(t, "", func(r *rig) {
		r.policy("min_age: 24h")
		r.WriteWith("/data/a", 1, local.PutOptions{Replication: 1})
		holder := r.File("/data/a").Blocks[0].Replicas[0].Node
		r.Must(r.TakeSnapshot("/data", "s"))
		r.Must(r.Delete(r.t.Context(), "/data/a"))
		r.Must(r.Kill(holder))
		r.Write("/data/a", 1)
		r.via = listsOldPath{r.Cluster}
		report, err := r.idleLeader().ByHand().CheckDamage(r.t.Context())
		if err != nil || len(report.Unrecoverable) != 1 {
			r.t.Errorf("got %+v, %v", report, err)
		}
	})
}

func TestCatalogCountsTheMovesThatWouldMendASpread(t *testing.T) {
	scenario(t, "", func(r *rig) {
		r.Write("/data/a", 10)
		r.pass()
		r.Must(r.controls().Pause(r.t.Context(), controls.Moves))
		blocks := r.File("/data/a").Blocks
		r.Must(r.MoveReplica(r.t.Context(), blocks[0], store.Move{From: blocks[0].Replicas[0].Node, Via: blocks[0].Replicas[0].Node, To: blocks[1].Replicas[0]}))
		time.Sleep(10 * time.Second)
		if _, totals := r.contents(r.idleLeader()); totals.MisplacedStripes != 1 || totals.MisplacedBlocks != 1 || len(r.fsck().Misplaced) != 1 {
			r.t.Errorf("the totals are %+v, and fsck says %+v", totals, r.fsck().Misplaced)
		}
	})
}
