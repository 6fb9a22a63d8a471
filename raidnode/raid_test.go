package raidnode_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

func TestRaidLeavesTheFileAsItWas(t *testing.T) {
	ratios := map[string]float64{"xor": 2.2, "rs": 1.4, "qcfmsr": 2.0, "lrc": 1.6, "clay": 1.4, "tornado": 2.0, "turbo": 2.0}
	eachCode(t, func(r *rig, code string) {
		r.WriteWith("/data/full", 20*world.BlockSize*4, local.PutOptions{From: "node000", BlockSize: world.BlockSize * 4})
		r.Write("/data/odd", 38)
		before := r.File("/data/odd")
		full := r.pass().of("/data/full")
		after := r.File("/data/odd")
		if after.Inode != before.Inode || after.Modified != before.Modified || after.Accessed != before.Accessed ||
			parity.Fingerprint(after.Blocks) != parity.Fingerprint(before.Blocks) {
			r.t.Errorf("the file was %+v, and is %+v", before, after)
		}
		if got := float64(full.BytesAfter) / float64(len(r.Files["/data/full"])); got < ratios[code] || got > ratios[code]+0.06 {
			r.t.Errorf("full stripes take %.3fx, want %.1fx and manifests", got, ratios[code])
		}
		r.CheckRaided("/data/full", code)
		r.CheckRaided("/data/odd", code)
		r.checkHealthy()
		r.via = faulty.Wrap(r.Cluster, faulty.Hooks{Before: func(_ context.Context, c faulty.Call) error {
			if c.Mutates || c.Op == "ReadReplica" {
				r.t.Errorf("a second pass called %s", c.Op)
			}
			return nil
		}})
		r.pass()
	})
}

func TestSkips(t *testing.T) {
	scenario(t, "each has its reason", func(r *rig) {
		size := 12 * world.BlockSize
		r.WriteWith("/data/young", size, local.PutOptions{Modified: time.Now()})
		r.WriteWith("/data/open", size, local.PutOptions{LeaveOpen: true})
		r.WriteWith("/data/striped", size, local.PutOptions{Striped: true})
		r.WriteWith("/data/single", size, local.PutOptions{Replication: 1})
		r.WriteWith("/data/empty", 0, local.PutOptions{})
		r.Write("/data/small", 2)
		r.Write("/data/.Trash/Current/a", 12)
		r.Write("/data/secret", 12)
		r.Must(r.SetAttr(r.t.Context(), r.File("/data/secret").Inode, "security.hdfs.unreadable.by.superuser", []byte{}))
		o := r.pass()
		for path, reason := range map[string]string{
			"young": "min_age", "open": "open", "striped": "own erasure coding", "single": "not shrink", "empty": "empty",
			"small": "min_blocks", ".Trash/Current/a": "trash", "secret": "forbids",
		} {
			r.checkSkipped(o, "/data/"+path, reason)
		}
		r.checkParityFiles(0)
		r.raid("", "/data")
		r.CheckRaided("/data/young", "rs")
		r.checkParityFiles(1)
	})
	scenario(t, "a snapshot from before a truncate", func(r *rig) {
		r.Write("/data/a", 20)
		r.pass()
		r.Must(r.TakeSnapshot("/data", "monday"))
		r.Cut("/data/a", 15*world.BlockSize)
		r.pass()
		time.Sleep(48 * time.Hour)
		r.checkSkipped(r.pass(), "/data/a", "rely on its replicas")
		r.Must(r.ExpireSnapshot("/data", "monday"))
		r.pass()
		r.CheckRaided("/data/a", "rs")
	})
}

