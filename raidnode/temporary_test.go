package raidnode_test

import (
	"bytes"
	"io"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/testing/temporary"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
)

// A halfRaided file has one stripe, and five of its blocks on one node: more than its own parity
// can lose. Its temporary parity has nine blocks, one or two on a node of each other rack.
type halfRaided struct {
	*rig
	crowded store.NodeID
	parity  store.File
}

const halfway = "/data/a"

func withTemporaryParity(t *testing.T, name string, body func(r halfRaided)) {
	scenario(t, name, func(r *rig) {
		ctx := r.t.Context()
		r.Write(halfway, 10)
		r.pass()
		r.Must(r.Flush())
		_, stripes := r.Stripes(halfway)
		crowded := stripes[0][0].Replicas[0].Node
		r.Must(temporary.Crowd(ctx, r.Cluster, crowded, stripes[0][:5]...))
		r.Must(r.Flush())
		_, stripes = r.Stripes(halfway)
		racks, _ := r.Racks()
		var spare []store.NodeID
		for _, rack := range slices.Sorted(maps.Keys(racks)) {
			if !slices.Contains(racks[rack], crowded) {
				free := slices.IndexFunc(racks[rack], func(n store.NodeID) bool { return !slices.Contains(world.Holders(stripes[0]...), n) })
				spare = append(spare, racks[rack][max(free, 0)])
			}
		}
		file, err := temporary.Add(ctx, r.Cluster, "/raid", halfway, slices.Repeat(spare, 3)[:9]...)
		r.Must(err)
		body(halfRaided{r, crowded, file})
	}, 5, 5, 5, 5, 5, 5)
}

func (r *rig) health(path string) health.Health {
	r.t.Helper()
	nodes, err := survey.New(r.Cluster, "/raid", nil).Nodes(r.t.Context(), 0)
	r.Must(err)
	h, err := r.node().Fixer().Diagnose(r.t.Context(), r.File(path), nodes)
	r.Must(err)
	return h
}

func (r *rig) whatif(stopped ...store.NodeID) *blockfixer.Report {
	r.t.Helper()
	nodes, err := survey.New(r.Cluster, "/raid", nil).Nodes(r.t.Context(), 0)
	r.Must(err)
	report, err := r.node().Fixer().CheckWith(r.t.Context(), nodes.Supposing(func(n store.Node) bool { return slices.Contains(stopped, n.ID) }), "/data")
	r.Must(err)
	return report
}

func (r halfRaided) setState(state parity.State) {
	m := *r.Marker(halfway)
	m.State, m.Thinned = state, false
	r.Must(temporary.Mark(r.t.Context(), r.Cluster, m))
}

func (r halfRaided) checkUnmoved() {
	r.t.Helper()
	r.Must(r.Flush())
	same := func(a, b store.Block) bool { return slices.Equal(world.Holders(a), world.Holders(b)) }
	if !slices.EqualFunc(r.File(r.parity.Path).Blocks, r.parity.Blocks, same) {
		r.t.Error("temporary parity was moved")
	}
}

