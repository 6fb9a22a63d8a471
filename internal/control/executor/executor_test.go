package executor_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/executor"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

var files = []string{"/data/a", "/data/b", "/data/c"}

type rig struct {
	*fake
	t   *testing.T
	cfg *config.Config
	// moved counts the streams that the RaidNode itself has written, or has read from data blocks.
	moved atomic.Int64
}

func scenario(t *testing.T, name, yaml string, body func(*rig)) {
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			w := world.New(t, 1)
			r := &rig{fake: &fake{World: w, apps: map[string]*app{}, permits: map[uint64]bool{}}, t: t}
			r.cfg = w.Config("{%s, policies: [{paths: [/data], min_age: 0s}]}", yaml)
			for _, path := range files {
				w.Write(path, 25)
			}
			defer r.maps.Wait()
			body(r)
		})
	})
}

func (r *rig) node(ctx context.Context, ledger *catalog.Catalog) (*raidnode.Node, *executor.Choice) {
	data := map[uint64]bool{}
	for _, path := range files {
		for _, b := range r.File(path).Blocks {
			data[b.ID] = true
		}
	}
	watched := faulty.Wrap(r.Cluster, faulty.Hooks{Before: func(_ context.Context, c faulty.Call) error {
		if c.Op == "Create" || c.Op == "WriteReplica" || c.Op == "ReadReplica" && data[c.Block.ID] {
			r.moved.Add(1)
		}
		return nil
	}})
	o := executor.Options{Scheduler: r, Cluster: r, Config: r.cfg.YARN, Log: slog.New(slog.DiscardHandler), Ledger: ledger}
	if r.cfg.Executor == config.ExecutorAuto {
		o.MinBytes = r.cfg.YARN.MinBytes
	}
	y := executor.NewYARN(o)
	y.Start(ctx)
	e, n := executor.NewChoice(y), raidnode.New(watched, r.cfg, raidnode.Options{})
	r.t.Cleanup(e.Close)
	n.UseExecutor(e)
	return n, e
}

// raid returns the reasons of the files that failed.
func (r *rig) raid(n *raidnode.Node) (failures []string) {
	r.Must(n.Raid(r.t.Context(), []string{"/data"}, "", func(o raidnode.Outcome) {
		if o.Result != raidnode.Raided {
			failures = append(failures, o.Reason)
		}
	}))
	return failures
}

func (r *rig) repair(n *raidnode.Node) {
	r.t.Helper()
	r.Must(r.Kill(r.NodesInRack("/rack1")...))
	m, err := n.Repair(r.t.Context(), nil, func(raidnode.Outcome) {})
	if err != nil || m.BlocksRepaired == 0 && !r.twice || len(m.Degraded)+len(m.Unrecoverable) > 0 {
		r.t.Fatalf("the repair gave %+v, %v", m, err)
	}
	for _, path := range files {
		if got, err := r.ReadFile(path); err != nil || !bytes.Equal(got, r.Files[path]) {
			r.t.Errorf("%s does not read back: %v", path, err)
		}
	}
}

func (r *rig) checkRaidedOnce() {
	r.t.Helper()
	time.Sleep(2 * time.Minute)
	for _, path := range files {
		r.CheckRaided(path, "rs")
		if r.Marker(path).Generation != 1 {
			r.t.Errorf("%s has generation %d", path, r.Marker(path).Generation)
		}
	}
	for f, err := range r.List(r.t.Context(), "/raid/yarn", "") {
		if err == nil {
			r.t.Errorf("%s is left", f.Path)
		}
	}
}

func TestAMapMeetsAVanishedReplica(t *testing.T) {
	scenario(t, "scrub", "executor: yarn", func(r *rig) {
		n, _ := r.node(r.t.Context(), nil)
		if failures := r.raid(n); len(failures) > 0 {
			r.t.Fatal(failures)
		}
		gone := r.File("/data/a").Blocks[3]
		r.Must(r.Vanish(gone, gone.Replicas[0].Node))
		found, err := n.Fixer().Scrub(r.t.Context(), blockfixer.ScrubOptions{})
		if err != nil || len(found.BadReplicas) != 1 || len(found.Degraded) != 1 || r.moved.Load() > 0 {
			r.t.Errorf("the scrub gave %+v, %v, and the RaidNode moved %d streams", found, err, r.moved.Load())
		}
	})
}

// A map would refuse the family, which only the program knows.
func TestAProgramsOwnCodeStaysAtHome(t *testing.T) {
	scenario(t, "raid and repair", "executor: yarn", func(r *rig) {
		own, err := codes.NewCatalog(codes.Family{
			Standard: codes.Spec{Family: "pq", Data: 4, Parity: 2},
			New: func(spec codes.Spec) (codes.Code, error) {
				return codes.FromMatrix(spec, [][]byte{{1, 1, 1, 1}, {1, 2, 4, 8}})
			},
		})
		r.Must(err)
		r.cfg, err = config.ParseWith(own, "c", []byte("{executor: yarn, policies: [{paths: [/data], code: pq}]}"))
		r.Must(err)
		n, _ := r.node(r.t.Context(), nil)
		if failures := r.raid(n); len(failures) > 0 {
			r.t.Fatal(failures)
		}
		r.repair(n)
		if len(r.specs) > 0 {
			r.t.Errorf("%d jobs were submitted", len(r.specs))
		}
	})
}