func TestSmallClusters(t *testing.T) {
	refused := func(advice string) func(*rig) {
		return func(r *rig) {
			r.Write("/data/a", 12)
			r.checkSkipped(r.pass(), "/data/a", advice)
			r.CheckReplicas("/data/a", 3)
			r.checkParityFiles(0)
		}
	}
	works := func(policy string) func(*rig) {
		return func(r *rig) {
			r.policy(policy)
			r.Write("/data/a", 23)
			r.pass()
			r.CheckRaided("/data/a", "rs")
			r.Must(r.Destroy(r.File("/data/a").Blocks[0].Replicas[0].Node))
			r.pass()
			r.checkHealthy()
		}
	}
	scenario(t, "13 nodes", refused("14"), 4, 3, 3, 3)
	scenario(t, "3 racks", refused("tolerate: node"), 6, 6, 6)
	scenario(t, "3 racks, tolerating nodes", works("tolerate: node"), 6, 6, 6)
	scenario(t, "one rack of 14", works("code: rs"), 14)
	scenario(t, "exactly 14 in 4 racks", works("code: rs"), 4, 4, 3, 3)
}

func TestPolicies(t *testing.T) {
	scenario(t, "a trial, and then in earnest", func(r *rig) {
		r.policy("trial: true")
		r.Write("/data/a", 12)
		before := r.File("/data/a")
		if got := r.pass().of("/data/a"); got.Result != raidnode.Trial {
			r.t.Fatalf("got %+v", got)
		}
		r.pass()
		r.checkParityFiles(1)
		if after := r.File("/data/a"); !slices.Equal(world.Holders(after.Blocks...), world.Holders(before.Blocks...)) || after.Replication != 3 {
			r.t.Fatal("a trial moved replicas")
		}
		r.policy("trial: false")
		r.pass()
		r.CheckRaided("/data/a", "rs")
		if m := r.Marker("/data/a"); m.Generation != 1 {
			r.t.Errorf("it was encoded %d times", m.Generation)
		}
	})
	scenario(t, "replication of data and parity", func(r *rig) {
		r.Write("/data/a", 20)
		for _, want := range [][2]int{{2, 1}, {1, 2}, {2, 2}, {1, 1}} {
			r.policy(fmt.Sprintf("replication: %d, parity_replication: %d", want[0], want[1]))
			r.pass()
			r.CheckRaided("/data/a", "rs")
			r.CheckReplicas("/data/a", want[0])
			r.CheckReplicas(r.Marker("/data/a").Parity, want[1])
		}
		r.checkHealthy()
	})
	scenario(t, "globs, recursion and excludes", func(r *rig) {
		r.yaml = `policies: [{paths: ["/w/*/events"], exclude: ["*.tmp"]}, {paths: [/flat, /absent], recursive: false, code: xor}]`
		raided := map[string]bool{"/w/a/events/x": true, "/w/b/events/y/z": true, "/w/a/events/x.tmp": false, "/w/a/x": false, "/flat/x": true, "/flat/y/z": false}
		for path := range raided {
			r.Write(path, 10)
		}
		r.pass()
		for path, want := range raided {
			if got := r.Marker(path).Active(); got != want {
				r.t.Errorf("%s raided: %v, want %v", path, got, want)
			}
		}
	})
	scenario(t, "a dry run", func(r *rig) {
		r.Write("/data/a", 12)
		var o outcomes
		watched := faulty.Wrap(r.Cluster, faulty.Hooks{Before: func(_ context.Context, c faulty.Call) error {
			if c.Mutates {
				r.t.Errorf("a dry run called %s", c.Op)
			}
			return nil
		}})
		dry := raidnode.New(watched, r.Config(""), raidnode.Options{DryRun: true})
		_, err := dry.Pass(r.t.Context(), o.add)
		foretold, done := r.noFailures(o, err).of("/data/a"), r.pass().of("/data/a")
		if off := float64(foretold.BytesAfter) / float64(done.BytesAfter); foretold.Result != raidnode.Raided || off < 0.97 || off > 1.03 {
			r.t.Errorf("foretold %+v, and got %+v", foretold, done)
		}
		r.Must(dry.Unraid(r.t.Context(), []string{"/data"}, o.add))
		r.Lose(r.File("/data/a").Blocks[0])
		if m, err := dry.Pass(r.t.Context(), o.add); err != nil || len(m.Blocks) != 1 || m.BlocksRepaired != 0 {
			r.t.Errorf("got %+v, %v", m, err)
		}
	})
}

