package fountain

import (
	"bytes"
	"context"
	"errors"
	"iter"
	"path"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
)

// A zone encrypts each shard with a toy cipher, whose key depends on the shard's name.
type zone struct {
	store.Cluster
	master byte // Zero while the key server is away.
}

func encryptionFor(name string) store.Encryption {
	return store.Encryption{IV: []byte(strings.TrimSuffix(name, path.Ext(name))[len(path.Dir(name)):])}
}

func (z *zone) Unlock(_ context.Context, e store.Encryption) (func([]byte, int64), error) {
	if z.master == 0 {
		return nil, store.ErrNoKey
	}
	return func(p []byte, offset int64) {
		for i := range p {
			p[i] ^= z.master + e.IV[(int(offset)+i)%len(e.IV)]
		}
	}, nil
}

func (z *zone) List(ctx context.Context, dir, after string) iter.Seq2[store.File, error] {
	return func(yield func(store.File, error) bool) {
		for f, err := range z.Cluster.List(ctx, dir, after) {
			if err == nil && f.Mode.IsRegular() {
				f.Encryption = new(encryptionFor(f.Path))
			}
			if !yield(f, err) {
				return
			}
		}
	}
}

func (z *zone) Create(ctx context.Context, f store.NewFile) (store.BlockWriter, error) {
	if !f.Encrypt {
		return nil, store.ErrZone
	}
	encrypt, err := z.Unlock(ctx, encryptionFor(f.Path))
	if err != nil {
		return nil, err
	}
	w, err := z.Cluster.Create(ctx, f)
	return &encrypting{BlockWriter: w, encrypt: encrypt}, err
}

type encrypting struct {
	store.BlockWriter
	encrypt cipher
	offset  int64
}

func (w *encrypting) Write(p []byte) (int, error) {
	p = bytes.Clone(p)
	w.encrypt(p, w.offset)
	w.offset += int64(len(p))
	return w.BlockWriter.Write(p)
}

func TestAPackInAZone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, ctx := world.New(t, 1), t.Context()
		z := &zone{w.Cluster, 1}
		v, err := vault.Take(ctx, z, "/v", vault.TakeOptions{Cache: strings.Repeat("0", 32), Create: true})
		w.Must(err)
		defer v.Close()
		fresh := func() *Store { return New(v, z, config.Default(), nil) }
		p, data := packstore.Pack{ID: packstore.ID{1}, Size: 5000, Fountain: true}, w.Bytes(5000)
		w.Must(fresh().Put(ctx, p, bytes.NewReader(data)))

		for _, z.master = range []byte{0, 2} { // With no key, and with a wrong one.
			if err := fresh().ReadAt(ctx, p, make([]byte, 1), 0); !errors.Is(err, store.ErrNoKey) || errors.Is(err, packstore.ErrLost) {
				t.Errorf("a read with the key %d gives %v", z.master, err)
			}
			if h, err := fresh().Check(ctx, p, false); err != nil || h.LostShards > 0 {
				t.Errorf("after it, the pack is %+v: %v", h, err)
			}
		}
		z.master = 1
		for _, inPlace := range []bool{false, true} {
			w.Lose(w.Under("/v")[0].Blocks...)
			w.SetSafeMode(inPlace)
			w.Must(fresh().Tend(ctx, p))
			got := make([]byte, p.Size)
			w.Must(fresh().ReadAt(ctx, p, got, 0))
			if h, err := fresh().Check(ctx, p, true); err != nil || h.Degraded || len(h.Bad) > 0 || !bytes.Equal(got, data) {
				t.Errorf("mended, in place (%v), the pack is %+v: %v", inPlace, h, err)
			}
		}
	})
}
