package survey_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

const name = "/data/f"

var errInjected = errors.New("injected")

// A rig has one raided file of 6 blocks in rs(6,4), and a Surveyor whose calls pass through before.
type rig struct {
	*world.World
	*testing.T
	s       *survey.Surveyor
	stripes [][]store.Block
	first   parity.Name
	before  func(faulty.Call) error
}

func scenario(t *testing.T, title string, body func(r *rig)) {
	t.Run(title, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			r := &rig{World: world.New(t, 1), T: t, before: func(faulty.Call) error { return nil }}
			r.first = r.raid(name)
			_, r.stripes = r.Stripes(name)
			hooks := faulty.Hooks{Before: func(_ context.Context, c faulty.Call) error { return r.before(c) }}
			r.s = survey.New(faulty.Wrap(r.Cluster, hooks), "/raid", nil)
			body(r)
		})
	})
}

func (r *rig) raid(path string) parity.Name {
	r.WriteWith(path, 6*world.BlockSize, local.PutOptions{})
	return r.encode(path)
}

func (r *rig) encode(path string) parity.Name {
	cfg := r.Config("placement: {settle: 0s}\ncodes: [{id: small, family: rs, data: 4, parity: 2}]")
	r.Must(raidnode.New(r.Cluster, cfg, raidnode.Options{}).Raid(r.Context(), []string{path}, "small", func(raidnode.Outcome) {}))
	r.Must(r.Flush())
	return r.Marker(path).Name()
}

func (r *rig) fail(op string) {
	r.before = func(c faulty.Call) error { return map[string]error{op: errInjected}[c.Op] }
}

func (r *rig) protection(path string) *survey.Protection {
	r.Helper()
	p, err := r.s.Protection(r.Context(), r.File(path))
	r.Must(err)
	return p
}

func (r *rig) cover() *survey.Cover {
	r.Helper()
	c, err := r.s.ReadCover(r.Context(), r.first, nil)
	r.Must(err)
	return c
}

// wantData spells each data member as a letter: Intact, Wider (grown), Stray, Gone, or - for absent.
func (r *rig) wantData(stripes []*survey.Stripe, want string) {
	r.Helper()
	var got []byte
	for _, s := range stripes {
		for _, m := range s.Data() {
			got = append(got, "-IWSG"[m.Match])
		}
	}
	if string(got) != want {
		r.Errorf("the data members are %s, want %s", got, want)
	}
}

func (r *rig) wantError(err error, says string) {
	r.Helper()
	if err == nil || !strings.Contains(err.Error(), says) {
		r.Errorf("got %v, want an error that says %q", err, says)
	}
}

func holder(b store.Block) store.NodeID { return b.Replicas[0].Node }

