package striped_test

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
	"github.com/hdfsraid/hdfsraid/raidnode"
	"github.com/hdfsraid/hdfsraid/volume/internal/striped"
)

var errInjected = errors.New("injected")

type rig struct {
	*world.World
	t          *testing.T
	ctx        context.Context
	yaml, code string
	data       []byte // Every pack is a prefix of it.
	vault      *vault.Vault
	store      *striped.Store
}

var randomData = sync.OnceValue(func() []byte {
	data := make([]byte, large)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // It never fails.
	return data
})

const large = striped.MinCoded + 7

func run(t *testing.T, body func(r *rig), racks ...int) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{World: world.New(t, 1, racks...), t: t, ctx: t.Context(), code: "rs", data: randomData()}
		r.start(r.Cluster)
		body(r)
	})
}

func long(t *testing.T) {
	if testing.Short() {
		t.Skip("it codes packs of 4 MiB")
	}
}

// start is a new process, which fences the one before.
func (r *rig) start(c store.Cluster) {
	var err error
	r.vault, err = vault.Take(r.ctx, c, "/v", vault.TakeOptions{Cache: strings.Repeat("a", 32), Create: true})
	r.Must(err)
	r.t.Cleanup(r.vault.Close)
	cfg := r.Config("%s", r.yaml)
	s, err := striped.New(r.vault, c, cfg, raidnode.New(c, cfg, raidnode.Options{}), r.code, nil)
	r.Must(err)
	r.t.Cleanup(func() { s.Close() })
	r.store = s
}

func (r *rig) put(n byte, size int64) packstore.Pack {
	r.t.Helper()
	p := packstore.Pack{ID: packstore.ID{n}, Size: size}
	r.Must(r.store.Put(r.ctx, p, bytes.NewReader(r.data)))
	return p
}

func (r *rig) coded(n byte) packstore.Pack {
	r.t.Helper()
	p := r.put(n, large)
	r.Must(r.store.Tend(r.ctx, p))
	return p
}

func (r *rig) path(p packstore.Pack) (name string) {
	r.Must(r.vault.In(r.ctx, vault.Packs, func(dir string) error {
		name = dir + "/" + p.ID.String() + ".pack"
		return nil
	}))
	return name
}

func (r *rig) blocks(p packstore.Pack) []store.Block { return r.File(r.path(p)).Blocks }

func (r *rig) reads(p packstore.Pack) {
	r.t.Helper()
	for _, span := range [][2]int64{{0, p.Size}, {p.Size / 11, p.Size / 7}, {p.Size - 1, p.Size}} {
		buf := make([]byte, span[1]-span[0])
		r.Must(r.store.ReadAt(r.ctx, p, buf, span[0]))
		if !bytes.Equal(buf, r.data[span[0]:span[1]]) {
			r.t.Errorf("wrong bytes in %v", span)
		}
	}
}

