package chunks

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

const (
	maxFetches      = 16 // At once, when readers wait for them.
	maxFetchesAhead = 3  // Read-ahead starts only while fewer run.
	maxQueuedChunks = 4096
	maxQueuedRuns   = 256
	maxRecent       = 40 << 20 // Bytes of finished fetches that stay in memory.
	pieceOverhead   = 512      // Roughly what a piece costs beside its bytes.
)

var errClosed = errors.New("the chunk cache is closed")

type placed struct {
	chunk model.Chunk
	pack  packstore.Pack
}

// A wish is a chunk to read ahead.
type wish struct {
	placed
	passing bool
}

// A piece is a chunk that is on its way into memory, or there.
type piece struct {
	chunk model.Chunk
	batch *batch
	done  chan struct{} // Closed once data or err is set.
	data  []byte        // In the batch's buffer.
	err   error

	passing bool  // It goes to the disk only if it must leave memory before it is read.
	unread  int64 // Its size, less what readers have taken.
}

// A batch is the pieces that one read from the cluster brings.
type batch struct {
	pack      packstore.Pack
	run       run
	expansion int64 // Room after the run's bytes for the pieces that are compressed.
	pieces    []*piece
	ahead     bool    // It began as read-ahead.
	queued    bool    // As read-ahead that nobody waits for. Only then may it grow.
	users     int     // The readers, and one for the fetcher until it forgets the batch.
	buffer    *[]byte // Reused when the last user leaves.
}

func (b *batch) memory() int { return len(*b.buffer) + len(b.pieces)*pieceOverhead }

// spent reports whether the batch was read-ahead, and all of it has been read.
func (b *batch) spent() bool {
	for _, p := range slices.Backward(b.pieces) { // The last is the likeliest to be unread.
		if p.unread > 0 {
			return false
		}
	}
	return b.ahead
}

// A fetcher brings chunks from the cluster, and holds the latest in memory. Fetches run under its
// own context, so that a reader who gives up fails nobody else.
type fetcher struct {
	packs  packstore.Store
	keep   func(*piece) // Puts a checked piece on the disk.
	ctx    context.Context
	cancel context.CancelFunc
	wg     sync.WaitGroup

	mu           sync.Mutex
	pieces       map[model.Hash]*piece
	urgent       []*batch // Not started, and waited for.
	queue        []*batch // Not started, and not waited for.
	queuedChunks int
	running      int
	recent       []*batch // Finished, the oldest first. Reading does not renew one, or it would push out read-ahead.
	recentMemory int
}

func newFetcher(packs packstore.Store, keep func(*piece)) *fetcher {
	f := &fetcher{packs: packs, keep: keep, pieces: map[model.Hash]*piece{}}
	f.ctx, f.cancel = context.WithCancel(context.Background())
	return f
}

func (f *fetcher) has(hash model.Hash) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.pieces[hash] != nil
}

// join returns the chunk's piece if there is one. The caller must pass it to read.
func (f *fetcher) join(n name) *piece {
	f.mu.Lock()
	defer f.mu.Unlock()
	p := f.pieces[n.hash]
	if p == nil || p.chunk.Size != n.size {
		return nil
	}
	f.use(p.batch)
	return p
}

// demand returns a piece that is fetched by itself, from that very place. The caller must pass it
// to read.
func (f *fetcher) demand(c model.Chunk, pack packstore.Pack) (*piece, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.ctx.Err() != nil {
		return nil, errClosed
	}
	p := f.pieces[c.Hash]
	if p == nil || p.chunk != c || len(p.batch.pieces) > 1 {
		p = f.add(&batch{pack: pack, run: runOf(c), users: 1}, c)
		f.urgent = append(f.urgent, p.batch)
	}
	f.use(p.batch)
	return p, nil
}

func (f *fetcher) use(b *batch) {
	b.users++
	if b.queued {
		f.dequeue(slices.Index(f.queue, b))
		f.urgent = append(f.urgent, b)
	}
	f.dispatch()
}

// read waits for a piece, copies from it and lets it go.
func (f *fetcher) read(ctx context.Context, p *piece, skip int64, into []byte) error {
	defer func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		p.unread -= int64(len(into))
		if p.unread <= 0 {
			f.dropIfSpent(p.batch)
		}
		f.release(p.batch)
	}()
	select {
	case <-p.done:
	case <-ctx.Done():
		return ctx.Err()
	}
	if p.err == nil {
		copy(into, p.data[skip:])
	}
	return p.err
}

func (f *fetcher) release(b *batch) {
	b.users--
	if b.users == 0 {
		putBuffer(b.buffer)
	}
}

// ahead queues chunks that nobody waits for yet.
func (f *fetcher) ahead(wanted []wish) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.ctx.Err() != nil {
		return
	}
	for _, w := range wanted {
		if f.pieces[w.chunk.Hash] != nil {
			continue
		}
		if f.queuedChunks == maxQueuedChunks || len(f.queue) == maxQueuedRuns {
			break
		}
		f.add(f.batchFor(w.placed), w.chunk).passing = w.passing
		f.queuedChunks++
	}
	f.dispatch()
}