func TestProtection(t *testing.T) {
	scenario(t, "an unchanged file costs no read", func(r *rig) {
		r.fail("ReadReplica")
		p := r.protection(name)
		r.wantData(p.Current.Stripes, "IIIIII--")
		if p.Changed() || p.Stale(nil) != "" || !p.Covered(nil) || p.ThinWithoutParity() || p.Raised() {
			r.Errorf("something is said to be wrong with %+v", p)
		}
	})
	scenario(t, "one replica and no marker", func(r *rig) {
		r.WriteWith("/one", 10, local.PutOptions{Replication: 1})
		r.WriteWith("/two", 10, local.PutOptions{Replication: 2})
		if one := r.protection("/one"); one.Marker != nil || !one.ThinWithoutParity() || r.protection("/two").ThinWithoutParity() {
			r.Error("want only the file with one replica thin without parity")
		}
	})
	for stale, harm := range map[string]func(r *rig){
		"it has changed since it was raided": func(r *rig) { r.Grow(name, 5) },
		"its parity file is gone":            func(r *rig) { r.Must(r.Delete(r.Context(), r.s.Root.Path(r.first))) },
		"all the parity of stripe 1 is lost": func(r *rig) { r.Lose(r.stripes[1][4:]...) },
	} {
		scenario(t, stale, func(r *rig) {
			harm(r)
			if p := r.protection(name); p.Stale(nil) != stale || p.Covered(nil) {
				r.Errorf("it is stale for %q, and covered: %v", p.Stale(nil), p.Covered(nil))
			}
		})
	}
	scenario(t, "another file in the parity's place", func(r *rig) {
		r.WriteWith(r.s.Root.Path(r.first), 4*world.BlockSize, local.PutOptions{})
		if p := r.protection(name); p.Current != nil {
			r.Error("it is taken for the parity")
		}
	})
	scenario(t, "raised by its owner", func(r *rig) {
		for replication, unraid := range map[int]bool{2: false, 3: true} {
			r.Must(r.SetReplication(r.Context(), r.first.Inode, replication))
			if p := r.protection(name); !p.Raised() || p.UnraidAsked() != unraid {
				r.Errorf("at %d: raised: %v, unraid asked: %v", replication, p.Raised(), p.UnraidAsked())
			}
		}
	})
	scenario(t, "failures are not taken for a lack of parity", func(r *rig) {
		_, err := survey.New(r.Cluster, "/other", nil).Protection(r.Context(), r.File(name))
		r.wantError(err, "set parity_root back")
		for _, op := range []string{"Attr", "Stat"} {
			r.fail(op)
			_, err = r.s.Protection(r.Context(), r.File(name))
			r.wantError(err, errInjected.Error())
		}
		_, err = r.s.Code(codes.Spec{Family: "future", Data: 4, Parity: 2})
		r.wantError(err, "newer hdfsraid")
	})
	scenario(t, "only what the code cannot compute is unrecoverable", func(r *rig) {
		r.Lose(r.stripes[0][0], r.stripes[0][1], r.stripes[0][5], r.stripes[1][0], r.stripes[1][1])
		p := r.protection(name)
		if lost := p.Unrecoverable(nil); len(lost) != 2 || lost[0].ID != r.stripes[0][0].ID || lost[1].ID != r.stripes[0][1].ID {
			r.Errorf("got %v, want the first two blocks", lost)
		}
		if a, b := p.Current.Stripes[0], p.Current.Stripes[1]; a.Rebuildable(nil) != 0 || b.Rebuildable(nil) != codes.SetOf(0, 1) {
			r.Errorf("the stripes can rebuild %v and %v", a.Rebuildable(nil), b.Rebuildable(nil))
		}
	})
	scenario(t, "a renamed file is found", func(r *rig) {
		was := r.File(name)
		r.Relocate(name, "/data/g")
		r.Write(name, 1)
		p, err := r.s.ProtectionOf(r.Context(), was.Inode)
		r.Must(err)
		if at, err := r.s.PathOf(r.Context(), p, nil); at != "/data/g" {
			r.Errorf("it is at %q: %v", at, err)
		}
		r.Remove("/data/g")
		if _, err := r.s.Refresh(r.Context(), was); !survey.Vanished(err) {
			r.Errorf("once it is deleted, got %v", err)
		}
	})
}

