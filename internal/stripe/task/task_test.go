package task_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/stripe/task"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

const (
	name  = "/data/f"
	spare = store.NodeID("node019") // The rig keeps it empty.
)

var errInjected = errors.New("injected")

// A rig has one raided stripe in rs(6,4), and runs tasks whose calls pass through before.
type rig struct {
	*world.World
	*testing.T
	env      task.Env
	blocks   []store.Block
	before   func(faulty.Call) error
	advanced atomic.Int64
}

func scenario(t *testing.T, title string, body func(r *rig)) {
	t.Run(title, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			r := &rig{World: world.New(t, 1), T: t, before: func(faulty.Call) error { return nil }}
			r.Must(r.Kill(spare))
			r.WriteWith(name, 4*world.BlockSize, local.PutOptions{})
			cfg := r.Config("placement: {settle: 0s}\ncodes: [{id: small, family: rs, data: 4, parity: 2}]")
			r.Must(raidnode.New(r.Cluster, cfg, raidnode.Options{}).Raid(t.Context(), []string{name}, "small", func(raidnode.Outcome) {}))
			r.Must(errors.Join(r.Restart(spare), r.Flush()))
			_, stripes := r.Stripes(name)
			cluster := faulty.Wrap(r.Cluster, faulty.Hooks{Before: func(_ context.Context, c faulty.Call) error { return r.before(c) }})
			r.blocks, r.env = stripes[0], task.Env{
				Survey: survey.New(cluster, cfg.ParityRoot, nil), Reads: cluster, Advance: func(n int64) { r.advanced.Add(n) },
				Admit: func(_ context.Context, _ []store.NodeID, work func() error) error { return work() },
			}
			body(r)
		})
	})
}

func (r *rig) holder(member int) store.NodeID { return r.blocks[member].Replicas[0].Node }

func (r *rig) stripe() task.Stripe {
	p, err := survey.New(r.Cluster, "/raid", nil).Protection(r.Context(), r.File(name))
	r.Must(err)
	return task.StripeOf(p.Current.Stripes[0], nil)
}

// rebuild loses some members, and returns the task that puts them on the spare node.
func (r *rig) rebuild(members ...int) task.Task {
	t := new(task.Rebuild)
	for _, i := range members {
		r.Lose(r.blocks[i])
		t.Targets = append(t.Targets, task.Target{Member: i, To: store.Replica{Node: spare, Storage: store.Disk}})
	}
	t.Stripe = r.stripe()
	return task.Task{Rebuild: t, Here: r.env}
}

func (r *rig) verify(quick bool) task.Task {
	v := &task.Verify{Stripe: r.stripe(), Quick: quick}
	for i, b := range r.blocks {
		v.Replicas = append(v.Replicas, engine.Read{Member: i, Node: r.holder(i), Bytes: b.Length})
	}
	return task.Task{Verify: v, Here: r.env}
}

// encode returns the task that writes the stripe's parity again, on the nodes of its first two members.
func (r *rig) encode() task.Task {
	e := &task.Encode{LongestPayload: world.BlockSize}
	for m, err := range r.env.Survey.Parity.Manifests(r.Context(), r.Marker(name).Name(), nil) {
		r.Must(err)
		e.Template = parity.Manifest{CodeID: m.CodeID, Code: m.Code, Source: m.Source, Generation: 2, Stripes: 1, Pool: m.Pool}
	}
	e.Data, e.Paths = r.blocks[:4], []string{"/scratch/0", "/scratch/1"}
	e.Targets = [][]store.Replica{{{Node: r.holder(0), Storage: store.Disk}}, {{Node: r.holder(1), Storage: store.Disk}}}
	r.Must(r.Mkdir(r.Context(), "/scratch"))
	return task.Task{Encode: e, Here: r.env}
}

// run sends the task and its result through JSON, as for a map.
func (r *rig) run(t task.Task) task.Result {
	r.Helper()
	result := sent(r.T, task.Run(r.Context(), r.env, sent(r.T, t)))
	r.Must(t.Check(result))
	return result
}