// batchFor returns a queued batch whose run covers w.
func (f *fetcher) batchFor(w placed) *batch {
	for _, b := range slices.Backward(f.queue) {
		joined, near := b.run.with(w.chunk)
		if near && b.pack.ID == w.pack.ID && joined.size()+b.expansion+expansion(w.chunk) <= maxRun {
			b.run = joined
			return b
		}
	}
	b := &batch{pack: w.pack, run: runOf(w.chunk), ahead: true, queued: true, users: 1}
	f.queue = append(f.queue, b)
	return b
}

func (f *fetcher) add(b *batch, c model.Chunk) *piece {
	p := &piece{chunk: c, batch: b, done: make(chan struct{}), unread: c.Size}
	b.pieces = append(b.pieces, p)
	b.expansion += expansion(c)
	f.pieces[c.Hash] = p
	return p
}

func (f *fetcher) dequeue(i int) *batch {
	b := f.queue[i]
	f.queue = slices.Delete(f.queue, i, i+1)
	f.queuedChunks -= len(b.pieces)
	b.queued = false
	return b
}

// dispatch starts as many batches as may run.
func (f *fetcher) dispatch() {
	for {
		var b *batch
		switch {
		case len(f.urgent) > 0 && f.running < maxFetches:
			b = f.urgent[0]
			f.urgent = slices.Delete(f.urgent, 0, 1)
		case len(f.queue) > 0 && f.running < maxFetchesAhead:
			b = f.dequeue(0)
		default:
			return
		}
		f.running++
		f.wg.Go(func() {
			f.fetch(b)
			f.finish(b)
		})
	}
}

// fetch serves each piece's readers as soon as it is checked.
func (f *fetcher) fetch(b *batch) {
	b.buffer = getBuffer(b.run.size() + b.expansion)
	read, room := (*b.buffer)[:b.run.size()], (*b.buffer)[b.run.size():]
	err := errClosed
	if f.ctx.Err() == nil {
		err = f.packs.ReadAt(f.ctx, b.pack, read, b.run.from)
	}
	for _, p := range b.pieces {
		if err != nil {
			p.err = chunkError(p.chunk, err)
		} else {
			p.data, p.err = unpack(p.chunk, b.run.cut(read, p.chunk), room)
			room = room[expansion(p.chunk):]
		}
		if p.err != nil { // Before its readers wake, so that they cannot find it again.
			f.mu.Lock()
			f.forget(p)
			f.mu.Unlock()
		}
		close(p.done)
	}
}

func (f *fetcher) finish(b *batch) {
	for _, p := range b.pieces {
		if p.err == nil && !p.passing {
			f.keep(p)
		}
	}
	f.mu.Lock()
	f.recent = append(f.recent, b)
	f.recentMemory += b.memory()
	f.dropIfSpent(b)
	f.mu.Unlock()
	f.shrink(maxRecent)

	f.mu.Lock()
	defer f.mu.Unlock()
	f.running--
	f.dispatch()
}

// dropIfSpent frees a finished batch that is spent, so that the next one takes its buffer.
func (f *fetcher) dropIfSpent(b *batch) {
	if !b.spent() {
		return
	}
	if i := slices.Index(f.recent, b); i >= 0 {
		f.recent = slices.Delete(f.recent, i, i+1)
		f.recentMemory -= b.memory()
		f.drop(b)
	}
}

// shrink lets go of the oldest batches. When many scans share the memory, their read-ahead may be
// among those. It then waits on the disk, so that it is not fetched twice.
func (f *fetcher) shrink(memory int) {
	f.mu.Lock()
	var leaving []*batch
	var awaited []*piece
	for f.recentMemory > memory {
		oldest := f.recent[0]
		f.recent[0], f.recent = nil, f.recent[1:]
		f.recentMemory -= oldest.memory()
		leaving = append(leaving, oldest)
		for _, p := range oldest.pieces {
			if p.err == nil && p.passing && p.unread > 0 && f.ctx.Err() == nil {
				awaited = append(awaited, p)
			}
		}
	}
	f.mu.Unlock()
	for _, p := range awaited {
		f.keep(p)
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	for _, b := range leaving {
		f.drop(b)
	}
}

func (f *fetcher) drop(b *batch) {
	for _, p := range b.pieces {
		f.forget(p)
	}
	f.release(b)
}

func (f *fetcher) forget(p *piece) {
	if f.pieces[p.chunk.Hash] == p {
		delete(f.pieces, p.chunk.Hash)
	}
}

// close returns when every batch has run. Those that had not started fail at once.
func (f *fetcher) close() {
	f.mu.Lock()
	f.cancel()
	f.mu.Unlock()
	f.wg.Wait()
	f.shrink(0)
}
