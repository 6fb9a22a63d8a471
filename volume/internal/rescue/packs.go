package rescue

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/packstore/fountain"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/internal/stripe/salvage"
	"github.com/hdfsraid/hdfsraid/volume/internal/chunks"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

const (
	// windowSize is how much of a raided pack is read or decoded at once.
	windowSize = 1 << 20
	// keptBytes bounds the windows and the decoded LT packs that stay in memory.
	keptBytes = 8 * fountain.MaxPack
)

// packs reads chunks from whatever is left of their packs.
type packs struct {
	raided   map[packstore.ID][]*salvage.Raided
	homes    map[packstore.ID]vault.Location // Of the raided ones.
	starts   map[packstore.ID]*salvage.Block // The blocks with a pack's header, where no manifest names them.
	shards   map[packstore.ID][]string       // Block files by their first bytes, which in a shard are the pack's id.
	sized    map[int64][]*salvage.Block      // The blocks that no manifest names, by length.
	puzzle   map[packstore.ID][]*jigsaw      // For each way that the pack may have been cut.
	lost     map[packstore.ID]bool           // The LT packs that do not decode.
	replayed map[packstore.ID]string         // Local files with the bytes of journals.
	kept     []piece                         // The last used comes first.
}

// A piece is a window of a raided pack, or all of an LT pack.
type piece struct {
	pieceKey
	bytes []byte
}

type pieceKey struct {
	pack   packstore.ID
	file   *salvage.Raided
	offset int64
}

func newPacks(blocks []*salvage.Block, raided []*salvage.Raided) *packs {
	p := &packs{
		raided: map[packstore.ID][]*salvage.Raided{}, homes: map[packstore.ID]vault.Location{}, starts: map[packstore.ID]*salvage.Block{},
		shards: map[packstore.ID][]string{}, sized: map[int64][]*salvage.Block{}, puzzle: map[packstore.ID][]*jigsaw{}, lost: map[packstore.ID]bool{},
		replayed: map[packstore.ID]string{},
	}
	for _, f := range raided {
		home, _ := vault.Locate(f.Path)
		raw, err := hex.DecodeString(strings.TrimSuffix(home.Name, ".pack"))
		if home.Dir == vault.Packs && err == nil && len(raw) == len(packstore.ID{}) {
			id := packstore.ID(raw)
			p.raided[id], p.homes[id] = append(p.raided[id], f), home
		}
	}
	for _, b := range blocks {
		p.sized[b.Length] = append(p.sized[b.Length], b)
		for i, head := range b.Heads {
			if id, ok := chunks.PackOf(head); ok {
				p.starts[id] = b
			} else {
				id = packstore.ID(head[:len(id)])
				p.shards[id] = append(p.shards[id], b.Replicas[i])
			}
		}
	}
	return p
}

func (p *packs) hasTrace(id packstore.ID) bool {
	return p.raided[id] != nil || p.starts[id] != nil || p.shards[id] != nil
}

// account reports the packs that no record names. Those of a flush that never finished are no
// loss. But if no pack of a volume is named, its records are gone.
func (p *packs) account(named func(packstore.ID) bool, r *Report) {
	known, orphaned := map[[16]byte]bool{}, map[[16]byte]packstore.ID{}
	for id, home := range p.homes {
		if named(id) {
			known[home.ID] = true
		} else {
			orphaned[home.ID] = id
			r.StrayPacks++
		}
	}
	for id := range p.starts {
		if p.raided[id] == nil && !named(id) {
			r.StrayPacks++
		}
	}
	maps.DeleteFunc(orphaned, func(volume [16]byte, _ packstore.ID) bool { return known[volume] })
	for _, id := range orphaned {
		why := "no record of this volume can be used, so its packs make no files"
		if p.raided[id][0].Encrypted {
			why = "this volume is in an encryption zone, and only the NameNode had the keys of its records"
		}
		r.Unusable = append(r.Unusable, salvage.Problem{Path: p.homes[id].Volume, Error: why})
	}
	slices.SortStableFunc(r.Unusable, func(a, b salvage.Problem) int { return strings.Compare(a.Path, b.Path) })
}

// read returns a chunk's checked content, or packstore.ErrLost.
func (p *packs) read(ctx context.Context, c model.Chunk, pack packstore.Pack) ([]byte, error) {
	if name, local := p.replayed[pack.ID]; local {
		return readLocal(name, c)
	}
	if pack.Fountain {
		return p.readFountain(ctx, c, pack)
	}
	for _, f := range p.raided[pack.ID] {
		stored, err := p.readRaided(ctx, c, f)
		if err != nil {
			return nil, err
		}
		if data, err := chunks.Unpack(c, stored); err == nil {
			return data, nil
		}
	}
	if p.puzzle[pack.ID] == nil {
		p.puzzle[pack.ID] = jigsaws(pack.Size, p.starts[pack.ID], p.sized)
	}
	ways := p.puzzle[pack.ID]
	for i, j := range ways {
		if data := j.read(ctx, c); data != nil {
			ways[0], ways[i] = j, ways[0] // It is likely to serve the next chunk too.
			return data, nil
		}
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return nil, packstore.ErrLost
}

func readLocal(name string, c model.Chunk) ([]byte, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	stored := make([]byte, c.Stored)
	if _, err := f.ReadAt(stored, c.Offset); err != nil {
		return nil, err
	}
	return chunks.Unpack(c, stored)
}

func (p *packs) readRaided(ctx context.Context, c model.Chunk, f *salvage.Raided) ([]byte, error) {
	stored := make([]byte, c.Stored)
	for done := int64(0); done < c.Stored; {
		at := c.Offset + done
		start := at - at%windowSize
		window, err := p.piece(pieceKey{c.Pack, f, start}, func() ([]byte, error) {
			window := make([]byte, windowSize)
			return window, f.Fill(ctx, window, start)
		})
		if err != nil {
			return nil, err
		}
		done += int64(copy(stored[done:], window[at-start:]))
	}
	return stored, nil
}

func (p *packs) readFountain(ctx context.Context, c model.Chunk, pack packstore.Pack) ([]byte, error) {
	if p.lost[pack.ID] {
		return nil, packstore.ErrLost
	}
	// A forged record may give a known id another size, so that is part of the key.
	whole, err := p.piece(pieceKey{pack: pack.ID, offset: pack.Size}, func() ([]byte, error) { return fountain.Salvage(ctx, pack, p.shards[pack.ID]) })
	if err != nil {
		p.lost[pack.ID] = errors.Is(err, packstore.ErrLost)
		return nil, err
	}
	data, err := chunks.Unpack(c, whole[c.Offset:][:c.Stored])
	if err != nil {
		return nil, fmt.Errorf("%w: %w", packstore.ErrLost, err)
	}
	return data, nil
}

func (p *packs) piece(key pieceKey, load func() ([]byte, error)) ([]byte, error) {
	if i := slices.IndexFunc(p.kept, func(k piece) bool { return k.pieceKey == key }); i >= 0 {
		found := p.kept[i]
		p.kept = slices.Insert(slices.Delete(p.kept, i, i+1), 0, found)
		return found.bytes, nil
	}
	bytes, err := load()
	if err != nil {
		return nil, err
	}
	p.kept = slices.Insert(p.kept, 0, piece{key, bytes})
	total := 0
	p.kept = slices.DeleteFunc(p.kept, func(k piece) bool {
		total += max(len(k.bytes), windowSize)
		return total > keptBytes
	})
	return bytes, nil
}