func TestManifests(t *testing.T) {
	spoil := func(r *rig, blocks ...store.Block) {
		for _, b := range blocks {
			r.Must(r.Alter(b, holder(b), b.Length-30))
		}
	}
	scenario(t, "a bad copy is passed over and named", func(r *rig) {
		spoil(r, r.stripes[0][4])
		recipe, err := r.s.Recipe(r.Context(), r.protection(name).Current.Stripes[0], nil)
		if err != nil || recipe.Manifest.Source.Path != name || len(recipe.Bad) != 1 || recipe.Bad[0].Member != 4 {
			r.Errorf("got %+v and %v", recipe, err)
		}
		r.wantData(r.cover().Stripes, "SSSSSS--")
	})
	scenario(t, "with no good copy the stripe is unread", func(r *rig) {
		spoil(r, r.stripes[1][4:]...)
		if _, err := r.s.Recipe(r.Context(), r.protection(name).Current.Stripes[1], nil); !errors.Is(err, survey.ErrNoManifest) {
			r.Errorf("got %v", err)
		}
		if c := r.cover(); len(c.Stripes) != 1 || len(c.Unread) != 2 || c.MayRead(c.Unread[0]) {
			r.Errorf("got %+v, want the second stripe unread for good", c)
		}
		var errs []error
		for _, err := range r.s.Parity.Manifests(r.Context(), r.first, nil) {
			errs = append(errs, err)
		}
		if len(errs) != 2 || errs[0] != nil || !errors.Is(errs[1], survey.ErrNoManifest) {
			r.Errorf("listing them gave %v", errs)
		}
	})
	scenario(t, "a failed read proves nothing", func(r *rig) {
		r.fail("ReadReplica")
		if c := r.cover(); len(c.Unread) != 4 || !c.MayRead(c.Unread[0]) || !c.Nameless() {
			r.Errorf("got %+v, want all unread for now", c)
		}
	})
	scenario(t, "a stripe of other blocks is refused", func(r *rig) {
		stripe := r.protection(name).Current.Stripes[0]
		stripe.Members[2].Stamp++
		_, err := r.s.Recipe(r.Context(), stripe, nil)
		r.wantError(err, "was computed from")
	})
	scenario(t, "parity under another file's name is refused", func(r *rig) {
		other := parity.Name{Inode: r.first.Inode, Generation: 9}
		r.Must(r.Move(r.s.Root.Path(r.first), r.s.Root.Path(other)))
		if c, err := r.s.ReadCover(r.Context(), other, nil); err != nil || len(c.Stripes) > 0 {
			r.Errorf("got %+v and %v", c, err)
		}
	})
	scenario(t, "the last block encoded", func(r *rig) {
		last, err := r.s.Parity.LastEncoded(r.Context(), r.Marker(name), r.File(r.s.Root.Path(r.first)), nil)
		if err != nil || last.ID != r.stripes[1][1].ID {
			r.Errorf("got %+v and %v", last, err)
		}
	})
	scenario(t, "checksums show a wrong replica, and only reading shows rot", func(r *rig) {
		wrong, rotten := r.stripes[0][0], r.stripes[0][1]
		r.Must(r.Alter(wrong, holder(wrong), 3))
		r.Must(r.FlipBit(rotten, holder(rotten), 3))
		recipe, err := r.s.Recipe(r.Context(), r.protection(name).Current.Stripes[0], nil)
		r.Must(err)
		for i, b := range r.stripes[0] {
			confirmed, verified := r.s.Replicas.Confirm(r.Context(), recipe, i, holder(b)), r.s.Replicas.Verify(r.Context(), recipe, i, holder(b))
			if engine.Accuses(confirmed) != (i == 0) || engine.Accuses(verified) != (i < 2) {
				r.Errorf("member %d: Confirm gave %v, and Verify %v", i, confirmed, verified)
			}
		}
	})
}