func sent[T any](t *testing.T, value T) (received T) {
	text, err := json.Marshal(value)
	if err := errors.Join(err, json.Unmarshal(text, &received)); err != nil {
		t.Fatal(err)
	}
	return received
}

func (r *rig) bytesOf(b store.Block, node store.NodeID) []byte {
	p, _ := r.Replica(b, node, b.Length) // Nil stands for a replica that is not there.
	return p
}

func (r *rig) wantBad(result task.Result, members ...int) {
	r.Helper()
	var got []int
	for _, f := range result.Faults() {
		got = append(got, f.Member)
	}
	if !slices.Equal(slices.Compact(slices.Sorted(slices.Values(got))), members) {
		r.Errorf("members %v are bad, want %v", got, members)
	}
}

func TestRebuild(t *testing.T) {
	scenario(t, "data and parity come back byte for byte", func(r *rig) {
		want := map[int][]byte{1: r.bytesOf(r.blocks[1], r.holder(1)), 5: r.bytesOf(r.blocks[5], r.holder(5))}
		result := r.run(r.rebuild(1, 5))
		if result.Err() != nil || len(result.Written) != 2 || r.advanced.Load() != 2*world.BlockSize {
			r.Fatalf("got %+v, and progress of %d", result, r.advanced.Load())
		}
		for i, was := range want {
			if len(was) == 0 || !bytes.Equal(r.bytesOf(r.blocks[i], spare), was) {
				r.Errorf("member %d differs", i)
			}
		}
	})
	scenario(t, "a wrong replica is named, whether or not it is a helper", func(r *rig) {
		r.Must(r.Alter(r.blocks[5], r.holder(5), 3))
		result := r.run(r.rebuild(0))
		r.Must(result.Err())
		r.wantBad(result, 5)
		r.CheckBytes()
	})
	scenario(t, "only the replicas that were not read to their ends are compared", func(r *rig) {
		var compared [6]atomic.Int64
		r.before = func(c faulty.Call) error {
			if c.Op == "ReplicaCRC" {
				compared[slices.IndexFunc(r.blocks, func(b store.Block) bool { return b.ID == c.Block.ID })].Add(1)
			}
			return nil
		}
		work := r.rebuild(0)
		work.Rebuild.Near = []store.NodeID{r.holder(1), r.holder(2), r.holder(4), r.holder(5)}
		r.Must(r.run(work).Err())
		for i, want := range []int64{0, 0, 0, 1, 1, 1} { // Decoding stops short of the manifests in parity.
			if got := compared[i].Load(); got != want {
				r.Errorf("member %d was compared %d times, want %d", i, got, want)
			}
		}
	})
	scenario(t, "nothing is stored if the good helpers are too few", func(r *rig) {
		r.Must(r.Alter(r.blocks[2], r.holder(2), 3))
		result := r.run(r.rebuild(0, 1))
		if result.Err() == nil || len(result.Written) > 0 || r.bytesOf(r.blocks[0], spare) != nil {
			r.Errorf("got %+v", result)
		}
		r.wantBad(result, 2)
	})
	for _, op := range []string{"WriteReplica", "Write", "Commit"} {
		scenario(t, "a failed "+op+" spares the other block", func(r *rig) {
			r.before = func(c faulty.Call) error {
				return map[bool]error{true: errInjected}[c.Op == op && c.Block.ID == r.blocks[0].ID]
			}
			result := r.run(r.rebuild(0, 1))
			r.Must(result.Err())
			if w := result.Written; w[0].Failure == nil || w[1].Failure != nil || r.bytesOf(r.blocks[0], spare) != nil || r.bytesOf(r.blocks[1], spare) == nil {
				r.Errorf("got %+v", w)
			}
		})
	}
	scenario(t, "it needs a manifest", func(r *rig) {
		if err := r.run(r.rebuild(4, 5)).Err(); !errors.Is(err, survey.ErrNoManifest) {
			r.Errorf("got %v", err)
		}
	})
	scenario(t, "it writes nothing until it is admitted", func(r *rig) {
		var busy []store.NodeID
		r.env.Admit = func(_ context.Context, nodes []store.NodeID, _ func() error) error {
			busy = nodes
			return errInjected
		}
		if result := r.run(r.rebuild(0)); result.Err() == nil || len(busy) != 5 || !slices.Contains(busy, spare) || r.bytesOf(r.blocks[0], spare) != nil {
			r.Errorf("got %+v, having asked for %v", result, busy)
		}
	})
}