// is checks a pack's condition, and returns how many times its size it takes.
func (r *rig) is(p packstore.Pack, want packstore.Condition) float64 {
	r.t.Helper()
	time.Sleep(3 * time.Second) // The view of the nodes ages.
	got, err := r.store.Examine(r.ctx, p)
	want.Stored = got.Stored
	if err != nil || got != want {
		r.t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
	return float64(got.Stored) / float64(p.Size)
}

func (r *rig) want(err, want error) {
	r.t.Helper()
	if !errors.Is(err, want) {
		r.t.Fatalf("got %v, want %v", err, want)
	}
}

func (r *rig) skips(p packstore.Pack, words string) {
	r.t.Helper()
	err := r.store.Tend(r.ctx, p)
	if skip, ok := errors.AsType[*striped.SkipError](err); !ok || !strings.Contains(skip.Reason, words) {
		r.t.Errorf("got %v, want a skip with %q", err, words)
	}
}

func (r *rig) lists(packs ...packstore.Pack) {
	r.t.Helper()
	got, err := r.store.List(r.ctx)
	if err != nil || !slices.EqualFunc(got, packs, func(id packstore.ID, p packstore.Pack) bool { return id == p.ID }) {
		r.t.Errorf("listed %v, %v; want %v", got, err, packs)
	}
}

func TestLifeOfAPack(t *testing.T) {
	run(t, func(r *rig) {
		p := r.put(1, large)
		r.want(r.store.Put(r.ctx, packstore.Pack{ID: p.ID, Size: 1}, bytes.NewReader(r.data)), fs.ErrExist)
		r.want(r.store.ReadAt(r.ctx, p, make([]byte, 2), p.Size-1), fs.ErrInvalid)
		r.CheckReplicas(r.path(p), 3)
		r.reads(p)
		r.Must(r.store.Tend(r.ctx, p))
		r.CheckRaided(r.path(p), "rs")
		if ratio := r.is(p, packstore.Condition{Coded: true}); ratio < 1.4 || ratio > 1.41 {
			t.Errorf("it takes %.3f times its size", ratio)
		}

		r.Must(r.Stop(r.NodesInRack("/rack1")...))
		r.is(p, packstore.Condition{Coded: true, Degraded: true})
		r.reads(p)
		r.Must(r.store.Tend(r.ctx, p))
		r.is(p, packstore.Condition{Coded: true})

		r.lists(p)
		r.Must(errors.Join(r.store.Delete(r.ctx, p.ID), r.store.Delete(r.ctx, p.ID)))
		r.lists()
		r.is(p, packstore.Condition{Lost: true})
		r.want(r.store.ReadAt(r.ctx, p, make([]byte, 1), 0), packstore.ErrLost)
		r.want(r.store.Tend(r.ctx, p), packstore.ErrLost)
		if left := r.Parity(); len(left) > 0 {
			t.Errorf("parity is left: %v", left)
		}
	})
}

func TestEveryCodeGivesItsFullSaving(t *testing.T) {
	long(t)
	for _, id := range codes.BuiltinIDs() {
		run(t, func(r *rig) {
			r.code, r.yaml = id, "policies: [{paths: [/v], accept_weaker: true}]"
			r.start(r.Cluster)
			p := r.coded(1)
			code, _ := codes.Builtin(id)
			shape := code.Shape()
			ideal := float64(shape.Members()*shape.Replication) / float64(shape.Data)
			if ratio := r.is(p, packstore.Condition{Coded: true}); ratio > ideal*1.03 {
				t.Errorf("%s takes %.3f times the pack's size, and could take %.3f", id, ratio, ideal)
			}
			r.reads(p)
		})
	}
}

func TestPolicyOverTheVolume(t *testing.T) {
	long(t)
	run(t, func(r *rig) {
		r.yaml = "policies: [{paths: [/v], min_blocks: 12, trial: true}]"
		r.start(r.Cluster)
		p := r.put(1, large)
		r.skips(p, "trial")
		r.yaml = "policies: [{paths: [/v], min_blocks: 12}]"
		r.start(r.Cluster)
		r.Must(r.store.Tend(r.ctx, p))
		r.CheckRaided(r.path(p), "rs")
		r.Must(raidnode.New(r, r.Config(""), raidnode.Options{}).Unraid(r.ctx, []string{"/v"}, func(raidnode.Outcome) {}))
		r.skips(p, "unraided")
	})
}

func TestSmallPacksKeepReplicas(t *testing.T) {
	run(t, func(r *rig) {
		// More than are kept open, read side by side.
		var reads sync.WaitGroup
		for n := range 140 {
			p := r.put(byte(n), 100)
			reads.Go(func() { r.reads(p) })
		}
		reads.Wait()
		p := packstore.Pack{Size: 100}
		r.Must(r.store.Tend(r.ctx, p))
		if ratio := r.is(p, packstore.Condition{}); ratio != 3 {
			t.Errorf("it takes %v times its size", ratio)
		}
		r.is(packstore.Pack{Size: 101}, packstore.Condition{Lost: true})
		holders := world.Holders(r.blocks(p)...)
		r.Must(r.Stop(holders[1:]...))
		r.is(p, packstore.Condition{Degraded: true})
		r.skips(p, "NameNode")
		r.reads(p)
		r.Must(r.Stop(holders[0]))
		r.is(p, packstore.Condition{Lost: true})
		r.want(r.store.ReadAt(r.ctx, p, make([]byte, 1), 0), packstore.ErrLost)
		r.Must(r.Restart(holders...))
		r.reads(p)
	})
}

func TestNewPackSurvivesAnyRack(t *testing.T) {
	long(t)
	for _, sizes := range [][]int{{4, 4, 4, 4, 4}, {15, 1}, {2, 1}} {
		run(t, func(r *rig) {
			racks, _ := r.Racks()
			for _, b := range r.blocks(r.put(1, large)) {
				for rack, nodes := range racks {
					if len(b.Replicas) != 3 || !slices.ContainsFunc(b.Replicas, func(at store.Replica) bool { return !slices.Contains(nodes, at.Node) }) {
						t.Errorf("racks of %v: %v does not survive %s and any two nodes", sizes, b.Replicas, rack)
					}
				}
			}
		}, sizes...)
	}
}

func TestSkips(t *testing.T) {
	long(t)
	run(t, func(r *rig) {
		p := r.put(1, large)
		r.skips(p, "14 nodes")
		r.is(p, packstore.Condition{})
	}, 2, 2)
	run(t, func(r *rig) {
		p := r.put(1, large)
		silent := r.blocks(p)[0].Replicas[0].Node
		r.Must(r.Stop(silent))
		time.Sleep(20 * time.Second)
		r.skips(p, "silent")
		r.Must(r.Restart(silent))
		r.is(p, packstore.Condition{})
		r.SetSafeMode(true)
		r.skips(p, "safe mode")
		r.SetSafeMode(false)
		r.Must(r.store.Tend(r.ctx, p))
	})
}

func TestDamage(t *testing.T) {
	long(t)
	run(t, func(r *rig) {
		p := r.coded(1)
		b := r.blocks(p)
		r.Must(r.Alter(b[0], b[0].Replicas[0].Node, 5))
		r.reads(p)
		r.is(p, packstore.Condition{Coded: true, Degraded: true})
		r.Must(r.store.Tend(r.ctx, p))
		time.Sleep(time.Minute)

		b = r.blocks(p)
		r.Must(r.MoveReplica(r.ctx, b[1], store.Move{From: b[1].Replicas[0].Node, Via: b[1].Replicas[0].Node, To: b[2].Replicas[0]}))
		time.Sleep(time.Minute)
		r.is(p, packstore.Condition{Coded: true, Misplaced: true})
		r.Must(r.store.Tend(r.ctx, p))
		r.CheckRaided(r.path(p), "rs")

		r.Must(r.Delete(r.ctx, r.Parity()[0].Path))
		r.is(p, packstore.Condition{Degraded: true})
		r.Must(r.store.Tend(r.ctx, p))
		r.CheckRaided(r.path(p), "rs")

		r.Must(r.Stop(world.Holders(r.blocks(p)[:5]...)...))
		r.is(p, packstore.Condition{Coded: true, Lost: true})
		r.want(r.store.ReadAt(r.ctx, p, make([]byte, 1), 0), packstore.ErrLost)
		r.want(r.store.Tend(r.ctx, p), packstore.ErrLost)
		r.Must(r.store.ReadAt(r.ctx, p, make([]byte, 1), p.Size-1))
	})
}

func TestParityStaysForASnapshot(t *testing.T) {
	long(t)
	run(t, func(r *rig) {
		p := r.coded(1)
		r.Must(r.TakeSnapshot("/v", "monday"))
		r.Must(r.store.Delete(r.ctx, p.ID))
		r.lists(p)
		if len(r.Parity()) != 1 {
			t.Fatal("the snapshot has lost its parity")
		}
		r.Must(r.ExpireSnapshot("/v", "monday"))
		r.Must(r.store.Delete(r.ctx, p.ID))
		r.lists()
		if len(r.Parity()) != 0 {
			t.Error("the parity is still there")
		}
	})
}

func TestDeleteSweepsWhatAKilledTendLeft(t *testing.T) {
	long(t)
	run(t, func(r *rig) {
		var dead atomic.Bool
		other, p := r.coded(1), r.put(2, large)
		r.start(faulty.Wrap(r, faulty.Hooks{Before: func(_ context.Context, call faulty.Call) error {
			dead.CompareAndSwap(false, call.Op == "Concat")
			if dead.Load() {
				return errInjected
			}
			return nil
		}}))
		r.want(r.store.Tend(r.ctx, p), errInjected)
		r.start(r.Cluster)
		time.Sleep(10 * time.Minute)
		r.Must(errors.Join(r.store.Delete(r.ctx, p.ID), r.store.Delete(r.ctx, other.ID)))
		for f, err := range survey.New(r, "/elsewhere", nil).Walk(r.ctx, "/", nil) {
			t.Errorf("%s is left: %v", f.Path, err)
		}
	})
}

func TestDeleteUnderAFullQuota(t *testing.T) {
	long(t)
	run(t, func(r *rig) {
		p := r.coded(1)
		r.Must(r.SetQuota("/v", 1))
		r.Must(r.store.Delete(r.ctx, p.ID))
		r.lists()
		if len(r.Parity()) != 0 {
			t.Error("the parity is still there")
		}
	})
}

func TestFencedStoreGivesNoVerdictAndChangesNothing(t *testing.T) {
	run(t, func(r *rig) {
		p := r.put(1, 100)
		for _, call := range []func(s *striped.Store) error{
			func(s *striped.Store) error { return s.Delete(r.ctx, p.ID) },
			func(s *striped.Store) error { return s.Tend(r.ctx, p) },
			func(s *striped.Store) error { return s.Put(r.ctx, packstore.Pack{Size: 1}, bytes.NewReader(r.data)) },
			func(s *striped.Store) error { return s.ReadAt(r.ctx, p, make([]byte, 1), 0) },
			func(s *striped.Store) error { _, err := s.Examine(r.ctx, p); return err },
			func(s *striped.Store) error { _, err := s.List(r.ctx); return err },
		} {
			old := r.store
			r.start(r.Cluster)
			if err := call(old); !errors.Is(err, vault.ErrFenced) || errors.Is(err, packstore.ErrLost) {
				t.Errorf("got %v", err)
			}
		}
		r.lists(p)
	})
}

func TestAbandonedReadLeavesTheBufferAndOtherReadersAlone(t *testing.T) {
	run(t, func(r *rig) {
		r.start(faulty.Wrap(r, faulty.Hooks{Read: func(ctx context.Context, _ faulty.Call, _ int64, _ []byte) error {
			return wait.For(ctx, time.Minute)
		}}))
		p, buf, others := r.put(1, 100), make([]byte, 100), make([]byte, 100)
		other := make(chan error)
		go func() { other <- r.store.ReadAt(r.ctx, p, others, 0) }()
		ctx, cancel := context.WithTimeout(r.ctx, time.Second)
		defer cancel()
		began := time.Now()
		r.want(r.store.ReadAt(ctx, p, buf, 0), context.DeadlineExceeded)
		if time.Since(began) != time.Second {
			t.Errorf("it gave up after %v", time.Since(began))
		}
		clear(buf)
		r.Must(<-other)
		if !bytes.Equal(others, r.data[:100]) {
			t.Error("the other reader got wrong bytes")
		}
		r.Must(r.store.Delete(r.ctx, p.ID))
		time.Sleep(time.Hour)
		if !bytes.Equal(buf, make([]byte, 100)) {
			t.Error("the buffer was written to")
		}
	})
}

// crashes kills a process at each of its changes in turn, but for the writing of bytes. One
// cluster serves them all, so prepare gets a new pack's number each time.
func crashes(r *rig, prepare func(n byte) packstore.Pack, work func(packstore.Pack) error, check func(p packstore.Pack, err error)) {
	for step := int64(1); !r.t.Failed(); step++ {
		p := prepare(byte(step))
		var changes atomic.Int64
		var armed atomic.Bool
		r.start(faulty.Wrap(r, faulty.Hooks{Before: func(_ context.Context, call faulty.Call) error {
			if armed.Load() && call.Mutates && call.Op != "Write" && call.Op != "Touch" {
				changes.Add(1)
			}
			if changes.Load() >= step {
				return errInjected
			}
			return nil
		}}))
		armed.Store(true)
		err := work(p)
		r.vault.Close()
		r.start(r.Cluster)
		check(p, err)
		if r.t.Failed() {
			r.t.Logf("after a crash at change %d: %v", step, err)
		}
		if changes.Load() < step {
			r.Must(err)
			return
		}
	}
}

func TestPutKilledAtEveryStep(t *testing.T) {
	long(t)
	run(t, func(r *rig) {
		crashes(r, func(n byte) packstore.Pack { return packstore.Pack{ID: packstore.ID{n}, Size: large} },
			func(p packstore.Pack) error { return r.store.Put(r.ctx, p, bytes.NewReader(r.data)) },
			func(p packstore.Pack, err error) {
				if err == nil {
					r.reads(p)
				} else {
					r.lists()
				}
				r.Must(r.vault.Tidy(r.ctx))
			})
	})
}

func TestDeleteKilledAtEveryStepLeavesNoParity(t *testing.T) {
	long(t)
	run(t, func(r *rig) {
		crashes(r, r.coded, func(p packstore.Pack) error { return r.store.Delete(r.ctx, p.ID) }, func(packstore.Pack, error) {
			traces, err := r.store.List(r.ctx)
			r.Must(err)
			for _, id := range traces {
				r.Must(r.store.Delete(r.ctx, id))
			}
			r.lists()
			if len(r.Parity()) > 0 {
				t.Errorf("parity is left: %v", r.Parity())
			}
		})
	})
}

func TestTendKilledAtEveryStep(t *testing.T) {
	long(t)
	run(t, func(r *rig) {
		crashes(r, func(n byte) packstore.Pack { return r.put(n, large) }, func(p packstore.Pack) error { return r.store.Tend(r.ctx, p) },
			func(p packstore.Pack, _ error) {
				r.Must(r.store.Tend(r.ctx, p))
				r.is(p, packstore.Condition{Coded: true})
				r.reads(p)
				r.Must(r.store.Delete(r.ctx, p.ID))
				if len(r.Parity()) > 0 {
					t.Errorf("parity is left: %v", r.Parity())
				}
			})
	})
}