func TestTemporaryParityStaysUntilTheFileCanDoWithoutIt(t *testing.T) {
	t.Parallel()
	withTemporaryParity(t, "placed", func(r halfRaided) {
		r.purge()
		r.checkParityFiles(2)
		r.setState(parity.Raided) // As a process that stalled may do.
		r.purge()
		r.checkParityFiles(2)
		r.setState(parity.Raiding)
		r.pass()
		r.Must(r.Flush())
		r.CheckRaided(halfway, "rs")
		r.checkParityFiles(1)
		r.checkHealthy()
	})
	withTemporaryParity(t, "raised, until the replicas are there", func(r halfRaided) {
		r.setState(parity.Raiding)
		r.SetBacklogged(true)
		r.Must(r.SetReplication(r.t.Context(), r.File(halfway).Inode, 3))
		r.purge()
		r.checkParityFiles(2)
		r.SetBacklogged(false)
		r.CheckReplicas(halfway, 3)
		r.purge()
		if left := r.Parity(); len(left) != 1 || left[0].Path != r.Marker(halfway).Parity {
			r.t.Errorf("%v is left, want the marker's parity", left)
		}
	})
	withTemporaryParity(t, "while the NameNode puts off its deletions", func(r halfRaided) {
		r.Must(r.SetReplication(r.t.Context(), r.File(halfway).Inode, 3))
		r.CheckReplicas(halfway, 3)
		r.FailOver()
		r.Must(r.SetReplication(r.t.Context(), r.File(halfway).Inode, 1))
		for _, state := range []parity.State{parity.Raiding, parity.Raided} {
			r.setState(state)
			time.Sleep(time.Hour)
			r.purge()
			r.checkParityFiles(2)
		}
	})
	withTemporaryParity(t, "unraided", func(r halfRaided) {
		r.unraid(halfway)
		r.CheckReplicas(halfway, 3)
		r.checkParityFiles(0)
	})
	withTemporaryParity(t, "deleted, and in a snapshot", func(r halfRaided) {
		const copied = "/data/.snapshot/s/a"
		r.Must(r.TakeSnapshot("/data", "s"))
		r.Files[copied] = r.Files[halfway]
		own := r.Marker(halfway).Parity
		r.Remove(halfway)
		r.purge()
		r.checkParityFiles(2)
		if h := r.health(copied); h.Code != "rs" || h.Margin != 3 || h.MisplacedStripes != 1 {
			r.t.Errorf("the verdict is %+v, want rs with a margin of 3 and one misplaced stripe", h.File)
		}
		r.Must(r.node().Tend(r.t.Context(), new(outcomes).add))
		r.checkUnmoved()
		r.purge()
		if left := r.Parity(); len(left) != 1 || left[0].Path != own {
			r.t.Errorf("%v is left, want %s", left, own)
		}
		r.checkHealthy()
	})
	withTemporaryParity(t, "all that a snapshot has left", func(r halfRaided) {
		r.Must(r.TakeSnapshot("/data", "s"))
		r.Files["/data/.snapshot/s/a"] = r.Files[halfway]
		r.Must(r.Delete(r.t.Context(), r.Marker(halfway).Parity))
		r.Remove(halfway)
		for range 3 {
			r.pass()
			r.Must(r.Flush())
		}
		if left := r.Parity(); len(left) != 1 || left[0].Path == r.parity.Path {
			r.t.Errorf("%v is left, want new parity", left)
		}
		r.checkHealthy()
	})
}

func TestVerdictsCountTemporaryParity(t *testing.T) {
	t.Parallel()
	withTemporaryParity(t, "stat, fsck, whatif and the catalog", func(r halfRaided) {
		d, err := r.node().Describe(r.t.Context(), halfway)
		r.Must(err)
		if h := d.Health; h.Verdict != health.PoorlySpread || h.Margin != 3 || h.MisplacedStripes != 1 || d.Code != "rs" || len(d.Stripes) != 2 {
			r.t.Errorf("stat says %+v, of %d stripes with %s", h, len(d.Stripes), d.Code)
		}
		if got := r.fsck("/data").Verdict(); got != health.PoorlySpread {
			r.t.Errorf("fsck says %s", got)
		}
		if got := r.whatif(r.crowded).Verdict(); got != health.Degraded {
			r.t.Errorf("without the crowded node it would be %s", got)
		}

		books, node := catalog.New(r.terms.Next()), r.node()
		_, err = node.Fixer().With(node.Meter, books).Sweep(r.t.Context(), func(blockfixer.FileHealth) {})
		r.Must(err)
		e, err := books.Entry(r.File(halfway).Inode)
		r.Must(err)
		stored := r.File(halfway).Length + r.File(r.Marker(halfway).Parity).Length + r.parity.Length
		if !maps.Equal(e.StripesByMargin, map[int]int{3: 1}) || e.MisplacedStripes != 1 || e.StoredBytes != stored || e.Code != "rs" {
			r.t.Errorf("the catalog has %+v, want one stripe of margin 3, and %d bytes", e, stored)
		}

		r.Lose(r.parity.Blocks...)
		if h := r.health(halfway); h.Margin != 0 || h.Verdict != health.Degraded {
			r.t.Errorf("with its temporary parity lost, the verdict is %+v", h.File)
		}
	})
	withTemporaryParity(t, "it is never misplaced", func(r halfRaided) {
		r.Must(temporary.Crowd(r.t.Context(), r.Cluster, r.crowded, r.parity.Blocks...))
		r.Must(r.Flush())
		if h := r.health(halfway); h.Margin != 0 || h.MisplacedStripes != 1 || len(h.Stripes[1].Problems) > 0 {
			r.t.Errorf("the verdict is %+v, and its problems are %q", h.File, h.Stripes[1].Problems)
		}
	})
}

