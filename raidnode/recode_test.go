package raidnode_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/internal/testing/temporary"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
)

func TestRecodingRewritesOnlyTheParity(t *testing.T) {
	t.Parallel()
	for _, from := range codes.BuiltinIDs() {
		for _, to := range codes.BuiltinIDs() {
			if from == to || testing.Short() && from != "rs" && (from != "xor" || to != "rs") {
				continue
			}
			scenario(t, from+" to "+to, func(r *rig) {
				r.policy("accept_weaker: true, code: " + from)
				r.Write("/data/a", 20)
				r.pass()
				old := r.Marker("/data/a")
				r.via = faulty.Wrap(r.Cluster, faulty.Hooks{After: func(_ context.Context, c faulty.Call) error {
					m := r.Marker("/data/a")
					if c.Op == "Delete" && c.Path == old.Parity && (m.State != parity.Raided || m.Terms.CodeID != to) {
						r.t.Errorf("the old parity went while the marker was %+v", m)
					}
					if c.Op == "WriteReplica" || r.File("/data/a").Replication > max(old.Terms.Replication, m.Terms.Replication) {
						r.t.Errorf("data was copied by %s", c.Op)
					}
					return nil
				}})
				r.policy("accept_weaker: true, code: " + to)
				r.pass()
				r.CheckRaided("/data/a", to)
				r.checkParityFiles(1)
				r.via = r.Cluster
				r.Lose(r.File("/data/a").Blocks[7])
				r.repair()
				r.checkHealthy()
				r.unraid("/data/a")
				r.CheckReplicas("/data/a", 3)
			})
		}
	}
}

func TestOldParityServesUntilTheNewIsPlaced(t *testing.T) {
	scenario(t, "killed after the new is published", func(r *rig) {
		r.policy("code: qcfmsr")
		r.Write("/data/a", 10)
		r.pass()
		r.policy("code: rs")
		r.via = faulty.Wrap(r.Cluster, faulty.Hooks{Before: func(context.Context, faulty.Call) error {
			if r.Marker("/data/a").Generation == 2 {
				return errKilled
			}
			return nil
		}})
		_, _, _ = r.tryPass()
		r.via = r.Cluster
		r.Must(r.node().Purge(r.t.Context(), new(outcomes).add))
		r.checkParityFiles(2)
		r.Lose(r.File("/data/a").Blocks[:5]...) // More than rs bears.
		r.pass()
		r.CheckRaided("/data/a", "rs")
		r.checkParityFiles(1)
		r.checkHealthy()
	})
}

func TestOldParityStaysWhileItMayBeAllThatSurvivesALoss(t *testing.T) {
	scenario(t, "the Balancer has crowded both generations", func(r *rig) {
		r.policy("code: rs-3-2")
		r.Write("/data/a", 9)
		r.pass()
		old := r.Marker("/data/a").Parity
		r.via = faulty.Wrap(r.Cluster, faulty.Hooks{Before: func(_ context.Context, c faulty.Call) error {
			if c.Op == "Delete" && c.Path == old {
				return errKilled
			}
			return nil
		}})
		r.policy("code: rs")
		_, _, _ = r.tryPass()
		r.via = r.Cluster
		r.CheckRaided("/data/a", "rs")
		// The old stripes could lose this node, though no other with it. The new one could not.
		b := r.File("/data/a").Blocks
		r.Must(temporary.Crowd(r.t.Context(), r.Cluster, b[0].Replicas[0].Node, b[1], b[3], b[4], b[6], b[7]))
		r.Must(r.Flush())
		r.purge()
		r.checkParityFiles(2)
		r.pass()
		r.purge()
		r.CheckRaided("/data/a", "rs")
		r.checkParityFiles(1)
	})
}

