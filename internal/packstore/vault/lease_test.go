package vault_test

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
)

func isLost(v *vault.Vault) bool {
	select {
	case <-v.Lost():
		return true
	default:
		return false
	}
}

func TestHandingOver(t *testing.T) {
	run(t, func(r rig) {
		r.Write(home+"/notes", 1)
		_, err := vault.Look(r.ctx, r, home)
		r.want(err, fs.ErrNotExist)
		reluctant := as("a")
		reluctant.Create = false
		_, err = r.try(r, reluctant)
		r.want(err, fs.ErrNotExist)

		a, onlooker := r.take(r, "a"), r.look()
		r.Must(r.publish(a, 1, "one "))
		_, err = r.try(r, as("b"))
		held := vault.Holder{Cache: as("a").Cache, Host: "a.example.com", Held: true, Term: 1}
		if e, ok := errors.AsType[*vault.HeldError](err); !ok || e.Holder != held || onlooker.Holder() != held {
			t.Fatalf("got %v and %+v, want them to name %+v", err, onlooker.Holder(), held)
		}
		r.Must(errors.Join(a.Release(r.ctx), a.Release(r.ctx), onlooker.Release(r.ctx)))
		b := r.take(r, "b")
		held.Held = false
		if b.Holder() != held || b.ID() != a.ID() || b.ID() == [16]byte{} {
			t.Errorf("found %+v with id %x, want %+v with %x", b.Holder(), b.ID(), held, a.ID())
		}
		r.Must(r.publish(b, 2, "two"))
		for _, v := range []*vault.Vault{a, onlooker} {
			r.want(r.publish(v, 3, "three"), vault.ErrNotHeld)
			r.want(v.DeleteRecord(r.ctx, vault.Record{Seq: 1}), vault.ErrNotHeld)
			r.want(v.Tidy(r.ctx), vault.ErrNotHeld)
			if got := r.texts(v); got != "one two" || isLost(v) {
				t.Errorf("read %q; lost: %v", got, isLost(v))
			}
		}
		r.Must(b.Tidy(r.ctx))
		r.CheckBytes()
	})
}

func TestSeizing(t *testing.T) {
	run(t, func(r rig) {
		a, seize := r.take(r, "a"), as("b")
		seize.Seize = true
		_, err := r.try(r, seize)
		if e, ok := errors.AsType[*vault.HeldError](err); !ok || !e.Alive {
			t.Fatalf("seizing from a running holder: %v", err)
		}

		// Safe mode stops the heartbeat of a holder that is well.
		time.AfterFunc(100*time.Millisecond, func() { r.SetSafeMode(true) })
		time.AfterFunc(20*time.Second, func() { r.SetSafeMode(false) })
		_, err = r.try(r, seize)
		r.want(err, store.ErrSafeMode)
		r.want(r.publish(a, 1, "x"), store.ErrSafeMode)
		time.Sleep(time.Minute)
		r.Must(r.publish(a, 1, "x"))

		a.Close()
		began := time.Now()
		b, err := r.try(r, seize)
		r.Must(err)
		if took := time.Since(began); took != 10*time.Second || !b.Holder().Held {
			t.Errorf("it took %v, and found %+v", took, b.Holder())
		}
		r.want(a.Release(r.ctx), vault.ErrFenced)
	})
}

func TestOnlyNotFoundFences(t *testing.T) {
	run(t, func(r rig) {
		away := &fault{kind: "crash", step: 1, act: func() error { return errInjected }}
		a := r.take(away.wrap(r), "a")
		away.armed.Store(true)
		time.Sleep(time.Minute)
		away.armed.Store(false)
		if isLost(a) || !away.fired.Load() {
			t.Fatal("an outage must be met, and must not fence the holder")
		}
		r.take(r, "a")
		time.Sleep(4 * time.Second)
		if !isLost(a) {
			t.Fatal("the heartbeat did not notice the new term")
		}
	})
}