func TestYARNDoesAllTheWork(t *testing.T) {
	for name, twice := range map[string]bool{"once": false, "each map twice": true} {
		scenario(t, name, "executor: yarn, yarn: {task_bytes: 400KiB}", func(r *rig) {
			r.twice = twice
			n, e := r.node(r.t.Context(), nil)
			if failures := r.raid(n); len(failures) > 0 {
				r.t.Fatal(failures)
			}
			r.checkRaidedOnce()
			if maps := r.specs[0].Maps; !strings.Contains(r.specs[0].Name, "9 stripes") || len(maps) < 3 || len(maps) > 5 || len(maps[0].Hosts) != 3 {
				r.t.Errorf("the first job is %q, with %d maps, and asks for %v", r.specs[0].Name, len(maps), maps[0].Hosts)
			}
			for block, write := range r.permits {
				if write {
					r.t.Errorf("block %d may be written, though nothing is lost", block)
				}
			}
			if r.moved.Load() != 0 {
				r.t.Errorf("the RaidNode moved %d streams itself", r.moved.Load())
			}
			rotten := r.File("/data/a").Blocks[3]
			r.Must(r.FlipBit(rotten, rotten.Replicas[0].Node, 0))
			if found, err := n.Fixer().Scrub(r.t.Context(), blockfixer.ScrubOptions{}); err != nil || len(found.BadReplicas) != 1 {
				r.t.Errorf("the scrub gave %+v, %v", found, err)
			}
			_, err := n.Repair(r.t.Context(), nil, func(raidnode.Outcome) {})
			r.Must(err)
			r.moved.Store(0) // It has read the rotten replica, to be sure.
			r.repair(n)
			if r.moved.Load() != 0 || e.Status().Failed != 0 {
				r.t.Errorf("the RaidNode moved %d streams itself; the status is %+v", r.moved.Load(), e.Status())
			}
		})
	}
}

func TestRepairsRunLocallyWithoutYARN(t *testing.T) {
	for name, fault := range map[string]func(*rig) *atomic.Bool{
		"down": func(r *rig) *atomic.Bool { return &r.down }, "full": func(r *rig) *atomic.Bool { return &r.full },
		"crashing": func(r *rig) *atomic.Bool { return &r.crash },
	} {
		scenario(t, name, "executor: yarn", func(r *rig) {
			n, e := r.node(r.t.Context(), nil)
			r.raid(n)
			fault(r).Store(true)
			began := time.Now()
			r.repair(n)
			if r.moved.Load() == 0 || time.Since(began) > 3*time.Minute || e.Status().Failed == 0 {
				r.t.Errorf("after %v the status is %+v", time.Since(began), e.Status())
			}
		})
	}
}

func TestYARNFailuresReachTheOperator(t *testing.T) {
	for want, fault := range map[string]func(*rig){
		"exit code 137": func(r *rig) { r.crash.Store(true) },
		"in application_1: writing parity: disk on fire": func(r *rig) {
			r.before = func(_ context.Context, c faulty.Call) error {
				if c.Op == "Create" {
					return fmt.Errorf("disk on fire: %w", store.ErrQuota)
				}
				return nil
			}
		},
	} {
		scenario(t, want, "executor: yarn", func(r *rig) {
			fault(r)
			n, e := r.node(r.t.Context(), nil)
			failures := r.raid(n)
			if len(failures) != len(files) || !strings.Contains(failures[0], want) || e.Status().Jobs[0].Error == "" || r.File(files[0]).Replication != 3 {
				r.t.Errorf("the failures are %q, and the status %+v", failures, e.Status())
			}
		})
	}
}

func TestAutoSendsOnlyBulkToYARN(t *testing.T) {
	for limit, wantJobs := range map[string]bool{"100MiB": false, "200KiB": true} {
		scenario(t, limit, "executor: auto, yarn: {min_bytes: "+limit+"}", func(r *rig) {
			n, e := r.node(r.t.Context(), nil)
			r.raid(n)
			r.checkRaidedOnce()
			if e.Status().Submitted > 0 != wantJobs || r.moved.Load() == 0 {
				r.t.Errorf("%d streams were moved here; the status is %+v", r.moved.Load(), e.Status())
			}
		})
	}
}

func TestANewLeaderAdoptsYARNJobs(t *testing.T) {
	scenario(t, "", "executor: yarn, scrub: {period: 0}", func(r *rig) {
		var terms world.Terms
		lead := func() (*executor.Choice, func()) {
			ctx, cancel := context.WithCancel(r.t.Context())
			term := terms.Next()
			n, e := r.node(ctx, catalog.New(term))
			var daemon sync.WaitGroup
			daemon.Go(func() { _ = raidnode.NewLeader(n, term).Run(ctx) })
			return e, func() { cancel(); daemon.Wait(); e.Close() }
		}
		old, stop := lead()
		for old.Status().Submitted == 0 {
			time.Sleep(time.Second)
		}
		stop()
		e, stop := lead()
		defer stop()
		time.Sleep(3 * time.Minute)
		encodes := 0
		for _, spec := range r.specs {
			encodes += strings.Count(spec.Name, "encode")
		}
		r.checkRaidedOnce()
		if e.Status().Adopted != 1 || encodes != 1 {
			r.t.Errorf("%d jobs encoded; the status is %+v", encodes, e.Status())
		}
	})
}