func TestWhoChoosesTheCode(t *testing.T) {
	scenario(t, "age", func(r *rig) {
		r.policy("code: xor, later: [{min_age: 7d, code: rs}, {min_age: 30d, code: clay}]")
		r.Write("/data/a", 20)
		for _, want := range []struct {
			days int
			code string
		}{{0, "xor"}, {4, "xor"}, {2, "rs"}, {30, "clay"}, {400, "clay"}} {
			time.Sleep(time.Duration(want.days) * 24 * time.Hour)
			r.pass()
			r.CheckRaided("/data/a", want.code)
		}
		if m := r.Marker("/data/a"); m.Generation != 3 {
			r.t.Errorf("it was encoded %d times", m.Generation)
		}
	})
	scenario(t, "the operator, until the next raid", func(r *rig) {
		r.Write("/data/a", 20)
		r.pass()
		r.raid("lrc", "/data/a")
		r.checkParityFiles(1)
		r.pass()
		r.CheckRaided("/data/a", "lrc")
		r.raid("", "/data/a")
		r.CheckRaided("/data/a", "rs")
	})
}

func TestASnapshotKeepsTheParityThatSuitsItsReplication(t *testing.T) {
	scenario(t, "rs to xor", func(r *rig) {
		r.Write("/data/a", 10)
		r.pass()
		r.Must(r.TakeSnapshot("/data", "s"))
		r.policy("code: xor")
		r.pass()
		r.CheckRaided("/data/a", "xor")
		r.checkParityFiles(2)
		r.Must(r.ExpireSnapshot("/data", "s"))
		r.pass()
		r.checkParityFiles(1)
	})
}

func TestACodeWeakerThanTheReplicas(t *testing.T) {
	scenario(t, "a trial is no acceptance", func(r *rig) {
		r.Write("/data/a", 10)
		r.policy("trial: true")
		r.raid("tornado", "/data/a")
		r.checkParityFiles(1)
		r.policy("code: rs")
		r.checkSkipped(r.pass(), "/data/a", "accept_weaker")
		r.yaml = "policies: []"
		r.raid("", "/data/a")
		r.CheckReplicas("/data/a", 3)
	})
	scenario(t, "xor promises two nodes", func(r *rig) {
		r.WriteWith("/data/a", 10*world.BlockSize, local.PutOptions{Replication: 4})
		r.policy("code: xor")
		r.checkSkipped(r.pass(), "/data/a", "accept_weaker")
	})
	for replication, refused := range map[int]bool{5: false, 6: true} {
		scenario(t, fmt.Sprint(replication), func(r *rig) {
			r.WriteWith("/data/a", 10*world.BlockSize, local.PutOptions{Replication: replication})
			if o := r.pass(); refused {
				r.checkSkipped(o, "/data/a", "accept_weaker")
				r.policy("accept_weaker: true")
				r.pass()
			}
			r.CheckRaided("/data/a", "rs")
		})
	}
}

func TestAWeakCodeStaysAcceptedWhileTheFileIsThin(t *testing.T) {
	scenario(t, "raid again without accepting", func(r *rig) {
		r.policy("accept_weaker: true, code: turbo")
		r.Write("/data/a", 20)
		r.pass()
		r.policy("code: rs")
		r.raid("turbo", "/data/a")
		if m := r.Marker("/data/a"); !m.Terms.AcceptWeaker {
			r.t.Errorf("no layout can meet the marker's terms: %+v", m.Terms)
		}
		r.CheckRaided("/data/a", "turbo")
	})
}

func TestRecodingNeedsTheOldParityToConfirmEveryBlock(t *testing.T) {
	scenario(t, "a wrong replica is read, and then lost", func(r *rig) {
		r.Write("/data/a", 10)
		r.pass()
		b := r.File("/data/a").Blocks[3]
		r.Must(r.Alter(b, b.Replicas[0].Node, 0))
		r.via = faulty.Wrap(r.Cluster, faulty.Hooks{After: func(_ context.Context, c faulty.Call) error {
			if c.Op == "Concat" {
				r.Lose(b)
			}
			return nil
		}})
		r.policy("code: lrc")
		_, _, _ = r.tryPass()
		if m := r.Marker("/data/a"); m.Generation != 1 {
			r.t.Errorf("parity of the wrong bytes was published: %+v", m)
		}
		r.via = r.Cluster
		r.repair()
		r.checkHealthy()
	})
}

