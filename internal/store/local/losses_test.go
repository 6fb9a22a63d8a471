package local_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
)

// onNode0 makes a store with /one and /three, which have that many replicas, one of them on node000.
func onNode0(t *testing.T) (c *local.Cluster, dir string) {
	t.Helper()
	dir = t.TempDir()
	c = openDir(t, dir)
	for path, replicas := range map[string]int{"/one": 1, "/three": 3} {
		ok(t, c.Put(path, strings.NewReader("bytes that must survive"), local.PutOptions{Replication: replicas, From: "node000"}))
	}
	return c, dir
}

func eachFile(dir, pattern string, harm func(string) error) error {
	paths, err := filepath.Glob(filepath.Join(dir, "rack0/node000", pattern))
	for _, path := range paths {
		err = errors.Join(err, harm(path))
	}
	return err
}

func isLost(b store.Block) bool { return b.Corrupt || len(b.Replicas) == 0 }

func TestEveryKindOfLossIsNoticedByEveryKindOfLook(t *testing.T) {
	t.Parallel()
	losses := map[string]func(dir string) error{
		"rack deleted":      func(dir string) error { return os.RemoveAll(filepath.Join(dir, "rack0")) },
		"node emptied":      func(dir string) error { return eachFile(dir, "*", os.Remove) },
		"checksums deleted": func(dir string) error { return eachFile(dir, "*.meta", os.Remove) },
		"cut short": func(dir string) error {
			return eachFile(dir, "blk_*[0-9]", func(path string) error { return os.Truncate(path, 5) })
		},
		"link to nowhere": func(dir string) error {
			rack := filepath.Join(dir, "rack0")
			return errors.Join(os.RemoveAll(rack), os.Symlink(filepath.Join(dir, "no/disk"), rack))
		},
	}
	for name, lose := range losses {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			for _, look := range []string{"stat", "inode", "list", "corrupt files", "restart"} {
				c, dir := onNode0(t)
				ctx, inode := t.Context(), statOf(t, c, "/one").Inode
				ok(t, lose(dir))
				var noticed bool
				switch look {
				case "restart":
					ok(t, c.Close())
					c = openDir(t, dir)
					fallthrough
				case "stat":
					noticed = isLost(statOf(t, c, "/one").Blocks[0])
				case "inode":
					f, err := c.StatInode(ctx, inode)
					noticed = err == nil && isLost(f.Blocks[0])
				case "list":
					for f, err := range c.List(ctx, "/", "") {
						noticed = noticed || err == nil && f.Path == "/one" && isLost(f.Blocks[0])
					}
				case "corrupt files":
					lost, err := c.CorruptFiles(ctx, 9)
					noticed = err == nil && slices.Equal(lost, []string{"/one"})
				}
				statOf(t, c, "/three")
				ok(t, c.Flush())
				three := statOf(t, c, "/three").Blocks[0]
				if held := replicaFiles(t, dir, fmt.Sprint("blk_", three.ID)); !noticed || len(three.Replicas) != 3 || len(held) != 3 {
					t.Errorf("%s: noticed %v; /three is listed on %v, and is in %v", look, noticed, three.Replicas, held)
				}
				wantText(t, c, "/three")
			}
		})
	}
}

func TestADiskThatComesBackIsUsedAgain(t *testing.T) {
	t.Parallel()
	c, dir := onNode0(t)
	rack, away := filepath.Join(dir, "rack0"), filepath.Join(dir, "away")
	ok(t, os.Rename(rack, away), os.WriteFile(rack, nil, 0o600))
	if nodes, err := c.Nodes(t.Context()); err != nil || !nodes[0].Down || !isLost(statOf(t, c, "/one").Blocks[0]) {
		t.Fatalf("without its disk, the node is %+v, %v", nodes[0], err)
	}
	ok(t, os.Remove(rack), os.Rename(away, rack))
	if nodes, err := c.Nodes(t.Context()); err != nil || nodes[0].Down {
		t.Fatalf("with its disk, the node is %+v, %v", nodes[0], err)
	}
	wantText(t, c, "/one")
}

func TestThinningKeepsAReplicaThatExists(t *testing.T) {
	t.Parallel()
	for survivor := range 3 {
		c, dir := onNode0(t)
		f := statOf(t, c, "/three")
		for _, path := range slices.Delete(replicaFiles(t, dir, fmt.Sprint("blk_", f.Blocks[0].ID)), survivor, survivor+1) {
			ok(t, os.Remove(path))
		}
		ok(t, c.SetReplication(t.Context(), f.Inode, 1), c.Flush())
		wantText(t, c, "/three")
	}
}

func flipABit(path string) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	data[len(data)/2] ^= 1
	return os.WriteFile(path, data, 0o600)
}