func TestVerify(t *testing.T) {
	scenario(t, "only a full one finds rot", func(r *rig) {
		r.Must(errors.Join(r.Alter(r.blocks[0], r.holder(0), 3), r.FlipBit(r.blocks[1], r.holder(1), 3), r.Vanish(r.blocks[2], r.holder(2))))
		r.wantBad(r.run(r.verify(true)), 0, 2)
		r.wantBad(r.run(r.verify(false)), 0, 1, 2)
	})
	scenario(t, "a replica that cannot be read is neither good nor bad", func(r *rig) {
		r.before = func(c faulty.Call) error { return map[store.NodeID]error{r.holder(3): errInjected}[c.Node] }
		result := r.run(r.verify(false))
		if result.Err() == nil || len(result.Reads) != 5 {
			r.Errorf("got %+v", result)
		}
		r.wantBad(result)
	})
	scenario(t, "bad manifests are reported", func(r *rig) {
		for i := 4; i < 6; i++ {
			r.Must(r.Alter(r.blocks[i], r.holder(i), r.blocks[i].Length-30))
		}
		result := r.run(r.verify(false))
		r.Must(result.Err())
		r.wantBad(result, 4, 5)
	})
}

func TestEncode(t *testing.T) {
	scenario(t, "the parity is as before, and a sample shows if it is not", func(r *rig) {
		t := r.encode()
		r.Must(r.run(t).Err())
		r.Must(errors.Join(r.Flush(), t.Encode.Sample(r.Context(), r.env)))
		for i, path := range t.Encode.Paths {
			got, was := r.bytesOf(r.File(path).Blocks[0], r.holder(i)), r.bytesOf(r.blocks[4+i], r.holder(4+i))
			if len(got) < world.BlockSize || !bytes.Equal(got[:world.BlockSize], was[:world.BlockSize]) {
				r.Errorf("%s differs", path)
			}
		}
		r.Must(r.Alter(r.File("/scratch/1").Blocks[0], r.holder(1), 3))
		if err := t.Encode.Sample(r.Context(), r.env); err == nil || !strings.Contains(err.Error(), "wrong parity") {
			r.Errorf("a sample of wrong parity gave %v", err)
		}
	})
	scenario(t, "a node that refuses is named, and the cause survives", func(r *rig) {
		t := r.encode()
		r.before = func(c faulty.Call) error { return map[string]error{"Create/scratch/1": store.ErrQuota}[c.Op+c.Path] }
		if result := r.run(t); !errors.Is(result.Err(), store.ErrQuota) || !slices.Equal(result.Refused, t.Encode.Targets[1]) || len(result.Written) > 0 {
			r.Errorf("got %+v", result)
		}
	})
}

func TestAudit(t *testing.T) {
	scenario(t, "an accusation stands only if it is true here too", func(r *rig) {
		r.Must(r.FlipBit(r.blocks[1], r.holder(1), 3))
		var claimed task.Result
		for i, cause := range []error{engine.ErrMismatch, store.ErrChecksum, store.ErrNoReplica} {
			claimed.Bad = append(claimed.Bad, task.Fault{Member: i, Node: r.holder(i), Cause: task.Fail(cause)})
		}
		for _, t := range []task.Task{r.verify(false), r.encode()} {
			r.wantBad(t.Audit(r.Context(), claimed), 1, 2) // Whether a replica is missing is asked later.
		}
	})
	scenario(t, "a rebuilt replica must have the manifest's checksums", func(r *rig) {
		t := r.rebuild(0, 1)
		result := r.run(t)
		r.Must(r.Alter(r.blocks[1], spare, 3))
		audited := t.Audit(r.Context(), result)
		if w := audited.Written; audited.Err() != nil || w[0].Failure != nil || w[1].Failure == nil {
			r.Errorf("got %+v", audited)
		}
		r.before = func(faulty.Call) error { return errInjected }
		if t.Audit(r.Context(), result).Err() == nil {
			r.Error("work that could not be checked passed")
		}
	})
}

