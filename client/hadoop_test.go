package client

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	colinmarc "github.com/colinmarc/hdfs/v2"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// readBack reads a file whole and in random ranges, and returns how much of the whole was decoded.
func readBack(t *testing.T, c *Client, name string, want []byte) int64 {
	t.Helper()
	f, err := c.OpenFile(t.Context(), name)
	must(t, err)
	defer f.Close()
	if got, err := io.ReadAll(f); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("%s: got %d of %d bytes, and %v", name, len(got), len(want), err)
	}
	decoded, random := f.Decoded(), rand.New(rand.NewPCG(1, 2))
	for range 12 {
		from := random.IntN(len(want))
		p := make([]byte, min(1+random.IntN(1<<(8+random.IntN(15))), len(want)-from))
		if _, err := f.ReadAt(p, int64(from)); err != nil || !bytes.Equal(p, want[from:][:len(p)]) {
			t.Fatalf("%s: %d bytes at %d are wrong; the error is %v", name, len(p), from, err)
		}
	}
	return decoded
}

func lacksMember(b store.Block) bool {
	return slices.ContainsFunc(b.Group.Members, func(m store.Block) bool { return m.Length > 0 && len(m.Replicas) == 0 })
}

func TestHadoop(t *testing.T) {
	h := testcluster.Start(t, testcluster.Options{Racks: []int{9}})
	dial := func(user string) *Client {
		c, err := Dial(t.Context(), Options{NameNodes: []string{h.NameNode()}, User: user, Verify: true})
		must(t, err)
		t.Cleanup(func() { c.Close() })
		return c
	}
	super, guest := dial(h.Superuser()), dial("guest")
	stat := func(name string) store.File {
		f, err := super.survey.Cluster.Stat(t.Context(), name)
		must(t, err)
		return f
	}
	data := make([]byte, 7<<20+12345)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // It never fails.
	put := func(name string, size int) {
		must(t, h.Put(name, data[:size], testcluster.PutOptions{BlockSize: 2 << 20}))
	}

	put("/s/secret", 100)
	must(t, h.SetXAttr("/s/secret", "security.hdfs.unreadable.by.superuser", nil))
	must(t, errors.Join(h.AllowSnapshot("/s"), h.CreateSnapshot("/s", "1")))
	for _, name := range []string{"/s/secret", "/s/.snapshot/1/secret"} {
		readBack(t, guest, name, data[:100])
		if _, err := super.OpenFile(t.Context(), name); !errors.Is(err, fs.ErrPermission) {
			t.Errorf("%s: the superuser gets %v", name, err)
		}
	}

	put("/data/f", len(data))
	cfg, err := config.Parse("test.yaml", []byte(smallCode))
	must(t, err)
	must(t, raidnode.New(super.survey.Cluster, cfg, raidnode.Options{}).Raid(t.Context(), []string{"/data"}, "", func(o raidnode.Outcome) { t.Logf("%+v", o) }))
	old := time.UnixMilli(1e12)
	must(t, h.SetTimes("/data/f", time.Time{}, old))
	b := stat("/data/f").Blocks[1]
	must(t, h.RemoveReplica(string(b.Replicas[0].Node), int64(b.ID)))
	if decoded := readBack(t, super, "/data/f", data); decoded != b.Length || !stat("/data/f").Accessed.Equal(old) {
		t.Errorf("decoded %d bytes, and the access time is %v", decoded, stat("/data/f").Accessed)
	}
	if _, err := fs.ReadFile(guest.FS(t.Context()), "data/f"); !errors.Is(err, fs.ErrPermission) {
		t.Errorf("a guest's read of a lost block gives %v", err)
	}
	raidNodes, _ := serveWebHDFS(t, super.survey.Cluster, cfg)
	helped, err := Dial(t.Context(), Options{HDFS: &colinmarc.ClientOptions{Addresses: []string{h.NameNode()}, User: "guest"}, RaidNodes: raidNodes})
	must(t, err)
	defer helped.Close()
	if decoded := readBack(t, helped, "/data/f", data); decoded != b.Length {
		t.Errorf("a RaidNode decoded %d bytes", decoded)
	}
	must(t, errors.Join(h.SetMode("/data/f", 0o600), h.AllowSnapshot("/data"), h.CreateSnapshot("/data", "1")))
	for _, name := range []string{"/data/f", "/data/.snapshot/1/f"} {
		if _, err := helped.OpenFile(t.Context(), name); !errors.Is(err, fs.ErrPermission) {
			t.Errorf("%s: a guest who may not read it gets %v", name, err)
		}
	}

	must(t, errors.Join(h.Mkdir("/rs"), h.SetErasureCoding("/rs", "RS-3-2-1024k"), h.Mkdir("/xor"), h.SetErasureCoding("/xor", testcluster.PolicyXOR)))
	sizes := map[string]int{"/rs/f": len(data), "/xor/f": len(data), "/rs/short": 1000}
	for name, size := range sizes {
		put(name, size)
		// Closing a striped file waits for only as many members as it takes to decode it.
		for began := time.Now(); slices.ContainsFunc(stat(name).Blocks, lacksMember); time.Sleep(50 * time.Millisecond) {
			if time.Since(began) > time.Minute {
				t.Fatalf("the NameNode does not list all of %s", name)
			}
		}
		if decoded := readBack(t, guest, name, data[:size]); decoded != 0 {
			t.Errorf("%s: decoded %d healthy bytes", name, decoded)
		}
	}
	var holders []string
	for _, m := range stat("/rs/f").Blocks[0].Group.Members {
		holders = append(holders, string(m.Replicas[0].Node))
	}
	rotten := stat("/xor/f").Blocks[1].Group.Members[0]
	must(t, h.FlipBit(string(rotten.Replicas[0].Node), int64(rotten.ID), 1<<20+5))
	if readBack(t, guest, "/xor/f", data) == 0 {
		t.Error("a rotten internal block was not decoded")
	}
	lostBlocks := func() int {
		nodes, err := super.survey.Nodes(t.Context(), 0)
		must(t, err)
		return len(nodes.LostBlocks(stat("/rs/f")))
	}
	must(t, h.Stop(holders[0], holders[2]))
	if readBack(t, guest, "/rs/f", data) == 0 || lostBlocks() != 0 {
		t.Errorf("with two nodes down, nothing was decoded or %d groups count as lost", lostBlocks())
	}
	readBack(t, guest, "/rs/short", data[:1000])
	must(t, h.Stop(holders[4]))
	if _, err := fs.ReadFile(guest.FS(t.Context()), "rs/f"); !errors.Is(err, ErrLost) || lostBlocks() == 0 {
		t.Errorf("with three nodes down: %v, and %d groups count as lost", err, lostBlocks())
	}
}
