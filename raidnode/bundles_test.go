package raidnode_test

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// smallBlock is large enough for a bundle's manifests to matter little.
const smallBlock = 8 * world.BlockSize

// writeSmall fills a snapshottable /data with files of one block and of two, in turn.
func (r *rig) writeSmall(count int) (paths []string) {
	r.policy("code: auto, bundle: true")
	for i := range count {
		paths = append(paths, fmt.Sprintf("/data/t/p%d/f%02d", i%2, i))
		r.WriteWith(paths[i], (1+i%2)*smallBlock-1-r.Rand.IntN(smallBlock/10), local.PutOptions{BlockSize: smallBlock})
	}
	r.Must(r.AllowSnapshot("/data"))
	return paths
}

func (r *rig) guards() []string {
	snapshots, err := r.Snapshots(r.t.Context())
	r.Must(err)
	return survey.Guards(snapshots, "/data")
}

func (r *rig) checkOverhead(most float64) {
	r.t.Helper()
	r.Must(r.Flush())
	var data int
	for _, content := range r.Files {
		data += len(content)
	}
	if got := float64(r.UsedBytes()) / float64(data); got > most {
		r.t.Errorf("the files take %.2fx, want at most %.2fx", got, most)
	}
}

func (r *rig) checkBundled(paths ...string) {
	r.t.Helper()
	for _, path := range paths {
		if !r.Marker(path).Bundled() {
			r.t.Fatalf("%s has the marker %+v", path, r.Marker(path))
		}
		r.CheckReplicas(path, 1)
	}
}

// loseRack has a repair put back all that a rack had, and then brings the rack back empty.
func (r *rig) loseRack(rack int) {
	r.t.Helper()
	racks, _ := r.Racks()
	nodes := racks[slices.Sorted(maps.Keys(racks))[rack]]
	r.Must(r.Destroy(nodes...))
	r.repair()
	r.CheckBytes()
	r.Must(r.Restart(nodes...))
}