func TestLocate(t *testing.T) {
	for title, c := range map[string]struct {
		change func(r *rig)
		want   string
		holder string
	}{
		"renamed":   {func(r *rig) { r.Must(r.Mkdir(r.Context(), "/far")); r.Relocate(name, "/far/f") }, "IIIIII--", "/far/f"},
		"deleted":   {func(r *rig) { r.Remove(name) }, "GGGGGG--", ""},
		"truncated": {func(r *rig) { r.Cut(name, 2*world.BlockSize+5) }, "IIGGGG--", name},
		"only in a snapshot, under a later name": {func(r *rig) {
			r.Relocate(name, "/data/g")
			r.Must(r.TakeSnapshot("/data", "s"))
			r.Remove("/data/g")
		}, "IIIIII--", "/data/.snapshot/s/g"},
	} {
		scenario(t, title, func(r *rig) {
			c.change(r)
			r.Must(r.Flush())
			cover := r.cover()
			r.Must(r.s.Locate(r.Context(), cover))
			r.wantData(cover.Stripes, c.want)
			if holders := cover.Holders(); len(holders) != min(len(c.holder), 1) || c.holder != "" && holders[0].Path != c.holder {
				r.Errorf("the holders are %v, want %q", holders, c.holder)
			}
		})
	}
	scenario(t, "a search that fails calls nothing gone", func(r *rig) {
		r.Relocate(name, "/data/g")
		cover := r.cover()
		r.fail("List")
		r.wantError(r.s.Locate(r.Context(), cover), errInjected.Error())
		r.wantData(cover.Stripes, "SSSSSS--")
	})
	scenario(t, "a NameNode that cannot say calls nothing gone", func(r *rig) {
		r.Remove(name)
		r.Must(r.Flush())
		cover := r.cover()
		r.fail("BlockExists")
		r.wantError(r.s.Locate(r.Context(), cover), errInjected.Error())
		r.wantData(cover.Stripes, "SSSSSS--")
	})
	scenario(t, "an appended file's old parity is found", func(r *rig) {
		r.WriteWith("/data/g", 6*world.BlockSize-9, local.PutOptions{})
		r.encode("/data/g")
		r.Grow("/data/g", 5)
		p := r.protection("/data/g")
		r.Must(r.s.Widen(r.Context(), p, nil))
		if len(p.Covers()) != 1 || p.Current != nil {
			r.Fatalf("got %+v", p)
		}
		r.wantData(p.Others[0].Stripes, "IIIIIW--")
	})
	scenario(t, "the stripe that a truncate cut", func(r *rig) {
		if stripe, err := r.s.CutStripe(r.Context(), r.protection(name)); stripe != nil || err != nil {
			r.Errorf("before the truncate, got %v and %v", stripe, err)
		}
		r.Cut(name, 2*world.BlockSize)
		stripe, err := r.s.CutStripe(r.Context(), r.protection(name))
		r.Must(err)
		r.wantData([]*survey.Stripe{stripe}, "IISS")
	})
}

func TestConcats(t *testing.T) {
	scenario(t, "the target finds the parity, and the parity the target", func(r *rig) {
		r.WriteWith("/data/target", world.BlockSize, local.PutOptions{Replication: 1})
		r.WriteWith("/data/bystander", world.BlockSize, local.PutOptions{Replication: 1})
		r.Must(r.Concat(r.Context(), "/data/target", []string{name}))
		p := r.protection("/data/target")
		r.Must(r.s.Concats.AddCovers(r.Context(), p, nil))
		if len(p.Others) != 1 || p.Others[0].Name != r.first {
			r.Fatalf("found the covers %v", p.Others)
		}
		r.wantData(p.Others[0].Stripes, "IIIIII--")

		r.fail("ReadReplica")
		unread := r.cover()
		if heirs, err := r.s.Concats.Heirs(r.Context(), unread, time.Now()); err != nil || len(heirs) != 1 || heirs[0].Path != "/data/target" || !heirs[0].Thin {
			r.Errorf("the heirs are %+v: %v", heirs, err)
		}
		r.fail("Snapshots")
		time.Sleep(time.Second)
		_, err := r.s.Concats.Heirs(r.Context(), unread, time.Now())
		r.wantError(err, errInjected.Error())
	})
}

func TestSnapshots(t *testing.T) {
	scenario(t, "thin copies are found without a hint", func(r *rig) {
		r.Must(r.TakeSnapshot("/data", "a"))
		r.Relocate(name, "/data/g")
		r.Must(r.TakeSnapshot("/data", "b"))
		copies, err := r.s.Snapshots.Copies(r.Context(), r.first.Inode)
		if err != nil || len(copies) != 2 || copies[0].Path != "/data/.snapshot/a/f" || copies[1].Path != "/data/.snapshot/b/g" {
			r.Errorf("got %v and %v", copies, err)
		}
		if !r.s.Snapshots.Have(r.Context(), name) || r.s.Snapshots.Have(r.Context(), "/data/h") {
			r.Error("want the old name in a snapshot, and no other")
		}
	})
	scenario(t, "a search that fails does not pass for a deleted file", func(r *rig) {
		r.Must(r.TakeSnapshot("/data", "a"))
		r.before = func(c faulty.Call) error { return map[string]error{"Stat": fs.ErrNotExist}[c.Op] }
		if _, err := r.s.Snapshots.Copies(r.Context(), r.first.Inode); err == nil || survey.Vanished(err) {
			r.Errorf("got %v", err)
		}
	})
	scenario(t, "only copies that we thinned count as having lost their parity", func(r *rig) {
		r.WriteWith("/data/own", 10, local.PutOptions{Replication: 1})
		r.Must(r.TakeSnapshot("/data", "a"))
		r.Remove(name)
		r.Remove("/data/own")
		ours := func() (paths []string) {
			each, err := r.s.Snapshots.Uncovered(r.Context(), []string{"/data/.snapshot/a"}, func(uint64) bool { return false })
			uncovered := slices.Collect(each)
			r.Must(err)
			for _, u := range uncovered {
				copied, err := r.s.Snapshots.CopyOfDeleted(r.Context(), u)
				r.Must(err)
				if copied != nil {
					paths = append(paths, copied.Path)
				}
			}
			return paths
		}
		if got := ours(); len(got) > 0 {
			r.Errorf("with the parity there, got %v", got)
		}
		r.Must(r.Delete(r.Context(), r.s.Root.Path(r.first)))
		if got := ours(); !slices.Equal(got, []string{"/data/.snapshot/a/f"}) {
			r.Errorf("with the parity gone, got %v", got)
		}
	})
}