func TestAFileThatLeavesItsBundleIsCheckedAgainstItsParity(t *testing.T) {
	scenario(t, "a quota refuses it its replicas", func(r *rig) {
		path := r.writeSmall(20)[1]
		r.pass()
		r.Must(r.Flush())
		f := r.File(path)
		r.Must(r.Alter(f.Blocks[0], f.Blocks[0].Replicas[0].Node, 0))
		r.Grow(path, 1)
		r.Must(r.SetQuota("/data", 1))
		r.via = faulty.Wrap(r.Cluster, faulty.Hooks{After: func(_ context.Context, c faulty.Call) error {
			if c.Op != "Rename" || !strings.HasPrefix(c.Path, fmt.Sprint("/raid/work/", f.Inode, ".")) {
				return nil
			}
			if got, _ := r.ReadFile(path); !slices.Equal(got, r.Files[path]) {
				r.t.Error("parity of the wrong bytes was published")
			}
			return nil
		}})
		for range 3 {
			_, _, _ = r.tryPass()
		}
		if m := r.Marker(path); m.Bundled() || !m.LeftThin() {
			r.t.Errorf("it has no parity of its own: %+v", m)
		}
		r.CheckBytes()
	})
}

func TestAFileThatJoinsABundleIsCheckedAgainstItsOwnParity(t *testing.T) {
	scenario(t, "its replicas are copies of a wrong one", func(r *rig) {
		path := r.writeSmall(20)[1]
		r.policy("code: auto, min_blocks: 1")
		r.raid("", path)
		r.Must(r.Flush())
		f := r.File(path)
		r.Must(r.Alter(f.Blocks[0], f.Blocks[0].Replicas[0].Node, 0))
		r.Grow(path, 1)
		r.Must(r.node().Tend(r.t.Context(), new(outcomes).add))
		r.CheckReplicas(path, 3)
		time.Sleep(2 * time.Hour)
		r.policy("code: auto, bundle: true, min_age: 1h")
		_ = r.node().ApplyPolicies(r.t.Context(), new(outcomes).add) // No purge has looked at the replicas.
		if r.Marker(path).Bundled() {
			r.t.Fatal("it was bundled with the wrong bytes")
		}
		r.pass()
		r.checkBundled(path)
		r.CheckBytes()
	})
}

func TestRecodingMovesNoBlockThatLeansOnItsOldStripe(t *testing.T) {
	scenario(t, "from narrow stripes to wide ones", func(r *rig) {
		r.yaml = "placement: {settle: 0s}\npolicies: [{paths: [/data], code: rs-3-2}]"
		for i := range 12 {
			r.Write(fmt.Sprint("/data/", i), 10)
		}
		r.pass()
		racks, _ := r.Racks()
		r.via = faulty.Wrap(r.Cluster, faulty.Hooks{Before: func(_ context.Context, c faulty.Call) error {
			for path := range r.Files {
				f := r.File(path)
				if c.Op != "MoveReplica" || !slices.ContainsFunc(f.Blocks, func(b store.Block) bool { return b.ID == c.Block.ID }) {
					continue
				}
				generations := slices.DeleteFunc(r.Parity(), func(p store.File) bool { return !strings.Contains(p.Path, fmt.Sprint("/", f.Inode, ".")) })
				for name, rack := range racks {
					if len(generations) < 3 && r.Survives(path, rack...) != nil {
						r.t.Errorf("%v of %s is moved while only its old stripes would survive the loss of %s", c.Block, path, name)
					}
				}
			}
			return nil
		}})
		r.raid("rs", "/data")
		r.checkParityFiles(12)
	}, 4, 4, 4, 4)
}
