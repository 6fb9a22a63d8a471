package rescue

import (
	"context"
	"errors"
	"io"
	"os"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/stripe/salvage"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
	"github.com/hdfsraid/hdfsraid/volume/internal/record"
)

const (
	// blockUnit divides the length of each of a record's blocks but the last.
	blockUnit = 1 << 20
	// nearBlocks is how far the search for a record's next block goes, either way in the order of ids.
	nearBlocks = 10_000
)

var errNotWhole = errors.New("no replica of it is whole")

// A foundRecord is a commit or a checkpoint of some volume.
type foundRecord struct {
	start      *salvage.Block
	head       model.Head // Zero if even that cannot be read.
	checkpoint bool
	files      []string // A sound replica of each of its blocks.
	err        error    // Why it cannot be used.
}

// id rises with the time at which a record was written.
func (r *foundRecord) id() uint64 { return r.start.ID }

func findRecords(ctx context.Context, blocks []*salvage.Block) (records []*foundRecord) {
	for i, b := range blocks {
		if ctx.Err() != nil || !slices.ContainsFunc(b.Heads, salvage.Head.OfRecord) {
			continue
		}
		r := &foundRecord{start: b}
		for _, name := range b.Replicas {
			r.err = readFiles([]string{name}, func(from io.Reader) (err error) {
				r.head, r.checkpoint, err = record.Peek(from)
				return err
			})
			if r.err == nil || errors.Is(r.err, record.ErrNewer) {
				break
			}
		}
		if r.err == nil {
			r.files, r.err = join(ctx, blocks, i)
		}
		records = append(records, r)
	}
	return records
}

// join finds a sound replica of each block of the record that begins in blocks[first].
func join(ctx context.Context, blocks []*salvage.Block, first int) (files []string, _ error) {
	var prefix record.Prefix
	extend := func(i int) bool {
		if i < 0 || i >= len(blocks) || blocks[i].Pool != blocks[first].Pool || ctx.Err() != nil {
			return false
		}
		return slices.ContainsFunc(blocks[i].Replicas, func(name string) bool {
			f, err := os.Open(name)
			if err != nil {
				return false
			}
			defer f.Close()
			next, fits := prefix.Extend(f)
			size, err := f.Seek(0, io.SeekEnd)
			if !fits || err != nil || !next.Whole && (size != blocks[i].Length || size%blockUnit != 0) {
				return false
			}
			prefix, files = next, append(files, name)
			return true
		})
	}
	for found := extend(first); !prefix.Whole; {
		if !found {
			return nil, errNotWhole
		}
		found = false
		for step := 1; step <= nearBlocks && !found; step++ {
			found = extend(first+step) || extend(first-step)
		}
	}
	return files, nil
}

// readFiles gives use the files, end to end.
func readFiles(names []string, use func(io.Reader) error) error {
	var all []io.Reader
	for _, name := range names {
		f, err := os.Open(name)
		if err != nil {
			return err
		}
		defer f.Close()
		all = append(all, f)
	}
	return use(io.MultiReader(all...))
}