func TestSnapshotPaths(t *testing.T) {
	roots := []string{"/.snapshot/all", "/data/.snapshot/s", "/dat/.snapshot/s", "/data/f/.snapshot/s"}
	got := survey.InSnapshots(roots, "/data/f")
	if !slices.Equal(got, []string{"/.snapshot/all/data/f", "/data/.snapshot/s/f"}) {
		t.Fatalf("got %v", got)
	}
	for _, p := range got {
		if !survey.InSnapshot(p) || survey.OutsideSnapshot(p) != "/data/f" {
			t.Errorf("%s leads back to %s", p, survey.OutsideSnapshot(p))
		}
	}
}

func TestWalk(t *testing.T) {
	scenario(t, "users' files in order", func(r *rig) {
		for _, p := range []string{"/a/1", "/a/2", "/b/1", "/stage/1", "/volume/1"} {
			r.Write(p, 1)
		}
		r.s.Staging, r.s.Elsewhere = "/stage", func(_ context.Context, p string) bool { return p == "/volume" }
		walk := func(from string, enter func(string) bool, want string) {
			r.Helper()
			var got []string
			for f, err := range r.s.WalkFrom(r.Context(), "/", from, enter) {
				got = append(got, f.Path+map[bool]string{true: "!"}[err != nil])
			}
			if strings.Join(got, " ") != want {
				r.Errorf("from %q: got %v, want %s", from, got, want)
			}
		}
		walk("", nil, "/a/1 /a/2 /b/1 /data/f")
		walk("/a/2", nil, "/a/2 /b/1 /data/f")
		walk("/a/3/gone", nil, "/b/1 /data/f")
		walk("", func(dir string) bool { return dir != "/a" }, "/b/1 /data/f")
		r.before = func(c faulty.Call) error { return map[string]error{"List/b": errInjected}[c.Op+c.Path] }
		walk("", nil, "/a/1 /a/2 /b! /data/f")
	})
	scenario(t, "parity by source", func(r *rig) {
		second, later := r.raid("/data/g"), parity.Name{Inode: r.first.Inode, Generation: 10}
		r.Write(r.s.Root.Path(later), 1)
		r.Write(r.s.Root.Path(r.first)+".bak", 1)
		if got, err := r.s.Parity.Generations(r.Context(), r.first.Inode); !slices.Equal(got, []parity.Name{later, r.first}) {
			r.Errorf("the generations are %v: %v", got, err)
		}
		list := func() (got []string) {
			for names, err := range r.s.Parity.Sources(r.Context()) {
				got = append(got, fmt.Sprint(names, err))
			}
			return got
		}
		both := fmt.Sprint([]parity.Name{r.first, later}, nil)
		if got, want := list(), []string{both, fmt.Sprint([]parity.Name{second}, nil)}; !slices.Equal(got, want) {
			r.Errorf("got %q, want %q", got, want)
		}
		r.before = func(c faulty.Call) error {
			return map[string]error{r.s.Root.Bucket(r.first.Inode): errInjected}[c.Path]
		}
		if got := list(); len(got) != 2 || !strings.Contains(got[0], second.String()) || !strings.Contains(got[1], errInjected.Error()) {
			r.Errorf("got %q, want the other source and then the error", got)
		}
	})
}

