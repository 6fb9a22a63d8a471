package fountain

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/codes/lt"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// stallLimit is how long a decode waits for any node before it asks others instead.
const stallLimit = 3 * time.Second

// errShardsChanged means that a repair ran meanwhile, so there may be shards that were not listed.
var errShardsChanged = errors.New("shards were replaced during the read")

// An allocator gives the memory for a decoded pack, which may hold anything.
type allocator func(size int) []byte

func allocate(size int) []byte { return make([]byte, size) }

// decode returns the pack in whole symbols, checked, and adds the bytes that it read to a count.
func (s *Store) decode(ctx context.Context, p packstore.Pack, bytesRead *int64, room allocator) ([]byte, error) {
	for range maxRounds {
		v, err := s.look(ctx, p)
		if err != nil {
			return nil, err
		}
		if !v.exists {
			return nil, errGone
		}
		padded, err := s.gather(ctx, v, bytesRead, room)
		if !errors.Is(err, errShardsChanged) {
			return padded, err
		}
	}
	return nil, errKeepsChanging
}

// sources lists every replica, the likeliest first. The others are a last resort: a node may be
// back, and a rotten shard still has good codewords.
func (v view) sources() []source {
	var likely, others []source
	for _, i := range rand.Perm(len(v.shards)) {
		sh := &v.shards[i]
		if len(sh.file.Blocks) == 0 {
			continue
		}
		block := sh.file.Blocks[0]
		count := min(sh.count, int(block.Length)/sh.codewordSize())
		for _, r := range block.Replicas {
			if src := (source{sh, r.Node, 0, count}); sh.usable() && r.Node == sh.live[0].ID {
				likely = append(likely, src)
			} else if count > 0 {
				others = append(others, src)
			}
		}
	}
	return append(likely, others...)
}

// gather keeps a few more codewords on their way than the decoder lacks. One more in twenty
// leaves so little to elimination that it saves a third of the XORs, which cost more than the fetch.
func (s *Store) gather(ctx context.Context, v view, bytesRead *int64, room allocator) ([]byte, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type result struct {
		fetched
		wave int
	}
	var (
		decoder                 = v.code().NewDecoder(v.symbolSize())
		queue                   = v.sources()
		results                 = make(chan result)
		slack                   = v.symbols()/20 + 8
		running, expected, wave int
		noVerdict, cause        error
	)
	for missing := v.symbols(); missing > 0; {
		for expected < missing && len(queue) > 0 {
			src := queue[0]
			src.to = min(src.to, src.from+missing+slack-expected)
			if src.to == queue[0].to {
				queue = queue[1:]
			} else {
				queue[0].from = src.to
			}
			running, expected = running+1, expected+src.to-src.from
			go func(wave int) {
				f := s.fetch(ctx, src)
				select {
				case results <- result{f, wave}:
				case <-ctx.Done():
					f.release()
				}
			}(wave)
		}
		if running == 0 {
			return nil, cmp.Or(ctx.Err(), noVerdict, lost(v, missing, cause))
		}
		r, received := wait.Receive(ctx, results, stallLimit)
		switch {
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case !received:
			wave, expected = wave+1, 0
		default:
			defer r.release() // The decoder keeps the codewords until the end.
			running--
			*bytesRead += r.bytes
			if r.wave == wave {
				expected -= r.to - r.from
			}
			for _, c := range r.good {
				decoder.Add(c.seed, c.payload)
			}
			missing, queue, cause = decoder.Missing(), requeue(queue, r.fetched), cmp.Or(r.nodeErr, r.wrong, cause)
			noVerdict = cmp.Or(r.nameNodeErr, noVerdict)
			if r.vanished {
				noVerdict = errShardsChanged
			}
		}
	}
	return v.finish(decoder, room)
}

// requeue gives up on a replica whose node failed or lacks it, and steps over bytes that failed HDFS's checksums.
func requeue(queue []source, f fetched) []source {
	if f.nodeErr != nil || errors.Is(f.wrong, store.ErrNoReplica) {
		return slices.DeleteFunc(queue, func(src source) bool { return src.shard == f.shard && src.node == f.node })
	}
	if rest := (source{f.shard, f.node, f.next + 1, f.to}); errors.Is(f.wrong, store.ErrChecksum) && rest.from < rest.to {
		return append(queue, rest)
	}
	return queue
}

func (c content) finish(decoder *lt.Decoder, room allocator) ([]byte, error) {
	padded := room(c.symbols() * c.symbolSize())
	if err := decoder.Fill(padded); err != nil {
		return nil, err
	}
	if hashOf(padded[:c.size]) != c.hash {
		return nil, fmt.Errorf("%w: what its codewords decode to does not match its hash", packstore.ErrLost)
	}
	return padded, nil
}

func lost(v view, missing int, cause error) error {
	detail := ""
	if cause != nil {
		detail = " (" + cause.Error() + ")" // Not wrapped: a missing replica is not a missing pack.
	}
	return fmt.Errorf("%w: at least %d of the %d codewords that it needs cannot be read%s; bring dead DataNodes back",
		packstore.ErrLost, missing, v.symbols(), detail)
}
