package reader_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/memory"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
)

func (r *rig) skip(f *reader.File, n int64) {
	r.t.Helper()
	_, err := io.CopyN(io.Discard, f, n)
	r.Must(err)
}

// even raids stripes whose blocks are all of evenBlock, so that costs come out in whole blocks.
func (r *rig) even(stripes int, code string) [][]store.Block {
	r.WriteWith(name, stripes*10*evenBlock, local.PutOptions{BlockSize: evenBlock})
	return r.raid(name, code)
}

const evenBlock = 6 * chunk

// checkFetched counts the bytes that a read takes from nodes, but for manifests, which lie after a parity block's payload.
func (r *rig) checkFetched(what string, wantBlocks float64, read func()) {
	r.t.Helper()
	var fetched atomic.Int64
	r.hooks.Read = func(_ context.Context, _ faulty.Call, offset int64, p []byte) error {
		if offset+int64(len(p)) <= evenBlock {
			fetched.Add(int64(len(p)))
		}
		return nil
	}
	read()
	if got := float64(fetched.Load()) / evenBlock; got != wantBlocks {
		r.t.Errorf("%s fetched %v blocks, want %v", what, got, wantBlocks)
	}
}

// whileStopped gives each read a process of its own, which has yet to meet the nodes.
func (r *rig) whileStopped(blocks []store.Block, read func()) {
	var nodes []store.NodeID
	for _, b := range blocks {
		nodes = append(nodes, holder(b))
	}
	r.Must(r.Stop(nodes...))
	read()
	r.Must(r.Restart(nodes...))
}

func (r *rig) checkExpected(offset, length int64) {
	r.t.Helper()
	f := r.open(name)
	defer f.Close()
	_, err := f.Seek(offset, io.SeekStart)
	r.Must(err)
	f.Expect(length)
	r.checkNext(f, offset, length)
}

func (r *rig) checkNext(f *reader.File, offset, length int64) {
	r.t.Helper()
	p := make([]byte, length)
	if _, err := io.ReadFull(f, p); err != nil || !bytes.Equal(p, r.Files[name][offset:][:length]) {
		r.t.Fatalf("%d bytes at %d are wrong: %v", length, offset, err)
	}
}

// spare counts the bytes that a pool would lend.
func spare(pool *memory.Pool) (bytes int64) {
	for loan := pool.Borrow(0); loan != nil; loan = pool.Borrow(0) {
		defer loan.Return()
		bytes += memory.PageSize
	}
	return bytes
}

func TestEachBlockIsFetchedOnce(t *testing.T) {
	whole := func(r *rig, lost int) func() {
		return func() {
			if notes := r.checkRead(name); notes.Decoded != int64(lost)*evenBlock {
				r.t.Errorf("with %d blocks lost, the notes are %+v", lost, notes)
			}
		}
	}
	scenario(t, "wherever the lost block is", func(r *rig) {
		stripe := r.even(1, "rs")[0]
		for i := range 10 {
			r.whileStopped(stripe[i:i+1], func() {
				r.checkFetched(fmt.Sprint("WriteTo without block ", i), 10, whole(r, 1))
				r.checkFetched(fmt.Sprint("ReadAt without block ", i), 10, func() { r.checkRange(r.open(name), 0, 10*evenBlock) })
			})
		}
	})
	scenario(t, "however many are lost", func(r *rig) {
		stripe := r.even(1, "rs")[0]
		for round := range 12 {
			var lost []store.Block
			data, picked := 0, r.Rand.Perm(14)[:2+round%3]
			for _, i := range picked {
				lost = append(lost, stripe[i])
				if i < 10 {
					data++
				}
			}
			r.whileStopped(lost, func() { r.checkFetched(fmt.Sprint("a read without ", picked), 10, whole(r, data)) })
		}
	})
	scenario(t, "in every stripe, when the listing has no replica", func(r *rig) {
		stripes := r.even(3, "rs")
		r.Lose(stripes[0][9], stripes[1][0], stripes[1][5], stripes[2][3])
		r.checkFetched("a read", 30, whole(r, 4))
	})
	scenario(t, "as far as memory allows", func(r *rig) {
		r.Lose(r.even(1, "rs")[0][3])
		// Three blocks are folded into one, which then makes room for one of the six after it.
		for blocks, want := range map[float64]float64{0: 19, 0.5: 17, 1: 15, 3: 13, 6: 10} {
			r.options.Memory = memory.NewPool(int64(blocks * evenBlock))
			r.checkFetched(fmt.Sprint("a read with room for ", blocks), want, whole(r, 1))
		}
	})
	scenario(t, "with little memory, a lost block is kept before others", func(r *rig) {
		stripe := r.even(1, "rs")[0]
		r.Lose(stripe[0], stripe[9])
		r.options.Memory = memory.NewPool(evenBlock)
		r.checkFetched("a read", 18, whole(r, 2))
	})
	scenario(t, "a Read that says nothing looks ahead after a whole block", func(r *rig) {
		r.Lose(r.even(1, "rs")[0][3])
		r.checkFetched("a read", 11, func() { r.checkNext(r.open(name), 0, 10*evenBlock) })
	})
	scenario(t, "the short last block of a short stripe", func(r *rig) {
		r.WriteWith(name, 6*evenBlock-777, local.PutOptions{BlockSize: evenBlock})
		r.Lose(r.raid(name, "rs")[0][5])
		r.checkFetched("a read", 6, func() { r.checkRead(name) })
	})
}