func TestUnraid(t *testing.T) {
	eachCode(t, func(r *rig, code string) {
		r.WriteWith("/data/a", 20*world.BlockSize, local.PutOptions{Replication: 4})
		r.pass()
		r.Lose(r.File("/data/a").Blocks[1])
		if got := r.unraid("/data").of("/data/a"); got.Result != raidnode.Unraided || got.Reason != "" {
			r.t.Fatalf("got %+v", got)
		}
		r.checkParityFiles(0)
		r.checkSkipped(r.pass(), "/data/a", "unraided")
		r.CheckReplicas("/data/a", 4)
		r.raid("", "/data/a")
		r.CheckRaided("/data/a", code)
		r.checkHealthy()
	})
	scenario(t, "a full quota", func(r *rig) {
		r.Write("/data/a", 12)
		r.pass()
		r.Must(r.SetQuota("/data", 13*world.BlockSize))
		if got := r.unraid("/data/a").of("/data/a"); got.Result != raidnode.Failed || !strings.Contains(got.Reason, "quota") {
			r.t.Fatalf("got %+v", got)
		}
		r.pass()
		r.CheckRaided("/data/a", "rs")
	})
}

func TestBadReplicasBeforeEncoding(t *testing.T) {
	eachCode(t, func(r *rig, code string) {
		// Whichever replica is read, moved or kept, some block has it rotten.
		r.Write("/data/a", 30)
		for i, b := range r.File("/data/a").Blocks {
			if i%10 < 3 && (code != "xor" || i%10 == i/10) {
				r.Must(r.FlipBit(b, b.Replicas[(i+i/10)%3].Node, 77))
			}
		}
		r.pass()
		r.CheckRaided("/data/a", code)
		for _, b := range r.File("/data/a").Blocks {
			for _, replica := range b.Replicas {
				_, err := r.Replica(b, replica.Node, b.Length)
				r.Must(err)
			}
		}
		r.checkHealthy()
	})
	for i := range 3 {
		scenario(t, "replicas that differ and agree with their checksums", func(r *rig) {
			r.Write("/data/a", 12)
			b := r.File("/data/a").Blocks[4]
			r.Must(r.Alter(b, b.Replicas[i].Node, 5))
			o, _, err := r.tryPass()
			if got := o.of("/data/a"); err != nil || got.Result != raidnode.Failed || !strings.Contains(got.Reason, b.String()) {
				r.t.Fatalf("got %+v, %v", got, err)
			}
			r.CheckReplicas("/data/a", 3)
			r.checkParityFiles(0)
		})
	}
}

func TestTwoProcessesAtOnce(t *testing.T) {
	eachCode(t, func(r *rig, code string) {
		r.Write("/data/a", 20)
		var wg sync.WaitGroup
		for range 3 {
			wg.Go(func() { r.pass() })
		}
		wg.Wait()
		r.CheckRaided("/data/a", code)
		r.checkParityFiles(1)
		r.checkHealthy()
	})
}

func TestMovesWaitToSettle(t *testing.T) {
	eachCode(t, func(r *rig, _ string) {
		r.Write("/data/a", 10)
		nodes, err := r.Nodes(t.Context())
		r.Must(err)
		var mu sync.Mutex
		moved := map[string]time.Time{} // By block and target.
		r.via = faulty.Wrap(r.Cluster, faulty.Hooks{After: func(_ context.Context, c faulty.Call) error {
			mu.Lock()
			defer mu.Unlock()
			if c.Op == "MoveReplica" {
				moved[fmt.Sprint(c.Block.ID, c.Node)] = time.Now()
			}
			if c.Op != "MoveReplica" && c.Op != "SetReplication" || r.File("/data/a").Replication != 1 {
				return nil
			}
			code, stripes := r.Stripes("/data/a")
			var young []int
			for i, b := range stripes[0] {
				fresh := func(n store.Node) bool {
					age := time.Since(moved[fmt.Sprint(b.ID, n.ID)])
					return age < 35*time.Second && (b.On(n.ID) || age < 2*time.Second) // It takes a moment to be listed.
				}
				if slices.ContainsFunc(nodes, fresh) {
					young = append(young, i)
				}
			}
			if lost := codes.SetOf(young...); code.Recoverable(lost, 0) != lost {
				r.t.Errorf("a power cut after %s could lose members %v", c.Op, young)
			}
			return nil
		}})
		r.pass()
		if len(moved) == 0 {
			r.t.Error("nothing was moved")
		}
	})
}

