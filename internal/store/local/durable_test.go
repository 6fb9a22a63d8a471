package local_test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
)

func ok(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func openDir(t *testing.T, dir string) *local.Cluster {
	t.Helper()
	c, err := local.Open(dir)
	ok(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

// crashed is what a process that was killed now would leave of dir.
func crashed(t *testing.T, dir string) string {
	t.Helper()
	left := t.TempDir()
	ok(t, os.CopyFS(left, os.DirFS(dir)))
	return left
}

func statOf(t *testing.T, c *local.Cluster, path string) store.File {
	t.Helper()
	f, err := c.Stat(t.Context(), path)
	ok(t, err)
	for _, b := range f.Blocks {
		slices.SortFunc(b.Replicas, func(a, b store.Replica) int { return strings.Compare(string(a.Node), string(b.Node)) })
	}
	return f
}

func replicaFiles(t *testing.T, dir, pattern string) []string {
	t.Helper()
	found, err := filepath.Glob(filepath.Join(dir, "rack*", "node*", pattern))
	ok(t, err)
	return found
}

func putText(t *testing.T, c *local.Cluster, path string, replication int) store.File {
	t.Helper()
	ok(t, c.Put(path, strings.NewReader("bytes that must survive"), local.PutOptions{Replication: replication}))
	return statOf(t, c, path)
}

func wantText(t *testing.T, c *local.Cluster, path string) {
	t.Helper()
	if got, err := c.ReadFile(path); err != nil || string(got) != "bytes that must survive" {
		t.Errorf("%s reads as %q, %v", path, got, err)
	}
}

func TestEachCallSurvivesACrash(t *testing.T) {
	t.Parallel()
	ctx, dir := t.Context(), filepath.Join(t.TempDir(), "new", "store")
	c := openDir(t, dir)
	const odd = "/d/caf\xe9 %41"
	write := func(path string) error {
		w, err := c.Create(ctx, store.NewFile{Path: path, BlockSize: 1 << 20, Targets: []store.Replica{{Node: "node003"}}})
		ok(t, err)
		_, err = w.Write([]byte(path))
		return errors.Join(err, w.Commit())
	}
	for i, step := range []func() error{
		func() error { return c.Mkdir(ctx, "/d") },
		func() error { return errors.Join(write("/d/a"), write("/d/b")) },
		func() error { return c.Concat(ctx, "/d/a", []string{"/d/b"}) },
		func() error { return c.SetAttr(ctx, statOf(t, c, "/d/a").Inode, "trusted.x", []byte{0, 255}) },
		func() error {
			move := store.Move{From: "node003", To: store.Replica{Node: "node017"}}
			return errors.Join(c.MoveReplica(ctx, statOf(t, c, "/d/a").Blocks[0], move), c.PowerCut(), c.Flush())
		},
		func() error { return c.TakeSnapshot("/d", "s") },
		func() error { return c.Rename(ctx, "/d/a", odd) },
		func() error { return c.Delete(ctx, odd) },
	} {
		ok(t, step())
		again := openDir(t, crashed(t, dir))
		for _, path := range []string{"/d", "/d/a", "/d/b", odd, "/d/.snapshot/s/a"} {
			view := func(c *local.Cluster) []any {
				f, err := c.Stat(ctx, path)
				data, _ := c.ReadFile(path)
				attr, _ := c.AttrAt(ctx, path, "trusted.x")
				edit, _ := c.LastEdit(ctx)
				return []any{f, fmt.Sprint(err), data, attr, edit}
			}
			if got, want := view(again), view(c); !reflect.DeepEqual(got, want) {
				t.Errorf("after step %d, %q is\n%v, want\n%v", i, path, got, want)
			}
		}
	}
}

func TestACrashLeavesLateWorkToTheNextProcess(t *testing.T) {
	t.Parallel()
	ctx, dir := t.Context(), t.TempDir()
	c := openDir(t, dir)
	thin, thick := putText(t, c, "/thin", 3), putText(t, c, "/thick", 1)
	putText(t, c, "/deleted", 3)
	c.SetLag(1 << 50)
	ok(t, c.SetReplication(ctx, thin.Inode, 1), c.SetReplication(ctx, thick.Inode, 2), c.Delete(ctx, "/deleted"))
	w, err := c.Create(ctx, store.NewFile{Path: "/unfinished", BlockSize: 1 << 20, Targets: []store.Replica{{Node: "node000"}}})
	ok(t, err)
	unfinished := statOf(t, c, "/unfinished")
	dir = crashed(t, dir)
	for _, name := range []string{"blk_%d", "blk_%d.meta", "blk_%d.part"} {
		ok(t, os.WriteFile(filepath.Join(dir, "rack0/node000", fmt.Sprintf(name, w.Block().ID)), []byte("x"), 0o600))
	}

	c = openDir(t, dir)
	wantText(t, c, "/thin")
	if f := statOf(t, c, "/unfinished"); f.Open || f.Length != 0 {
		t.Errorf("the dead writer's file is %+v", f)
	}
	if files := replicaFiles(t, dir, "blk_*"); len(files) != 2*(1+2) || len(statOf(t, c, "/thick").Blocks[0].Replicas) != 2 {
		t.Errorf("the nodes hold %v, want one replica of /thin and two of /thick", files)
	}
	if f := putText(t, c, "/next", 1); f.Inode <= unfinished.Inode || f.Blocks[0].ID <= w.Block().ID {
		t.Errorf("%+v has an id that was used before", f)
	}
}

func TestBadReplicasAreKnownToTheNextProcessAndKept(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	c := openDir(t, dir)
	reported, cut := putText(t, c, "/reported", 1).Blocks[0], putText(t, c, "/cut", 1).Blocks[0]
	ok(t, c.ReportCorrupt(t.Context(), reported, reported.Replicas[0].Node), c.Close())
	ok(t, os.Truncate(replicaFiles(t, dir, fmt.Sprint("blk_", cut.ID))[0], 5))
	c = openDir(t, dir)
	for _, path := range []string{"/reported", "/cut"} {
		if b := statOf(t, c, path).Blocks[0]; !b.Corrupt || len(b.Replicas) != 1 {
			t.Errorf("%s has %+v, want one corrupt replica", path, b.Replicas)
		}
	}
}

func TestAChangeThatCannotBeSavedDeletesNothing(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	c := openDir(t, dir)
	putText(t, c, "/a", 1)
	obstacle := filepath.Join(dir, "namespace.part")
	ok(t, os.Mkdir(obstacle, 0o700))
	deleteErr := c.Delete(t.Context(), "/a")
	if _, err := c.Stat(t.Context(), "/a"); deleteErr == nil || err == nil || errors.Is(err, fs.ErrNotExist) || c.Flush() == nil {
		t.Fatalf("delete gave %v, and then stat %v", deleteErr, err)
	}
	left := crashed(t, dir)
	wantText(t, openDir(t, left), "/a")
	ok(t, os.Remove(obstacle))
	if _, err := c.Stat(t.Context(), "/a"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("once it can save, stat gives %v", err)
	}
}

func TestOpenRefuses(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	c := openDir(t, dir)
	namespace := filepath.Join(dir, "namespace")
	old, oldErr := os.ReadFile(namespace)
	putText(t, c, "/a", 1)
	if _, err := local.Open(dir); !errors.Is(err, local.ErrInUse) {
		t.Errorf("a second Open gave %v", err)
	}
	good, err := os.ReadFile(namespace)
	ok(t, oldErr, err, c.Close())
	if err := c.Mkdir(t.Context(), "/late"); err == nil {
		t.Error("a closed store took a change")
	}
	copies := namespaceCopies(t, dir)
	for want, stored := range map[string][]byte{
		"is missing":       nil,
		"older than":       old,
		"is damaged":       bytes.Replace(good, []byte(`"a"`), []byte(`"b"`), 1),
		"upgrade hdfsraid": []byte("hdfsraid-namespace 3 01234567\nwho knows"),
	} {
		for _, path := range copies {
			ok(t, os.WriteFile(path, stored, 0o600))
			if stored == nil {
				ok(t, os.Remove(path))
			}
		}
		if _, err := local.Open(dir); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	for _, path := range copies {
		ok(t, os.WriteFile(path, good, 0o600))
	}
	wantText(t, openDir(t, dir), "/a")
}