func TestAShortReadPaysOnlyForItsRange(t *testing.T) {
	scenario(t, "", func(r *rig) {
		const size = 20 * evenBlock
		r.Lose(r.even(1, "rs")[0][3])
		r.options.Memory = memory.NewPool(size)
		r.checkFetched("a range before the lost block", 2.5, func() { r.checkExpected(0, 5*evenBlock/2) })
		r.checkFetched("a range into it", 3+7*0.5, func() { r.checkExpected(0, 7*evenBlock/2) })
		r.checkFetched("a range around it", 10, func() { r.checkExpected(3*evenBlock/2, 4*evenBlock) })

		for _, c := range []struct {
			what                       string
			from, expected, read, want int64
		}{
			{"a range that ends before the lost block", 0, 3 * evenBlock, 2 * evenBlock, 0},
			{"one that ends within it", 0, 3*evenBlock + chunk, 2 * evenBlock, chunk},
			{"one that ends after it", 3 * evenBlock, evenBlock + 2*chunk, evenBlock, 2 * chunk},
			{"one that has ended", 0, 5 * evenBlock, 5 * evenBlock, 0},
			{"a split that does not say where it ends", 3 * evenBlock, 0, evenBlock, 0},
		} {
			f := r.open(name)
			_, err := f.Seek(c.from, io.SeekStart)
			r.Must(err)
			f.Expect(c.expected)
			r.checkNext(f, c.from, c.read)
			if held := size - spare(r.options.Memory); held != c.want {
				r.t.Errorf("%s holds %d bytes, want %d", c.what, held, c.want)
			}
			r.Must(f.Close())
		}
	})
}

func TestLookingAheadStarvesNoDecoder(t *testing.T) {
	for title, stopAt := range map[string]int64{"folding": evenBlock + 5, "decoding": 3*evenBlock + 5, "on the shelf": 4*evenBlock + 5} {
		scenario(t, title, func(r *rig) {
			const size = 64 << 20
			r.Lose(r.even(1, "rs")[0][3])
			r.options.Memory = memory.NewPool(size)
			began, f := time.Now(), r.open(name)
			f.Expect(10 * evenBlock)
			r.checkNext(f, 0, stopAt)
			if spare(r.options.Memory) == size {
				r.t.Error("it holds nothing")
			}
			giveBack, err := r.options.Memory.TakeSoon(r.t.Context(), size)
			r.Must(err)
			giveBack()
			r.checkAll(f, r.Files[name][stopAt:])
			if left := spare(r.options.Memory); left != size || time.Since(began) > 0 {
				r.t.Errorf("%d bytes are still lent, and it waited %v", size-left, time.Since(began))
			}
		})
	}
}

func TestNothingOfOtherFilesIsKept(t *testing.T) {
	scenario(t, "", func(r *rig) {
		const size = 1 << 20
		r.bundle(plain)
		own := r.File(name).Blocks
		r.Lose(own[0])
		r.options.Memory = memory.NewPool(size)
		f := r.open(name)
		f.Expect(size)
		r.checkNext(f, 0, own[0].Length)
		if held := size - spare(r.options.Memory); held > memory.PageSize {
			r.t.Errorf("it holds %d bytes, and has only %d more to read", held, own[1].Length)
		}
		r.checkAll(f, r.Files[name][own[0].Length:])
	})
}

func TestProbes(t *testing.T) {
	for _, members := range [][]int{{0}, {6}, {10}, {0, 6, 10, 11}} {
		scenario(t, fmt.Sprint("the hosts of members ", members, " are cut off"), func(r *rig) {
			stripe := r.even(1, "rs")[0]
			r.hooks.Before = func(ctx context.Context, c faulty.Call) error {
				if slices.ContainsFunc(members, func(i int) bool { return c.Node == holder(stripe[i]) }) {
					return errors.Join(wait.For(ctx, time.Minute), os.ErrDeadlineExceeded)
				}
				return nil
			}
			r.options.Verify = true
			began := time.Now()
			r.checkRead(name)
			if waited := time.Since(began); waited > 6*time.Second {
				r.t.Errorf("it waited %v", waited)
			}
		})
	}
	scenario(t, "each node is asked once a minute, and none for a short read", func(r *rig) {
		r.even(1, "rs")
		var pings atomic.Int64
		r.hooks.Before = func(_ context.Context, c faulty.Call) error {
			if c.Op == "Ping" {
				pings.Add(1)
			}
			return nil
		}
		r.options.Failures = new(reader.Failures)
		r.checkRange(r.open(name), 5, chunk)
		r.checkNext(r.open(name), 0, evenBlock)
		short := pings.Load()
		r.checkRead(name)
		r.checkRead(name)
		if short != 0 || pings.Load() != 10 {
			r.t.Errorf("%d probes for short reads, and %d for long ones", short, pings.Load())
		}
	})
}

