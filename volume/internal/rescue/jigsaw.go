package rescue

import (
	"cmp"
	"context"
	"os"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/stripe/salvage"
	"github.com/hdfsraid/hdfsraid/volume/internal/chunks"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

const (
	// maxBlocks is the most that a pack is cut into.
	maxBlocks = 128
	// maxGuesses bounds the reads in the search for one chunk.
	maxGuesses = 1 << 16
)

// A jigsaw is a pack that has no manifest. It was cut into blocks of equal length, of which only
// the first has a header. The others are known by their lengths, and put in order by the hashes of
// the chunks that lie in them.
type jigsaw struct {
	slots []slot
	sized map[int64][]*salvage.Block
}

type slot struct {
	offset, length int64
	// block is the one that last gave a chunk. It is only the first guess: that chunk may have had
	// a single byte in it.
	block *salvage.Block
}

// jigsaws returns the cuts of a pack for which there are blocks. Start is nil if its header is lost.
func jigsaws(size int64, start *salvage.Block, sized map[int64][]*salvage.Block) []*jigsaw {
	ways := []*jigsaw{}
	for n := int64(1); n <= min(maxBlocks, size); n++ {
		longest := (size + n - 1) / n
		if len(sized[longest])+len(sized[size/n]) == 0 {
			continue
		}
		j := &jigsaw{sized: sized}
		var offset int64
		for i := range n {
			j.slots = append(j.slots, slot{offset: offset, length: (size + n - 1 - i) / n})
			offset += j.slots[i].length
		}
		if start != nil && start.Length == longest {
			j.slots[0].block = start
			return []*jigsaw{j}
		}
		ways = append(ways, j)
	}
	return ways
}

// candidates orders the blocks that may fill a slot. A pack's blocks were written side by side, so
// their ids are close, and nearly in order.
func (j *jigsaw) candidates(i int) []*salvage.Block {
	var expected int64
	placed := map[*salvage.Block]int{}
	for k, s := range j.slots {
		if s.block != nil {
			placed[s.block], expected = 1, int64(s.block.ID)+int64(i-k)
		}
	}
	placed[j.slots[i].block] = -1
	distance := func(b *salvage.Block) int64 { return max(int64(b.ID)-expected, expected-int64(b.ID)) }
	return slices.SortedFunc(slices.Values(j.sized[j.slots[i].length]), func(a, b *salvage.Block) int {
		return cmp.Or(placed[a]-placed[b], cmp.Compare(distance(a), distance(b)))
	})
}

// read returns a chunk's checked content, or nil. It tries the likeliest blocks first, and then ever more.
func (j *jigsaw) read(ctx context.Context, c model.Chunk) []byte {
	s := search{ctx: ctx, chunk: c, stored: make([]byte, c.Stored), guesses: maxGuesses}
	widest, replicas := 0, 0
	for i := range j.slots {
		at := &j.slots[i]
		from, to := max(at.offset, c.Offset), min(at.offset+at.length, c.Offset+c.Stored)
		if from >= to {
			continue
		}
		blocks := j.candidates(i)
		s.parts = append(s.parts, part{at, blocks, from - at.offset, s.stored[from-c.Offset : to-c.Offset]})
		widest = max(widest, len(blocks))
		for _, b := range blocks {
			replicas = max(replicas, len(b.Replicas))
		}
	}
	for s.width = 1; s.width < 2*widest; s.width *= 2 {
		for s.replica = range replicas {
			if data := s.fill(nil); data != nil {
				return data
			}
		}
	}
	return nil
}

// A search is for the blocks that hold one chunk.
type search struct {
	ctx    context.Context
	chunk  model.Chunk
	stored []byte
	parts  []part

	width, replica int // How many of each part's candidates are tried, and which replica of each.
	guesses        int
}

// A part is the share of a chunk that lies in one slot.
type part struct {
	slot       *slot
	candidates []*salvage.Block
	offset     int64 // In the block.
	bytes      []byte
}

// fill tries the candidates for the parts that follow those already chosen.
func (s *search) fill(chosen []*salvage.Block) []byte {
	if len(chosen) == len(s.parts) {
		data, _ := chunks.Unpack(s.chunk, s.stored)
		return data
	}
	p := s.parts[len(chosen)]
	for _, b := range p.candidates[:min(len(p.candidates), s.width)] {
		if s.guesses == 0 || s.ctx.Err() != nil {
			break
		}
		if slices.Contains(chosen, b) {
			continue
		}
		s.guesses--
		if !s.readPart(p, b) {
			continue
		}
		if data := s.fill(append(chosen, b)); data != nil {
			p.slot.block = b
			return data
		}
	}
	return nil
}

// readPart passes over the replicas that are cut short or cannot be read.
func (s *search) readPart(p part, b *salvage.Block) bool {
	for i := range b.Replicas {
		f, err := os.Open(b.Replicas[(s.replica+i)%len(b.Replicas)])
		if err != nil {
			continue
		}
		_, err = f.ReadAt(p.bytes, p.offset)
		f.Close()
		if err == nil {
			return true
		}
	}
	return false
}
