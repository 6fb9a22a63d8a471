package hdfs_test

import (
	"bytes"
	"context"
	"crypto/md5"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

func testStriped(t *testing.T, h harness) {
	check(t, h.Mkdir("/striped"))
	check(t, h.SetErasureCoding("/striped", testcluster.PolicyXOR))
	check(t, h.Put("/striped/native", random(3<<20), 3))
	w, err := h.ours.Create(t.Context(), h.newFile("/striped/ours", h.Nodes()[0].UUID))
	check(t, err)
	commit(t, w, random(100))
	for path, want := range map[string]bool{"/striped/native": true, "/striped/ours": false, "/striped": false} {
		if got := h.stat(t, path).Striped; got != want {
			t.Errorf("%s: Striped is %v", path, got)
		}
	}
	if err := h.ours.SetReplication(t.Context(), h.stat(t, "/striped/native").Inode, 2); err == nil {
		t.Error("the replication of a striped file was set")
	}
}

func testStorageTypes(t *testing.T, h harness) {
	check(t, h.Mkdir("/cold"))
	check(t, h.SetStoragePolicy("/cold", "COLD"))
	f := h.newFile("/archived", h.Nodes()[2].UUID)
	f.StoragePolicy, f.Targets[0].Storage = h.stat(t, "/cold").StoragePolicy, "ARCHIVE"
	w, err := h.ours.Create(t.Context(), f)
	check(t, err)
	commit(t, w, random(100))
	got := h.stat(t, f.Path)
	if got.StoragePolicy != f.StoragePolicy || !slices.EqualFunc(got.Blocks[0].Replicas, f.Targets, isAt) {
		t.Errorf("asked for %+v, got %+v", f, got)
	}
	to := store.Replica{Node: store.NodeID(h.Nodes()[3].UUID), Storage: "ARCHIVE"}
	check(t, h.ours.MoveReplica(t.Context(), got.Blocks[0], store.Move{From: f.Targets[0].Node, Via: f.Targets[0].Node, To: to}))
	await(t, "the move", func() bool { return slices.EqualFunc(h.stat(t, f.Path).Blocks[0].Replicas, []store.Replica{to}, isAt) })
}

// The NameNode offers other nodes than those asked for, and Create must not accept them.
func testCreateInOneRack(t *testing.T, h harness) {
	_, err := h.ours.Create(t.Context(), h.newFile("/one-rack", h.Rack("/rack1")[:2]...))
	if err == nil || !strings.Contains(err.Error(), "one rack") {
		t.Errorf("got %v", err)
	}
	if _, err := h.ours.Stat(t.Context(), "/one-rack"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the file was left behind: %v", err)
	}
}

func testBlockExistsSparesWriters(t *testing.T, h harness) {
	client, err := h.peer()
	check(t, err)
	defer client.Close()
	data := random(3000)
	w, err := client.Create("/being-written")
	check(t, err)
	_, err = w.Write(data[:1000])
	check(t, errors.Join(err, w.Flush()))
	before := h.stat(t, "/being-written")
	if !before.Open || len(before.Blocks) != 1 {
		t.Fatalf("got %+v", before)
	}
	b := before.Blocks[0]
	if exists, err := h.ours.BlockExists(t.Context(), b.Pool, b.ID); !exists || err != nil {
		t.Errorf("got %v, %v", exists, err)
	}
	if kept, err := h.ours.KeptReplication(t.Context(), before.Inode); kept != before.Replication {
		t.Errorf("%d replicas are kept, not %d: %v", kept, before.Replication, err)
	}
	_, err = w.Write(data[1000:])
	check(t, err)
	await(t, "the file to close", func() bool { return w.Close() == nil || !h.stat(t, "/being-written").Open })
	if after := h.stat(t, "/being-written").Blocks[0]; after.Stamp != b.Stamp {
		t.Errorf("%v became %v", b, after)
	}
	h.wantContent(t, "/being-written", data)
}

func testSnapshotOfGrownFile(t *testing.T, h harness) {
	data := random(3000)
	_, holder, _ := h.putBlock(t, "/grown/f", data[:1000])
	check(t, h.CreateSnapshot("/grown", "s"))
	check(t, h.Append("/grown/f", data[1000:]))
	// The block is listed whole, or it would not match the parity that was computed from it.
	copied := h.stat(t, "/grown/.snapshot/s/f")
	got, err := readReplica(t.Context(), h.ours, copied.Blocks[0], holder)
	if err != nil || !bytes.Equal(got, data) || copied.Length != 1000 {
		t.Errorf("got %d bytes of a file of %d, %v", len(got), copied.Length, err)
	}
	check(t, h.DeleteSnapshot("/grown", "s"))
}

func testAbortedReplicaIsTakenAgain(t *testing.T, h harness) {
	data := random(1 << 20)
	b, _, spare := h.putBlock(t, "/aborted", data)
	w, err := h.ours.WriteReplica(t.Context(), b, store.Replica{Node: spare}, store.DefaultChecksums)
	check(t, err)
	_, err = w.Write(data)
	check(t, err)
	w.Abort()
	w, err = h.ours.WriteReplica(t.Context(), b, store.Replica{Node: spare}, store.DefaultChecksums)
	check(t, err)
	commit(t, w, data)
}

// A node sends a replica that has lost its checksums as it does one that never had any.
func testLostChecksums(t *testing.T, h harness) {
	for name, spoil := range map[string]func(meta string) error{
		"deleted":   os.Remove,
		"emptied":   func(meta string) error { return os.Truncate(meta, 0) },
		"cut short": func(meta string) error { return os.Truncate(meta, 7) },
	} {
		b, holder, _ := h.putBlock(t, "/no-checksums", random(5120))
		_, meta, err := h.ReplicaFiles(string(holder), int64(b.ID))
		check(t, err)
		check(t, spoil(meta))
		if got, err := readReplica(t.Context(), h.ours, b, holder); !errors.Is(err, store.ErrChecksum) || len(got) > 0 {
			t.Errorf("%s: got %d unchecked bytes, %v", name, len(got), err)
		}
		if got, err := h.ours.ReplicaCRC(t.Context(), b, holder); !errors.Is(err, store.ErrChecksum) {
			t.Errorf("%s: got the checksum %v, %v", name, got, err)
		}
		if got, _, err := h.ours.ReplicaMD5(t.Context(), b, holder); err == nil {
			t.Errorf("%s: got the MD5 %x", name, got)
		}
		check(t, h.Delete("/no-checksums"))
	}
}

// testReplicaMD5 also asks for less than the replica has, as for a snapshot of a file that has grown.
func testReplicaMD5(t *testing.T, h harness) {
	data := random(5000)
	b, holder, _ := h.putBlock(t, "/summed", data)
	for _, length := range []int64{5000, 1024, 700} {
		b.Length = length
		got, kind, err := h.ours.ReplicaMD5(t.Context(), b, holder)
		check(t, err)
		table := crc32.IEEETable
		if kind.Type == store.CRC32C {
			table = crc32.MakeTable(crc32.Castagnoli)
		}
		var sums []byte
		for chunk := range slices.Chunk(data[:length], kind.Chunk) {
			sums = binary.BigEndian.AppendUint32(sums, crc32.Checksum(chunk, table))
		}
		if want := md5.Sum(sums); !bytes.Equal(got, want[:]) {
			t.Errorf("of %d bytes: got %x, want %x", length, got, want)
		}
	}
}

func testFailingNodes(t *testing.T, h harness) {
	data := random(1 << 20)
	b, holder, _ := h.putBlock(t, "/failing", data)
	t.Cleanup(func() { check(t, h.Thaw(string(holder))) })
	check(t, h.CutOff(string(holder)))
	if got, err := readReplica(t.Context(), h.ours, b, holder); err == nil || errors.Is(err, store.ErrChecksum) || !bytes.HasPrefix(data, got) {
		t.Errorf("cut off: got %d bytes, %v", len(got), err)
	}
	impatient := h.dial(t, hdfs.Options{User: h.Superuser(), Timeout: 2 * time.Second})
	check(t, h.Freeze(string(holder)))
	if _, err := readReplica(t.Context(), impatient, b, holder); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("frozen: %v", err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if _, err := readReplica(ctx, h.ours, b, holder); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("frozen, with a deadline: %v", err)
	}
}

func testOrdinaryUser(t *testing.T, h harness) {
	check(t, h.ours.Mkdir(t.Context(), "/private/a"))
	h.putBlock(t, "/public", random(1))
	c := h.dial(t, hdfs.Options{User: "guest"})
	if _, err := c.Stat(t.Context(), "/private/a"); !errors.Is(err, fs.ErrPermission) {
		t.Errorf("Stat: %v", err)
	}
	if _, err := c.Attr(t.Context(), h.stat(t, "/public").Inode, "trusted.x"); !errors.Is(err, fs.ErrPermission) {
		t.Errorf("Attr: %v", err)
	}
}

func testRepairInStartupSafeMode(t *testing.T, h harness) {
	check(t, h.ours.Mkdir(t.Context(), "/restart"))
	data := random(1 << 20)
	_, holder, spare := h.putBlock(t, "/restart/f", data)
	t.Cleanup(func() { check(t, h.Revive()) })
	check(t, h.Stop(holder))
	check(t, h.RestartNameNode())
	b := h.stat(t, "/restart/f").Blocks[0]
	if _, err := h.ours.BlockExists(t.Context(), b.Pool, b.ID); !errors.Is(err, store.ErrSafeMode) || len(b.Replicas) > 0 {
		t.Fatalf("got %+v, %v", b, err)
	}
	w, err := h.ours.WriteReplica(t.Context(), b, store.Replica{Node: spare}, store.DefaultChecksums)
	check(t, err)
	commit(t, w, data)
	await(t, "the replica to be listed", func() bool { return h.stat(t, "/restart/f").Blocks[0].On(spare) })
	h.wantHash(t, "/restart/f", data)
}

func isAt(listed, target store.Replica) bool { return listed.Target() == target }