func TestTheStandInsRanges(t *testing.T) {
	open := func(r *rig, lost store.Block) *reader.Block {
		s := survey.New(faulty.Wrap(r.Cluster, r.hooks), "/raid", nil)
		b, err := reader.OpenBlock(r.t.Context(), s, r.File(name), lost, new(reader.Failures))
		r.Must(err)
		return b
	}
	read := func(r *rig, s *reader.Stream, offset, length int64) {
		defer s.Close()
		p := make([]byte, length)
		if _, err := io.ReadFull(s, p); err != nil || !bytes.Equal(p, r.Files[name][offset:][:length]) {
			r.t.Fatalf("%d bytes at %d are wrong: %v", length, offset, err)
		}
		synctest.Wait()
	}
	scenario(t, "", func(r *rig) {
		lost := r.even(1, "rs")[0][0]
		r.Lose(lost)
		r.checkFetched("ranges that follow each other", 10, func() {
			b := open(r, lost)
			for at := int64(0); at < evenBlock; at += 30_000 {
				from := max(at-512, 0) // A client's ranges are widened to whole checksums.
				length := min(at+30_000, evenBlock) - from
				read(r, b.Range(from, length), from, length)
			}
		})
		r.checkFetched("the first byte of a range of two windows", 10, func() { read(r, open(r, lost).Range(0, evenBlock), 0, 1) })
	})
}

func TestFoldsThatFail(t *testing.T) {
	scenario(t, "a helper that has stalled since is not waited for again", func(r *rig) {
		stripe := r.big()
		r.Lose(stripe[7])
		r.freeze(holder(stripe[8]))
		began, f := time.Now(), r.open(name)
		r.skip(f, 2*bigBlock)
		r.checkRange(f, stripe[8].Offset, 1)
		r.checkAll(f, r.Files[name][2*bigBlock:])
		if time.Since(began) != time.Minute {
			r.t.Errorf("it waited %v", time.Since(began))
		}
	})
	scenario(t, "wrong bytes of a later block are not kept", func(r *rig) {
		stripe := r.big()
		r.Lose(stripe[0])
		r.Must(r.Alter(stripe[3], holder(stripe[3]), 4*chunk+1))
		r.checkBad(r.checkRead(name), stripe[3], false)
	})
	scenario(t, "wrong bytes that were folded do not spread", func(r *rig) {
		stripe := r.big()
		r.Lose(stripe[7])
		r.Must(r.Alter(stripe[3], holder(stripe[3]), 4*chunk+1))
		f := r.open(name)
		r.skip(f, stripe[7].Offset)
		r.checkBad(r.checkAll(f, r.Files[name][stripe[7].Offset:]), stripe[3], false)
	})
	scenario(t, "a helper is lost on the way", func(r *rig) {
		stripe := r.big()
		r.Lose(stripe[7])
		f := r.open(name)
		r.skip(f, 2*bigBlock)
		r.Lose(stripe[4], stripe[8], stripe[10])
		r.checkAll(f, r.Files[name][2*bigBlock:])
	})
	for _, code := range []string{"xor", "rs", "qcfmsr", "lrc", "clay"} {
		scenario(t, "random losses, seeks and recalls with "+code, func(r *rig) {
			const size, blockSize = 23*(chunk+512) - 999, chunk + 512
			r.WriteWith(name, size, local.PutOptions{BlockSize: blockSize})
			r.raid(name, code)
			r.options.Failures = new(reader.Failures)
			_, all := r.Racks()
			for range 4 {
				r.Rand.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
				r.Must(r.Stop(all[:2]...))
				room := r.Rand.Int64N(12) * memory.PageSize
				r.options.Memory = memory.NewPool(room)
				f := r.open(name)
				r.checkAll(f, r.Files[name])
				for range 3 {
					from := r.Rand.Int64N(size)
					_, err := f.Seek(from, io.SeekStart)
					r.Must(err)
					f.Expect(r.Rand.Int64N(size)) // It may be wrong either way.
					for left := r.Rand.Int64N(size - from); left > 0; {
						n := min(left, 1+r.Rand.Int64N(blockSize))
						r.checkNext(f, from, n)
						from, left = from+n, left-n
						giveBack, err := r.options.Memory.Take(r.t.Context(), r.Rand.Int64N(room/2+1))
						r.Must(err)
						giveBack()
					}
				}
				r.Must(f.Close())
				if left := spare(r.options.Memory); left != room {
					r.t.Errorf("%d bytes are still lent", room-left)
				}
				r.Must(r.Restart(all[:2]...))
			}
		})
	}
}