func TestScrubbingFindsRotInWhatIsDue(t *testing.T) {
	t.Parallel()
	c, dir := onNode0(t)
	scrub := func() (replicas int) {
		ok(t, c.ScrubDisks(t.Context(), time.Hour, func(int64) error { replicas++; return nil }))
		return replicas
	}
	ok(t, eachFile(dir, "blk_*[0-9]", flipABit))
	ok(t, eachFile(dir, "*.meta", func(path string) error { return os.Chtimes(path, time.Time{}, time.Unix(1e9, 0)) }))
	if first, second := scrub(), scrub(); first != 2 || second != 0 {
		t.Errorf("it read %d replicas and then %d, want the two old ones and then none", first, second)
	}
	if !statOf(t, c, "/one").Blocks[0].Corrupt {
		t.Error("the rot in /one went unnoticed")
	}
	held := replicaFiles(t, dir, fmt.Sprint("blk_", statOf(t, c, "/three").Blocks[0].ID))
	for _, path := range held {
		if data, err := os.ReadFile(path); string(data) != "bytes that must survive" || len(held) != 3 {
			t.Errorf("%s, one of %d, has %q, %v", path, len(held), data, err)
		}
	}
}

func namespaceCopies(t *testing.T, dir string) []string {
	t.Helper()
	return append([]string{filepath.Join(dir, "namespace")}, replicaFiles(t, dir, "namespace")...)
}

func wantFourCopies(t *testing.T, dir string) {
	t.Helper()
	copies, racks := namespaceCopies(t, dir), map[string]bool{}
	top, _ := os.ReadFile(copies[0])
	for _, path := range copies {
		racks[filepath.Dir(filepath.Dir(path))] = true
		if stored, err := os.ReadFile(path); err != nil || !bytes.Equal(stored, top) {
			t.Errorf("%s is not like the copy at the top: %v", path, err)
		}
	}
	if len(copies) != 4 || len(racks) != 4 {
		t.Errorf("the copies are %v, want one at the top and three in different racks", copies)
	}
}

func TestAnyOneCopyOfTheNamespaceIsEnough(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	c := openDir(t, dir)
	old, err := os.ReadFile(filepath.Join(dir, "namespace"))
	putText(t, c, "/a", 3)
	ok(t, err, c.Close())
	harms := []func(string) error{os.Remove, flipABit, func(path string) error { return os.WriteFile(path, old, 0o600) }}
	for survivor := range 4 {
		left := crashed(t, dir)
		for i, path := range slices.Delete(namespaceCopies(t, left), survivor, survivor+1) {
			ok(t, harms[(i+survivor)%3](path))
		}
		wantText(t, openDir(t, left), "/a")
		wantFourCopies(t, left)
	}
}

func TestLostCopiesOfTheNamespaceAreReplacedWhileOpen(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	c := openDir(t, dir)
	rack, away := filepath.Join(dir, "rack0"), filepath.Join(dir, "away")
	ok(t, os.Remove(filepath.Join(dir, "namespace")), os.RemoveAll(filepath.Join(dir, "rack1")))
	ok(t, os.Rename(rack, away), os.WriteFile(rack, nil, 0o600))
	_, err := c.Nodes(t.Context())
	ok(t, err)
	wantFourCopies(t, dir)

	ok(t, os.Remove(rack), os.Rename(away, rack))
	_, err = c.Nodes(t.Context())
	ok(t, err, c.Mkdir(t.Context(), "/later"))
	wantFourCopies(t, dir)
}

func TestAnotherStoresDiskIsRefused(t *testing.T) {
	t.Parallel()
	c, dir := onNode0(t)
	other, otherDir := onNode0(t)
	ok(t, c.Close(), other.Mkdir(t.Context(), "/later"), other.Close())
	ok(t, os.RemoveAll(filepath.Join(dir, "rack1")), os.Rename(filepath.Join(otherDir, "rack1"), filepath.Join(dir, "rack1")))
	if _, err := local.Open(dir); err == nil || !strings.Contains(err.Error(), "not of the same store") {
		t.Errorf("Open gave %v", err)
	}
}

// An old copy that stays could one day be the last, and undo finished changes.
func TestNoOldOrRottenCopyOfTheNamespaceStays(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	c := openDir(t, dir)
	old, err := os.ReadFile(filepath.Join(dir, "namespace"))
	ok(t, err, c.Mkdir(t.Context(), "/new"))
	age := func(path string) error { return os.WriteFile(path, old, 0o600) }
	for _, harm := range []func(string) error{age, flipABit} {
		for _, path := range namespaceCopies(t, dir)[:2] {
			ok(t, harm(path))
			_, err := c.Nodes(t.Context())
			ok(t, err)
			wantFourCopies(t, dir)
		}
	}
	ok(t, c.Close(), age(filepath.Join(dir, "rack4/node019/namespace")))
	openDir(t, dir)
	wantFourCopies(t, dir)
}

func TestAnotherUsersStoreIsRefused(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	ok(t, openDir(t, dir).Close())
	top := filepath.Join(dir, "namespace")
	if os.Geteuid() == 0 {
		ok(t, os.Chown(top, 1234, 1234))
	} else { // Only root can give a file away, so this borrows something of root's.
		ok(t, os.Remove(top), os.Symlink("/", top))
	}
	if _, err := local.Open(dir); err == nil || !strings.Contains(err.Error(), "belongs to user") {
		t.Errorf("opening it gave %v, want a refusal that names the owner", err)
	}
}