func TestWhatWasDamagedOnItsWayIsRefused(t *testing.T) {
	scenario(t, "tasks", func(r *rig) {
		verify, encode, rebuild := r.verify(false), r.encode(), r.rebuild(0)
		for what, c := range map[string]struct {
			task  task.Task
			spoil func(t *task.Task)
		}{
			"no part":             {rebuild, func(t *task.Task) { t.Rebuild = nil }},
			"no target":           {rebuild, func(t *task.Task) { t.Rebuild.Targets = nil }},
			"a member too high":   {rebuild, func(t *task.Task) { t.Rebuild.Targets[0].Member = 6 }},
			"an absent member":    {rebuild, func(t *task.Task) { t.Rebuild.Zero = codes.SetOf(0) }},
			"a member short":      {verify, func(t *task.Task) { t.Verify.Members = t.Verify.Members[1:] }},
			"a negative member":   {verify, func(t *task.Task) { t.Verify.Replicas[0].Member = -1 }},
			"a path short":        {encode, func(t *task.Task) { t.Encode.Paths = t.Encode.Paths[1:] }},
			"nothing to encode":   {encode, func(t *task.Task) { t.Encode.Data = nil }},
			"a code nobody knows": {verify, func(t *task.Task) { t.Verify.Code.Family = "future" }},
		} {
			spoiled := sent(r.T, c.task)
			c.spoil(&spoiled)
			r.before = func(c faulty.Call) error {
				r.Errorf("%s: it called %s", what, c.Op)
				return errInjected
			}
			if task.Run(r.Context(), r.env, spoiled).Err() == nil {
				r.Errorf("%s: it ran", what)
			}
		}
	})
	scenario(t, "results", func(r *rig) {
		encode, rebuild, somewhere := r.encode(), r.rebuild(0), []store.Replica{{Node: spare}}
		for what, err := range map[string]error{
			"a read of no member":          rebuild.Check(task.Result{Reads: []engine.Read{{Member: 6}}}),
			"a fault with no cause":        rebuild.Check(task.Result{Bad: []task.Fault{{Member: 1}}}),
			"a block not asked for":        rebuild.Check(task.Result{Written: []task.Written{{Member: 1, Targets: somewhere}}}),
			"a block on no node":           rebuild.Check(task.Result{Written: []task.Written{{Member: 0}}}),
			"a success with a block short": encode.Check(task.Result{Written: []task.Written{{Member: 4, Targets: somewhere}}}),
		} {
			if err == nil {
				r.Errorf("%s is accepted", what)
			}
		}
	})
}

func TestAKeyIgnoresWhereReplicasAreAndGo(t *testing.T) {
	scenario(t, "rebuild", func(r *rig) {
		t := r.rebuild(0)
		elsewhere, other := sent(r.T, t), sent(r.T, t)
		elsewhere.Rebuild.Targets[0].To.Node, elsewhere.Rebuild.Members[1].Block.Replicas = "node000", nil
		other.Rebuild.Targets[0].Member = 1
		if elsewhere.Key() != t.Key() || other.Key() == t.Key() {
			r.Errorf("its key is %s; with other nodes %s, and for another member %s", t.Key(), elsewhere.Key(), other.Key())
		}
		if read, written := t.Blocks(); len(read) != 5 || len(written) != 1 || written[0].ID != r.blocks[0].ID {
			r.Errorf("it asks to read %v and to write %v", read, written)
		}
	})
}

func TestAMissingFileElsewhereDoesNotPassForADeletedOne(t *testing.T) {
	here := task.Fail(errors.Join(fs.ErrNotExist, store.ErrSafeMode))
	there := sent(t, here)
	if !errors.Is(here, fs.ErrNotExist) || errors.Is(there, fs.ErrNotExist) || !errors.Is(there, store.ErrSafeMode) || there.Error() != here.Error() {
		t.Errorf("%+v arrived as %+v", *here, *there)
	}
}