func TestBundles(t *testing.T) {
	for name, racks := range map[string][]int{"20 nodes": {4, 4, 4, 4, 4}, "12 nodes": {4, 4, 4}} {
		scenario(t, "a pass halves small files on "+name, func(r *rig) {
			paths := r.writeSmall(60)
			o := r.pass()
			r.checkBundled(paths...)
			if got := o.of(paths[0]); got.Result != raidnode.Raided || got.BytesAfter*9/5 > got.BytesBefore {
				r.t.Errorf("got %+v", got)
			}
			r.checkOverhead(1.6)
			r.checkHealthy()
			before := r.Parity()
			for _, one := range r.pass() {
				if one.Result != raidnode.Unchanged {
					r.t.Errorf("a second pass says %+v", one)
				}
			}
			if len(r.guards()) != 1 || len(r.Parity()) != len(before) {
				r.t.Errorf("guards %v, and %d parity files after %d", r.guards(), len(r.Parity()), len(before))
			}
			r.loseRack(0)
		}, racks...)
	}

	scenario(t, "a file is left out while a snapshot's cut blocks rely on its replicas", func(r *rig) {
		r.policy("code: rs")
		r.WriteWith("/data/cut", 8*smallBlock, local.PutOptions{BlockSize: smallBlock})
		r.pass()
		r.snapshot("/data", "monday")
		r.Must(r.Truncate("/data/cut", smallBlock))
		r.Files["/data/cut"] = r.Files["/data/cut"][:smallBlock]
		r.pass()
		r.writeSmall(20)
		time.Sleep(25 * time.Hour)
		if o := r.pass().of("/data/cut"); r.Marker("/data/cut").Shares() || !strings.Contains(o.Reason, "/data/.snapshot/monday/cut") {
			r.t.Errorf("got %+v", o)
		}
	})

	for name, rolledCold := range map[string]bool{"in the roll that breaks its bundle": true, "in a later one": false} {
		scenario(t, "a truncated file is not bundled again "+name, func(r *rig) {
			paths := r.writeSmall(20)
			r.pass()
			r.snapshot("/data", "monday")
			cut, copied := paths[1], "/data/.snapshot/monday"+strings.TrimPrefix(paths[1], "/data")
			r.Cut(cut, smallBlock)
			r.repair()
			if !rolledCold {
				r.pass()
			}
			for i := range 12 { // Enough of its length to fill a stripe.
				r.WriteWith(fmt.Sprint("/data/t/p1/new", i), smallBlock, local.PutOptions{BlockSize: smallBlock})
			}
			time.Sleep(25 * time.Hour)
			if o := r.pass().of(cut); r.Marker(cut).Shares() || !strings.Contains(o.Reason, copied) {
				r.t.Errorf("got %+v", o)
			}
			r.CheckReplicas(cut, 3)
			r.checkHealthy()
			r.deleteSnapshot("/data", "monday")
			r.Remove("/data/t/p1/new0")
			r.passes(2)
			r.checkBundled(cut)
		})
	}

	scenario(t, "nothing is bundled without a snapshottable directory", func(r *rig) {
		r.policy("bundle: true")
		r.Write("/data/t/a", 1)
		r.checkSkipped(r.pass(), "/data/t/a", "run hdfs dfsadmin -allowSnapshot /data")
	})

	scenario(t, "the guard covers for users while nothing runs", func(r *rig) {
		paths := r.writeSmall(80)
		r.pass()
		r.Must(r.TakeSnapshot("/data", "mine"))
		inSnapshot := r.Files[paths[0]]
		for _, path := range paths[:56] {
			r.Remove(path)
		}
		r.Cut(paths[57], smallBlock)
		r.Remove(paths[58])
		r.WriteWith(paths[58], 100, local.PutOptions{})
		r.Relocate(paths[59], "/data/renamed")
		r.Relocate(paths[60], "/outside")
		r.loseRack(1)
		r.pass()
		r.checkHealthy()
		r.CheckReplicas("/outside", 3)
		r.checkBundled(append(paths[61:], "/data/renamed")...)
		r.loseRack(2)
		if got, err := r.ReadFile("/data/.snapshot/mine" + strings.TrimPrefix(paths[0], "/data")); err != nil || !bytes.Equal(got, inSnapshot) {
			r.t.Errorf("the user's snapshot: %v", err)
		}
		r.Must(r.ExpireSnapshot("/data", "mine"))
		r.pass()
		r.checkOverhead(1.75)
		r.checkHealthy()
	})

	scenario(t, "a roll encodes only the bundles that lost a file", func(r *rig) {
		paths := r.writeSmall(40)
		r.pass()
		lost := r.Marker(paths[0]).Bundle
		was := map[string]uint64{}
		for _, path := range paths {
			was[path] = r.Marker(path).Bundle
		}
		r.Remove(paths[0])
		r.pass()
		for _, path := range paths[1:] {
			if now := r.Marker(path).Bundle; (now == was[path]) == (was[path] == lost) {
				r.t.Errorf("%s went from bundle %d to %d, and %d lost a file", path, was[path], now, lost)
			}
		}
		r.checkBundled(paths[1:]...)
		r.checkParityFiles(4)
		r.checkHealthy()
	})

	scenario(t, "a table in the trash stays as it is", func(r *rig) {
		paths := r.writeSmall(20)
		r.pass()
		for _, path := range paths {
			r.Relocate(path, "/user/ann/.Trash/Current"+path)
		}
		r.pass()
		r.checkOverhead(1.5)
		r.Relocate("/user/ann/.Trash/Current"+paths[0], paths[0])
		r.pass()
		for _, path := range paths[1:] {
			r.Remove("/user/ann/.Trash/Current" + path)
		}
		r.loseRack(0)
		r.pass()
		r.checkParityFiles(0)
		r.CheckReplicas(paths[0], 3)
	})

	scenario(t, "files in a checkpoint of the trash outlive those in an earlier one", func(r *rig) {
		paths := r.writeSmall(20)
		r.pass()
		for i, path := range paths {
			r.Relocate(path, fmt.Sprint("/user/ann/.Trash/", i/10, path))
		}
		r.pass()
		for _, path := range paths[:10] {
			r.Remove("/user/ann/.Trash/0" + path)
		}
		r.loseRack(0)
	})

	scenario(t, "a user's copy can be read after its file has changed bundles and is deleted", func(r *rig) {
		paths := r.writeSmall(20)
		r.pass()
		r.Must(r.TakeSnapshot("/data", "mine"))
		r.Remove(paths[0])
		r.pass()
		r.Remove(paths[2])
		copied := r.File("/data/.snapshot/mine" + strings.TrimPrefix(paths[2], "/data"))
		r.Lose(copied.Blocks...)
		if damaged := r.fsck(copied.Path).Damaged(); len(damaged) == 0 || len(damaged[0].LostRanges) > 0 {
			r.t.Errorf("got %+v, want a loss that can be repaired", damaged)
		}
	})

	scenario(t, "a code that does not fit breaks no bundle", func(r *rig) {
		paths := r.writeSmall(24)
		r.pass()
		was := r.Marker(paths[1]).Bundle
		r.policy("code: rs, bundle: true")
		r.Remove(paths[0])
		r.pass()
		r.checkBundled(paths[1:]...)
		if r.Marker(paths[1]).Bundle != was || len(r.guards()) != 1 {
			r.t.Errorf("got the bundle %d after %d, and the guards %v", r.Marker(paths[1]).Bundle, was, r.guards())
		}
	}, 4, 4, 4)

	scenario(t, "one file is unraided", func(r *rig) {
		paths := r.writeSmall(20)
		r.pass()
		if got := r.unraid(paths[3]).of(paths[3]); got.Result != raidnode.Unraided {
			r.t.Fatalf("got %+v", got)
		}
		r.CheckReplicas(paths[3], 3)
		r.checkHealthy()
		r.pass()
		r.CheckReplicas(paths[3], 3)
		r.checkBundled(slices.Delete(slices.Clone(paths), 3, 4)...)
		r.checkParityFiles(3) // Nine files of two blocks take two bundles of one stripe.
	})

	scenario(t, "the code changes", func(r *rig) {
		paths := r.writeSmall(24)
		r.pass()
		r.policy("code: rs-6-3, bundle: true")
		r.pass()
		r.checkBundled(paths...)
		r.checkParityFiles(4)
		r.raid("rs-3-2", "/data/t/p0")
		r.pass()
		if a, b := r.Marker(paths[0]).Terms, r.Marker(paths[1]).Terms; a.CodeID != "rs-3-2" || b.CodeID != "rs-6-3" {
			r.t.Errorf("got %+v and %+v", a, b)
		}
		r.checkHealthy()
	})

	scenario(t, "files that were raided alone are bundled", func(r *rig) {
		paths := r.writeSmall(20)
		r.policy("code: auto, min_blocks: 2")
		r.pass()
		r.CheckReplicas(paths[1], 1)
		r.policy("code: auto, bundle: true")
		r.pass()
		r.checkBundled(paths...)
		r.checkParityFiles(2)
	})

	scenario(t, "a roll is capped, and the pass rolls again", func(r *rig) {
		paths := r.writeSmall(40)
		r.yaml += "\nbundles: {roll_blocks: 15}"
		r.pass()
		for _, path := range paths {
			if r.Marker(path).Bundled() {
				r.CheckReplicas(path, 1)
			}
		}
		r.checkOverhead(1.8)
	})

	scenario(t, "the guard goes with the last bundle", func(r *rig) {
		r.writeSmall(20)
		r.pass()
		r.policy("code: auto")
		r.unraid("/data")
		r.pass()
		r.checkParityFiles(0)
		if guards := r.guards(); len(guards) > 0 || len(r.Under(parity.Root("/raid").Bundles())) > 0 {
			r.t.Errorf("got %v", guards)
		}
	})

	scenario(t, "a paused cluster keeps its guard", func(r *rig) {
		paths := r.writeSmall(20)
		r.pass()
		before := r.guards()
		r.Remove(paths[0])
		r.Must(r.Mkdir(r.t.Context(), "/raid/paused/thinning"))
		if o := r.pass(); o.of("/data").Kind != "paused" || !slices.Equal(r.guards(), before) {
			r.t.Errorf("got %+v, and the guards %v", o.of("/data"), r.guards())
		}
	})

	scenario(t, "a daemon replaces a deleted guard", func(r *rig) {
		paths := r.writeSmall(20)
		r.pass()
		_, stop := r.daemon()
		time.Sleep(5 * time.Minute)
		r.Must(r.ExpireSnapshot("/data", strings.TrimPrefix(r.guards()[0], "/data/.snapshot/")))
		r.Remove(paths[0])
		time.Sleep(10 * time.Second)
		if len(r.guards()) == 0 {
			r.t.Fatal("there is no guard after 10 s")
		}
		time.Sleep(10 * time.Second)
		r.loseRack(0)
		time.Sleep(10 * time.Minute)
		stop()
		r.checkHealthy()
	})
}
