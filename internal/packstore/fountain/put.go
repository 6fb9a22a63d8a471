package fountain

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"path"
	"slices"
	"sync"

	"github.com/hdfsraid/hdfsraid/codes/lt"
	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/placement"
)

const (
	blockUnit = 1 << 20
	writeSize = 256 << 10
)

// Put implements packstore.Store. It gives ErrTooSmall sooner than store a pack less safely.
func (s *Store) Put(ctx context.Context, p packstore.Pack, from io.ReaderAt) error {
	return describe(s.put(ctx, p, from), "store", p.ID)
}

func (s *Store) put(ctx context.Context, p packstore.Pack, from io.ReaderAt) error {
	if p.Size < 0 || p.Size > MaxPack {
		return fmt.Errorf("it has %d bytes, and the limit is %d", p.Size, MaxPack)
	}
	c := content{id: p.ID, size: int(p.Size)}
	w, err := s.newWriter(ctx, editor{s.cluster, s.vault.Change})
	if err != nil {
		return err
	}
	w.padded = make([]byte, c.symbols()*c.symbolSize())
	if _, err := io.ReadFull(io.NewSectionReader(from, 0, p.Size), w.padded[:p.Size]); err != nil {
		return err
	}
	c.hash = hashOf(w.padded[:p.Size])
	for round := range maxRounds {
		v, err := s.look(ctx, p)
		if err != nil {
			return err
		}
		if round == 0 && len(v.names) > 0 {
			return fs.ErrExist
		}
		// The proof is of the shards that the NameNode lists, not of those that were planned.
		v.content = c
		plan, err := v.spread(false).plan(v.promise, w.candidates(v), w.random)
		switch unchecked := v.atStage(fresh); {
		case err != nil:
			return w.explain(err)
		case len(plan) > 0:
			err = w.write(ctx, v, plan)
		case len(unchecked) > 0:
			err = w.advance(ctx, unchecked, final)
		default:
			return nil
		}
		if err != nil {
			return err
		}
	}
	return w.explain(errKeepsChanging)
}

// A writer makes the fresh shards of one pack.
type writer struct {
	editor
	log    *slog.Logger
	policy store.StoragePolicy
	padded []byte // The pack, in whole symbols.
	random *rand.Rand
	failed map[store.NodeID]error
	done   []label
}

func (s *Store) newWriter(ctx context.Context, e editor) (*writer, error) {
	policy, err := s.vault.StoragePolicy(ctx)
	return &writer{
		editor: e, log: s.log, policy: policy, failed: map[store.NodeID]error{},
		random: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
	}, err
}

func (w *writer) medium(v view) store.StorageType {
	return placement.NewCluster(v.nodes).Media(w.policy, 1)[0]
}

// candidates are the nodes that can take a shard, apart from those that have just failed to.
func (w *writer) candidates(v view) []store.Node {
	medium, room := w.medium(v), int64(2*v.symbols()*v.codewordSize())
	return slices.DeleteFunc(slices.Clone(v.nodes), func(n store.Node) bool {
		return n.Down || n.Admin != store.InService || w.failed[n.ID] != nil || n.Free[medium] < room
	})
}

// explain adds why nodes were passed over, which may be the true cause.
func (w *writer) explain(err error) error {
	for _, cause := range w.failed {
		return fmt.Errorf("nodes that failed to take a shard: %d, such as: %w. Without them, %w", len(w.failed), cause, err)
	}
	return err
}

// write notes the nodes that fail, and gives only errors that no other node would mend.
func (w *writer) write(ctx context.Context, v view, plan []holding) error {
	code, medium := v.code(), w.medium(v)
	errs := make([]error, len(plan))
	var group sync.WaitGroup
	for i, h := range plan {
		group.Go(func() {
			to := store.Replica{Node: h.node, Storage: medium}
			errs[i] = w.writeShard(ctx, code, label{v.content, h.batch, fresh}, to)
		})
	}
	group.Wait()
	var failed []string
	for i, err := range errs {
		l := label{v.content, plan[i].batch, fresh}
		if err == nil {
			w.done = append(w.done, l)
			continue
		}
		for _, fatal := range []error{ctx.Err(), vault.ErrFenced, vault.ErrNotHeld, store.ErrQuota, store.ErrSafeMode, store.ErrNoKey, fs.ErrPermission} {
			if fatal != nil && errors.Is(err, fatal) {
				return err
			}
		}
		w.noteFailure(v, plan[i].node, err)
		failed = append(failed, l.name())
	}
	if len(failed) == 0 {
		return nil
	}
	return w.remove(ctx, failed...)
}

func (w *writer) noteFailure(v view, node store.NodeID, err error) {
	w.log.Warn("a node failed to take a shard", "pack", v.id, "node", v.node(node).Name, "error", err)
	w.failed[node] = err
}

func (w *writer) writeShard(ctx context.Context, code *lt.Code, l label, to store.Replica) error {
	tried := false
	return w.in(ctx, directory, func(dir string) error {
		if tried { // The volume changed hands, and the first try moved with it.
			if err := w.cluster.Delete(ctx, path.Join(dir, l.name())); err != nil {
				return err
			}
		}
		tried = true
		file, err := w.cluster.Create(ctx, store.NewFile{
			Path: path.Join(dir, l.name()), BlockSize: (l.length() + blockUnit - 1) / blockUnit * blockUnit, Targets: []store.Replica{to},
			Encrypt: true,
		})
		if err != nil {
			return err
		}
		return w.fill(file, code, l, asIs)
	})
}

// fill writes a shard's codewords, and commits or aborts the block. The cipher is for a block
// that does not encrypt by itself.
func (w *writer) fill(block store.BlockWriter, code *lt.Code, l label, encrypt cipher) error {
	defer block.Abort()
	size := l.codewordSize()
	buf := make([]byte, min(writeSize/size, l.count)*size)
	for done := 0; done < l.count; {
		n := min(len(buf)/size, l.count-done)
		for i := range n {
			l.encode(code, buf[i*size:][:size], w.padded, l.first+uint64(done+i))
		}
		encrypt(buf[:n*size], int64(done*size))
		if _, err := block.Write(buf[:n*size]); err != nil {
			return err
		}
		done += n
	}
	return block.Commit()
}