func TestAYARNMapMayOutliveItsJob(t *testing.T) {
	scenario(t, "", "executor: yarn", func(r *rig) {
		n, e := r.node(r.t.Context(), nil)
		ctx, cancel := context.WithTimeout(r.t.Context(), startUp)
		defer cancel()
		if err := n.Raid(ctx, []string{"/data"}, "", func(raidnode.Outcome) {}); !errors.Is(err, context.DeadlineExceeded) {
			r.t.Fatal(err)
		}
		r.raid(n)
		r.checkRaidedOnce()
		if e.Status().Jobs[0].State != executor.Cancelled {
			r.t.Errorf("the status is %+v", e.Status())
		}
	})
}

func TestRepairsComeHomeWhenYARNMapsCannotDoThem(t *testing.T) {
	scenario(t, "", "executor: yarn", func(r *rig) {
		n, _ := r.node(r.t.Context(), nil)
		r.raid(n)
		r.before = func(context.Context, faulty.Call) error { return errors.New("no route to host") }
		r.repair(n)
	})
}

func TestASlowYARNJobIsNotKilled(t *testing.T) {
	scenario(t, "", "executor: yarn, yarn: {bandwidth: 250, jobs: 1}", func(r *rig) {
		files := files[:1]
		n, e := r.node(r.t.Context(), nil)
		began := time.Now()
		r.Must(n.Raid(r.t.Context(), files, "", func(raidnode.Outcome) {}))
		r.CheckRaided(files[0], "rs")
		if e.Status().Failed > 0 || time.Since(began) < 20*time.Minute {
			r.t.Errorf("after %v the status is %+v", time.Since(began), e.Status())
		}
	})
}

// The map's host garbles what it reads, after the checksums have been checked.
func TestAFaultyYARNHostIsNotBelieved(t *testing.T) {
	garble := func(_ context.Context, _ faulty.Call, _ int64, p []byte) error {
		for i := range p {
			p[i]++
		}
		return nil
	}
	scenario(t, "encoding", "executor: yarn", func(r *rig) {
		n, e := r.node(r.t.Context(), nil)
		e.SampleAll()
		r.read = garble
		if failures := r.raid(n); len(failures) != len(files) || !strings.Contains(failures[0], "wrong parity") || r.Marker(files[0]) != nil {
			r.t.Errorf("the failures are %q", failures)
		}
	})
	scenario(t, "scrubbing", "executor: yarn", func(r *rig) {
		n, e := r.node(r.t.Context(), nil)
		e.SampleAll()
		r.raid(n)
		r.read = garble
		if found, err := n.Fixer().Scrub(r.t.Context(), blockfixer.ScrubOptions{}); err != nil || len(found.BadReplicas) > 0 || found.RaidedFiles != len(files) {
			r.t.Errorf("the scrub gave %+v, %v", found, err)
		}
	})
}

func FuzzYARNMapInput(f *testing.F) {
	f.Add(`{"version":2,"tasks":[{"key":"a"},{"key":"b","verify":{"code":{"family":"rs","data":1,"parity":1},"members":[{},{}],"replicas":[{"Member":1}]}}]}`)
	f.Add(`{"version":2,"tasks":[{"encode":{"template":{"code":{"family":"xor","data":2,"parity":1}},"Data":[{}],"Paths":[""],"Targets":[[]]}}]}`)
	f.Add(`{"version":3}`)
	f.Fuzz(func(t *testing.T, input string) {
		cluster := faulty.Wrap(nil, faulty.Hooks{Before: func(context.Context, faulty.Call) error { return io.ErrClosedPipe }})
		var out bytes.Buffer
		if err := executor.RunMap(t.Context(), cluster, []byte(input), &out, func(int64) {}); err == nil && strings.Contains(out.String(), `"written"`) {
			t.Errorf("it wrote with no cluster: %s", out.String())
		}
	})
}

// So it is for every file that a leader was placing when it died.
func TestYARNReadsTheSurvivorsOfAFileThatIsEncodedAlready(t *testing.T) {
	scenario(t, "", "executor: yarn", func(r *rig) {
		r.raid(raidnode.New(faulty.Wrap(r.Cluster, faulty.Hooks{Before: func(_ context.Context, c faulty.Call) error {
			if c.Op == "SetReplication" {
				return io.ErrClosedPipe
			}
			return nil
		}}), r.cfg, raidnode.Options{}))
		n, e := r.node(r.t.Context(), nil)
		r.raid(n)
		r.checkRaidedOnce()
		if r.moved.Load() != 0 || e.Status().Bytes == 0 {
			r.t.Errorf("the RaidNode moved %d streams itself; the status is %+v", r.moved.Load(), e.Status())
		}
	})
}