// The NameNode may have chosen any listed replica, and lists the others until they are deleted.
func TestASurplusMakesNoFileLookBetter(t *testing.T) {
	t.Parallel()
	scenario(t, "rs", func(r *rig) {
		r.Write(halfway, 10)
		r.pass()
		r.Must(r.Flush())
		_, stripes := r.Stripes(halfway)
		r.Must(r.SetReplication(r.t.Context(), r.File(halfway).Inode, 3))
		r.CheckReplicas(halfway, 3)
		r.FailOver()
		r.Must(r.SetReplication(r.t.Context(), r.File(halfway).Inode, 1))

		first := world.Holders(stripes[0][:5]...)
		if r.Survives(halfway, first...) == nil {
			r.t.Fatal("the file is sure to survive, so this tests nothing")
		}
		if got := r.whatif(first...).Verdict(); got != health.Unrecoverable {
			r.t.Errorf("without nodes that may have five survivors it would be %s", got)
		}
		if got := r.whatif(first[0]).Verdict(); got.Severity() < health.Degraded.Severity() {
			r.t.Errorf("without a node that may have a survivor it would be %s", got)
		}
		r.Must(r.Stop(world.Holders(stripes[0][:4]...)...))
		for range 2 { // The NameNode's choice may be older than the nodes' silence.
			if h := r.health(halfway); h.Margin != 0 || h.Verdict != health.Degraded {
				r.t.Errorf("with four survivors perhaps away, the verdict is %+v", h.File)
			}
			time.Sleep(time.Minute)
		}
	}, 12, 12, 12, 12, 12)
}

// Every block of a file that was written from one node is listed there until the surplus goes.
func TestAForeseenSurplusRaisesNoAlarm(t *testing.T) {
	t.Parallel()
	scenario(t, "rs", func(r *rig) {
		r.Write(halfway, 10)
		r.policy("trial: true")
		r.pass()
		r.FailOver()
		m := *r.Marker(halfway)
		m.State, m.Thinned = parity.Raiding, true
		r.Must(temporary.Mark(r.t.Context(), r.Cluster, m))
		r.Must(r.SetReplication(r.t.Context(), m.Inode, 1))
		nodes, err := r.Nodes(r.t.Context())
		r.Must(err)
		writer := nodes[slices.IndexFunc(nodes, func(n store.Node) bool { return n.ID == "node000" })]
		use := func(bytes int64) {
			for _, v := range writer.Volumes {
				r.Must(r.UseSpace(v.ID, bytes))
			}
		}
		use(1 << 39)
		if h := r.health(halfway); h.Verdict != health.PoorlySpread || h.Margin != 1 || h.Stripes[0].Margin != 1 {
			r.t.Errorf("while the writer's replicas would be dropped, the verdict is %+v", h.File)
		}
		use(-1 << 39)
		for _, n := range nodes {
			for _, v := range n.Volumes {
				if n.ID != writer.ID {
					r.Must(r.UseSpace(v.ID, 1<<39))
				}
			}
		}
		if h := r.health(halfway); h.Unprotected != health.Fragile {
			r.t.Errorf("while they would be kept, the verdict is %+v", h.File)
		}
	}, 12, 12, 12, 12, 12)
}

func TestTemporaryParityIsUsedAndRepaired(t *testing.T) {
	t.Parallel()
	withTemporaryParity(t, "a reader, then repair", func(r halfRaided) {
		r.Must(r.Kill(r.crowded))
		f, err := reader.Open(r.t.Context(), survey.New(r.Cluster, "/raid", nil), halfway)
		r.Must(err)
		defer f.Close()
		if got, err := io.ReadAll(f); err != nil || !bytes.Equal(got, r.Files[halfway]) {
			r.t.Errorf("read %d of %d bytes, and %v", len(got), len(r.Files[halfway]), err)
		}
		if got := r.repair("/data").BlocksRepaired; got != 5 {
			r.t.Errorf("%d blocks were repaired, want 5", got)
		}
		r.CheckBytes()
	})
	withTemporaryParity(t, "a lost block of it", func(r halfRaided) {
		r.Lose(r.parity.Blocks[0])
		if h := r.health(halfway); h.LostParity != 1 {
			r.t.Errorf("the verdict is %+v", h.File)
		}
		_, err := r.node().Fixer().RepairFile(r.t.Context(), r.File(halfway))
		r.Must(err)
		if missing := r.MissingBlocks(); len(missing) > 0 {
			r.t.Errorf("the NameNode misses blocks %v", missing)
		}
	})
	withTemporaryParity(t, "rot in it and in the data", func(r halfRaided) {
		for _, b := range append(r.File(halfway).Blocks[:5], r.parity.Blocks[3]) {
			r.Must(r.FlipBit(b, b.Replicas[0].Node, 1))
		}
		scrubbed, err := r.node().Fixer().Scrub(r.t.Context(), blockfixer.ScrubOptions{}, "/data")
		r.Must(err)
		if len(scrubbed.BadReplicas) != 6 || scrubbed.Verdict() != health.Degraded {
			r.t.Errorf("the scrub found %v, and says %s", scrubbed.BadReplicas, scrubbed.Verdict())
		}
		r.repair("/data")
		r.checkHealthy()
	})
}