func TestOnlyDamageIsReported(t *testing.T) {
	for title, c := range map[string]struct {
		meanwhile func(r *rig, b store.Block)
		cause     error
		damage    bool
	}{
		"wrong bytes":               {func(*rig, store.Block) {}, engine.ErrMismatch, true},
		"a replica that vanished":   {func(r *rig, b store.Block) { r.Must(r.Vanish(b, holder(b))) }, store.ErrNoReplica, true},
		"a replica that is back":    {func(*rig, store.Block) {}, store.ErrNoReplica, false},
		"a block that was cut into": {func(r *rig, _ store.Block) { r.Cut(name, 5) }, engine.ErrMismatch, false},
		"a file that was deleted":   {func(r *rig, _ store.Block) { r.Remove(name) }, engine.ErrMismatch, false},
		"a replica that was surplus": {func(r *rig, b store.Block) {
			r.Must(r.MoveReplica(r.Context(), b, store.Move{From: holder(b), Via: holder(b), To: store.Replica{Node: holder(r.stripes[0][1]), Storage: store.Disk}}))
			r.Must(r.Flush())
		}, store.ErrNoReplica, false},
	} {
		scenario(t, title, func(r *rig) {
			stripe, b := r.protection(name).Current.Stripes[0], r.stripes[0][0]
			c.meanwhile(r, b)
			told := 0
			r.before = func(c faulty.Call) error {
				if c.Op == "ReportCorrupt" {
					told++
				}
				return nil
			}
			twice := slices.Repeat([]engine.Fault{{Member: 0, Node: holder(b), Cause: c.cause}}, 2)
			want := map[bool]int{true: 1}[c.damage]
			if bad, err := r.s.Replicas.Damage(r.Context(), stripe, twice, nil); err != nil || len(bad) != want || told > 0 {
				r.Errorf("Damage gave %v and %v, and told the NameNode %d times", bad, err, told)
			}
			if bad, err := r.s.Replicas.Report(r.Context(), stripe, twice, nil); err != nil || len(bad) != want || told != want {
				r.Errorf("Report gave %v and %v, and told the NameNode %d times", bad, err, told)
			}
		})
	}
}

func TestASealChangesWithWhatAVerdictRestsOn(t *testing.T) {
	seal := func(change func(f *store.File, nodes []store.Node)) string {
		nodes := []store.Node{{ID: "a", Rack: "/1"}, {ID: "b", Rack: "/2"}, {ID: "c", Rack: "/2"}}
		f := store.File{Inode: 1, Replication: 2, Blocks: []store.Block{{ID: 1, Stamp: 1, Length: 9, Replicas: []store.Replica{{Node: "a"}, {Node: "b"}}}}}
		change(&f, nodes)
		return survey.NewNodes(nodes).Seal(f)
	}
	was := seal(func(*store.File, []store.Node) {})
	if seal(func(f *store.File, _ []store.Node) { f.Path = "/moved"; slices.Reverse(f.Blocks[0].Replicas) }) != was {
		t.Error("it changes with the path, or the order of replicas")
	}
	for what, change := range map[string]func(f *store.File, nodes []store.Node){
		"replication":    func(f *store.File, _ []store.Node) { f.Replication = 1 },
		"an append":      func(f *store.File, _ []store.Node) { f.Open = true },
		"a stamp":        func(f *store.File, _ []store.Node) { f.Blocks[0].Stamp++ },
		"corruption":     func(f *store.File, _ []store.Node) { f.Blocks[0].Corrupt = true },
		"a move":         func(f *store.File, _ []store.Node) { f.Blocks[0].Replicas[1].Node = "c" },
		"a node's death": func(_ *store.File, nodes []store.Node) { nodes[1].Down = true },
		"a node's rack":  func(_ *store.File, nodes []store.Node) { nodes[1].Rack = "/1" },
	} {
		if seal(change) == was {
			t.Errorf("it does not change with %s", what)
		}
	}
}
