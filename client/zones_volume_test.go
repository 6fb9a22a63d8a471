package client

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"path"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/packstore/fountain"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// checkVolumeInZone stores a record, a striped pack and an LT pack in a zone.
func checkVolumeInZone(t *testing.T, h *testcluster.Cluster, super *Client, cfg *config.Config) {
	ctx, cluster := t.Context(), super.survey.Cluster
	must(t, h.CreateZone("/volume", testcluster.SharedKey))
	v, err := vault.Take(ctx, cluster, "/volume", vault.TakeOptions{Cache: strings.Repeat("0", 32), Create: true})
	must(t, err)
	defer v.Close()
	var dir string
	must(t, v.In(ctx, vault.Packs, func(packs string) error { dir = path.Dir(packs); return nil }))
	const part = 100_003 // No block begins at a whole block of the cipher.
	data := make([]byte, 4*part)
	_, _ = rand.NewChaCha8([32]byte{2}).Read(data) // It never fails.
	wantCiphertext := func(name string, plain []byte) {
		t.Helper()
		if sum, err := h.SHA256(name); err != nil || sum != fmt.Sprintf("%x", sha256.Sum256(plain)) {
			t.Errorf("the stock client reads other bytes from %s; its error is %v", name, err)
		}
		if raw, err := fs.ReadFile(super.FS(ctx), ".reserved/raw"+name); err != nil || len(raw) != len(plain) || bytes.Contains(raw, plain[len(plain)-16:]) {
			t.Errorf("%s is not stored as ciphertext: %v", name, err)
		}
	}

	must(t, v.Publish(ctx, 1, false, bytes.NewReader(data), 1000))
	record, err := v.OpenRecord(ctx, vault.Record{Seq: 1})
	must(t, err)
	defer record.Close()
	if got, err := io.ReadAll(record); err != nil || !bytes.Equal(got, data[:1000]) {
		t.Errorf("the record comes back as other bytes: %v", err)
	}
	wantCiphertext(dir+"/records/00000000000000000001.commit", data[:1000])

	must(t, v.Write(ctx, vault.Upload{Dir: vault.Packs, Name: "pack", From: bytes.NewReader(data), Plan: func(nodes []store.Node) (parts []vault.Part, _ error) {
		policy, err := v.StoragePolicy(ctx)
		for spreader := vault.NewSpreader(nodes, policy, 3); err == nil && len(parts) < 4; {
			p := vault.Part{Size: part}
			p.Targets, err = spreader.Pick(part, "")
			parts = append(parts, p)
		}
		return parts, err
	}}))
	pack := dir + "/packs/pack"
	must(t, raidnode.New(cluster, cfg, raidnode.Options{}).Raid(ctx, []string{pack}, "small", func(o raidnode.Outcome) { t.Logf("%+v", o) }))
	if f, err := cluster.Stat(ctx, pack); err != nil || len(f.Blocks) != 4 || f.Blocks[1].Length != part || f.Replication != 1 {
		t.Errorf("the pack should be raided, in four equal blocks: %+v, %v", f, err)
	}
	wantCiphertext(pack, data)

	shards, lt := fountain.New(v, cluster, cfg, nil), packstore.Pack{ID: packstore.ID{1}, Size: 5000, Fountain: true}
	must(t, shards.Put(ctx, lt, bytes.NewReader(data)))
	for f, err := range cluster.List(ctx, dir+"/fountain", "") {
		must(t, err)
		plain, err := fs.ReadFile(super.FS(ctx), f.Path[1:])
		if err != nil || !bytes.HasPrefix(plain, lt.ID[:]) {
			t.Fatalf("the shard does not decrypt to a codeword: %v", err)
		}
		wantCiphertext(f.Path, plain)
		must(t, cluster.Delete(ctx, f.Path))
		break
	}
	must(t, shards.Tend(ctx, lt))
	got := make([]byte, lt.Size)
	must(t, shards.ReadAt(ctx, lt, got, 0))
	if health, err := shards.Check(ctx, lt, true); err != nil || health.Degraded || len(health.Bad) > 0 || !bytes.Equal(got, data[:lt.Size]) {
		t.Errorf("the mended LT pack is %+v: %v", health, err)
	}
}