func TestTakingAndReleasingFailAtEveryStep(t *testing.T) {
	everyStep(t, func(r rig, f *fault) {
		f.armed.Store(true)
		v, err := r.try(f.wrap(r), as("a"))
		if errors.Is(err, fs.ErrNotExist) {
			r.t.Errorf("a fault was taken for a missing volume: %v", err)
		}
		if err == nil && v.Release(r.ctx) == nil && r.look().Holder().Held {
			r.t.Error("Release succeeded, and the volume is held")
		}
		again := r.take(r, "a")
		r.Must(errors.Join(r.publish(again, 1, "x"), again.Tidy(r.ctx)))
		if got := r.tree(home); len(got) != 9 {
			r.t.Errorf("want three levels, five subdirectories and a record; got %v", got)
		}
	}, "failure", "lost reply", "crash")
}

func TestLostReplyToTheRenameIsNoFailure(t *testing.T) {
	run(t, func(r rig) {
		v := r.take(faulty.Wrap(r, faulty.Hooks{After: func(_ context.Context, call faulty.Call) error {
			if call.Op == "Rename" {
				return errInjected
			}
			return nil
		}}), "a")
		r.Must(errors.Join(r.publish(v, 1, "x"), v.Release(r.ctx)))
	})
}

// A rival with the same cache is a copied machine, which no lock keeps out.
func TestRivalAtEveryStepLeavesOneHolder(t *testing.T) {
	for _, rival := range []string{"a", "b"} {
		everyStep(t, func(r rig, f *fault) {
			var both [2]*vault.Vault
			f.act = func() error {
				both[1], _ = r.try(r, as(rival))
				if both[1] != nil {
					return both[1].Tidy(r.ctx)
				}
				return nil
			}
			f.armed.Store(true)
			both[0], _ = r.try(f.wrap(r), as("a"))
			f.armed.Store(false)
			holders := 0
			for i, v := range both {
				if v != nil && r.publish(v, uint64(i+1), "x") == nil {
					holders++
				}
			}
			if got := r.texts(r.look()); holders != 1 || got != "x" {
				r.t.Errorf("%d holders wrote %q", holders, got)
			}
		}, "rival")
	}
}

func TestFencedAtEveryStepChangesNothing(t *testing.T) {
	everyStep(t, func(r rig, f *fault) {
		old := r.take(f.wrap(r), "a")
		r.Must(r.publish(old, 1, "one"))
		var heir *vault.Vault
		var inherited string
		f.act = func() error {
			heir = r.take(r, "a")
			inherited = r.texts(heir)
			return nil
		}
		f.armed.Store(true)
		err := errors.Join(r.publish(old, 2, "two"), old.DeleteRecord(r.ctx, vault.Record{Seq: 1}), old.Tidy(r.ctx))
		f.armed.Store(false)
		if heir == nil {
			return
		}
		r.want(err, vault.ErrFenced)
		r.want(old.Release(r.ctx), vault.ErrFenced)
		if got := r.texts(r.look()); got != inherited || !isLost(old) {
			r.t.Errorf("the heir found %q, and now there is %q; lost: %v", inherited, got, isLost(old))
		}
		r.Must(r.publish(heir, 3, "three"))
	}, "takeover")
}

func TestLookIsNotMisledByARename(t *testing.T) {
	everyStep(t, func(r rig, f *fault) {
		r.Must(r.publish(r.take(r, "a"), 1, "one"))
		f.act = func() error { r.take(r, "a"); return nil }
		f.armed.Store(true)
		v, err := vault.Look(r.ctx, f.wrap(r), home)
		r.Must(err)
		if got := r.texts(v); got != "one" {
			r.t.Errorf("read %q", got)
		}
	}, "takeover")
}

func TestRefusals(t *testing.T) {
	refused := func(r rig, o vault.TakeOptions, words string) {
		r.t.Helper()
		if _, err := r.try(r, o); err == nil || errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), words) {
			r.t.Errorf("got %v, want %q", err, words)
		}
	}
	run(t, func(r rig) {
		refused(r, as("/"), "32 hex digits")
		r.Must(r.Mkdir(r.ctx, home+"/volume-v3"))
		refused(r, as("a"), "newer hdfsraid")
	})
	run(t, func(r rig) {
		odd := as("a")
		odd.Host = "../é:" + strings.Repeat("x", 300)
		_, err := r.try(r, odd)
		r.Must(err)
		dir := r.tree(home)[2].Path
		r.Must(r.Mkdir(r.ctx, path.Join(path.Dir(dir), "9"+path.Base(dir))))
		refused(r, as("a"), "has 2")
		r.Must(r.Delete(r.ctx, path.Dir(dir)))
		refused(r, as("a"), "has 0")
	})
}