func TestExposureIsBounded(t *testing.T) {
	scenario(t, "by bytes", func(r *rig) {
		r.yaml = "placement: {max_exposed_bytes: 1}"
		paths := []string{"/data/a", "/data/b", "/data/c"}
		for _, path := range paths {
			r.Write(path, 10)
		}
		r.via = faulty.Wrap(r.Cluster, faulty.Hooks{After: func(_ context.Context, c faulty.Call) error {
			exposed := slices.DeleteFunc(slices.Clone(paths), func(p string) bool {
				return r.File(p).Replication == 3 || len(r.File(p).Blocks[0].Replicas) < 3
			})
			if c.Op == "SetReplication" && len(exposed) != 1 {
				r.t.Errorf("exposed at once: %v", exposed)
			}
			return nil
		}})
		r.pass()
	})
	scenario(t, "by time", func(r *rig) {
		r.Write("/data/a", 20)
		r.via = faulty.Wrap(r.Cluster, faulty.Hooks{Before: func(ctx context.Context, c faulty.Call) error {
			if c.Op == "MoveReplica" && r.File("/data/a").Replication == 1 {
				<-ctx.Done()
			}
			return ctx.Err()
		}})
		o, _, err := r.tryPass()
		if got := o.of("/data/a"); err != nil || got.Result != raidnode.Failed || !strings.Contains(got.Reason, "placement.timeout") {
			r.t.Fatalf("got %+v, %v", got, err)
		}
		r.CheckReplicas("/data/a", 1) // It keeps the promise even so.
		r.via = r.Cluster
		r.pass()
		r.CheckRaided("/data/a", "rs")
	})
}

func TestAWriteJustBeforeTheDrop(t *testing.T) {
	scenario(t, "append", func(r *rig) {
		r.Write("/data/a", 12)
		var once sync.Once
		r.via = faulty.Wrap(r.Cluster, faulty.Hooks{Before: func(_ context.Context, c faulty.Call) error {
			if c.Op == "SetReplication" {
				once.Do(func() { r.Grow("/data/a", 2*world.BlockSize) })
			}
			return nil
		}})
		r.pass()
		r.CheckReplicas("/data/a", 3)
		r.checkHealthy()
	})
}

func TestANodeThatRefusesBlocks(t *testing.T) {
	scenario(t, "is avoided", func(r *rig) {
		r.Write("/data/a", 40)
		r.via = faulty.Wrap(r.Cluster, faulty.Hooks{Before: func(_ context.Context, c faulty.Call) error {
			if (c.Op == "MoveReplica" || c.Op == "Write") && (c.Node == "node009" || c.Node == "node014") {
				return store.ErrChecksum
			}
			return nil
		}})
		r.pass()
		r.CheckRaided("/data/a", "rs")
		r.checkHealthy()
	})
}

func TestParitySpansRacks(t *testing.T) {
	scenario(t, "", func(r *rig) {
		r.policy("min_age: 0s")
		r.Write("/data/a", 140)
		r.pass()
		d, err := r.node().Describe(r.t.Context(), "/data/a")
		r.Must(err)
		for _, stripe := range d.Stripes {
			racks := map[string]bool{}
			for _, m := range stripe.Members[10:] {
				racks[m.Replicas[0].Rack] = true
			}
			if len(racks) < 2 {
				r.t.Errorf("the parity of stripe %d is in %v", stripe.Index, racks)
			}
		}
	}, 4, 4, 4, 4, 4, 4)
}
