package fountain

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
)

// salvageTries bounds the search for shards with no rot. A try takes about half of the shards, so
// each rotten one halves its chance.
const salvageTries = 200

// A bareShard is the codewords in a block file. They cannot be checked yet: their checksums depend
// on the pack's hash, which only the shards' names had.
type bareShard [][]byte

// Salvage decodes a pack from the block files of its shards, with no NameNode to give their names.
func Salvage(ctx context.Context, p packstore.Pack, files []string) ([]byte, error) {
	if p.Size < 0 || p.Size > MaxPack {
		return nil, fmt.Errorf("%w: no LT pack has %d bytes", packstore.ErrLost, p.Size)
	}
	c := content{id: p.ID, size: int(p.Size)}
	shards := c.readBare(files)
	random := rand.New(rand.NewPCG(1, 1)) // Every run gives the same result.
	for range salvageTries {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		data, used := c.decodeBare(shards)
		if data == nil {
			return nil, fmt.Errorf("%w: too few of its codewords are on the disks", packstore.ErrLost)
		}
		c.hash = hashOf(data)
		if slices.ContainsFunc(used, c.vouches) {
			return data, nil
		}
		random.Shuffle(len(shards), func(i, j int) { shards[i], shards[j] = shards[j], shards[i] })
		for _, s := range shards {
			random.Shuffle(len(s), func(i, j int) { s[i], s[j] = s[j], s[i] })
		}
	}
	return nil, fmt.Errorf("%w: too many of its codewords are damaged", packstore.ErrLost)
}

// readBare takes what it can of each file, up to a few times what a pack is stored as.
func (c content) readBare(files []string) (shards []bareShard) {
	room := 2 * maxBatch(c.symbols()) * c.codewordSize()
	for _, name := range files {
		f, err := os.Open(name)
		if err != nil {
			continue // Others stand in for it.
		}
		data, _ := io.ReadAll(io.LimitReader(f, int64(room)))
		f.Close()
		room -= len(data)
		var s bareShard
		for codeword := range slices.Chunk(data, c.codewordSize()) {
			if len(codeword) == c.codewordSize() && bytes.HasPrefix(codeword, c.id[:]) {
				s = append(s, codeword)
			}
		}
		shards = append(shards, s)
	}
	return shards
}

// decodeBare uses as few codewords as it can, in order. It gives nil if all of them are too few.
func (c content) decodeBare(shards []bareShard) (data []byte, used [][]byte) {
	decoder, all := c.code().NewDecoder(c.symbolSize()), slices.Concat(shards...)
	taken := 0
	for missing := c.symbols(); missing > 0; missing = decoder.Missing() {
		if taken+missing > len(all) {
			return nil, nil
		}
		next := min(taken+missing+c.symbols()/100, len(all))
		for _, codeword := range all[taken:next] {
			decoder.Add(c.seedOf(codeword), codeword[headerSize:len(codeword)-sumSize])
		}
		taken = next
	}
	padded, err := decoder.Data()
	if err != nil {
		return nil, nil
	}
	return padded[:c.size], all[:taken]
}

func (c content) seedOf(codeword []byte) uint64 { return binary.BigEndian.Uint64(codeword[len(c.id):]) }

// vouches reports whether a codeword was made from a pack with this hash.
func (c content) vouches(codeword []byte) bool {
	_, err := c.payload(codeword, c.seedOf(codeword))
	return err == nil
}
