package standin

import (
	"context"
	"errors"
	"io"
	"maps"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/schedule"
	"github.com/hdfsraid/hdfsraid/internal/pacing/memory"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
)

const (
	// A block stays open so that small reads cost the NameNode nothing. Each holds a manifest.
	openFor    = 30 * time.Second
	openBlocks = 64
	// busyTime is how long a read waits for memory. Hadoop's client waits for a minute.
	busyTime = 45 * time.Second
)

// A supplier implements store.Supplier.
type supplier struct {
	*Keeper
	copies, recoveries *schedule.Lane

	mu   sync.Mutex
	open map[store.Offer]*openBlock
}

type openBlock struct {
	*reader.Block
	holder store.File // Without its blocks.
	opened time.Time
}

// NewSupplier returns what serves the Keeper's offers, while that runs.
func (k *Keeper) NewSupplier() store.Supplier {
	return &supplier{Keeper: k, copies: k.newLane(copiesAtOnce), recoveries: k.newLane(laneWorkers), open: map[store.Offer]*openBlock{}}
}

func (s *supplier) Open(ctx context.Context, id uint64) (store.Supply, error) {
	opened, err := s.supply(throttle.Urgent(ctx), id)
	if err != nil {
		return nil, err
	}
	return opened, nil
}

func (s *supplier) supply(ctx context.Context, id uint64) (*supply, error) {
	o, known := s.ledger.find(id)
	if !known {
		return nil, store.ErrNoReplica
	}
	s.mu.Lock()
	maps.DeleteFunc(s.open, func(_ store.Offer, b *openBlock) bool { return time.Since(b.opened) > openFor })
	b := s.open[o.Offer]
	s.mu.Unlock()
	if b != nil {
		return &supply{supplier: s, offered: o, block: b}, nil
	}
	holder, listed, err := s.locate(ctx, o)
	b = &openBlock{holder: store.File{Inode: holder.Inode, Path: holder.Path}, opened: time.Now()}
	if err == nil {
		b.Block, err = reader.OpenBlock(ctx, s.Survey, holder, listed, s.Failures)
	}
	if err != nil {
		s.looks.doubt(o.source)
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.open) == openBlocks {
		clear(s.open)
	}
	s.open[o.Offer] = b
	return &supply{supplier: s, offered: o, block: b}, nil
}

// Rejected has the offer made again, if a look shows that it is right after all.
func (s *supplier) Rejected(id uint64) {
	if o, known := s.ledger.find(id); known {
		s.ledger.withdraw(id, false)
		s.looks.doubt(o.source)
	}
}

// A supply implements store.Supply.
type supply struct {
	supplier *supplier
	offered  offered
	block    *openBlock
	stream   *reader.Stream
	decoded  int64 // The block's count when the stream began.
	hurried  bool
}

func (s *supply) Block() store.Offer { return s.offered.Offer }

func (s *supply) Checksums() store.Checksums { return s.block.Checksums }

func (s *supply) Range(offset, length int64) io.Reader {
	s.stream, s.decoded = s.block.Range(offset, length), s.block.Decoded()
	return s
}

func (s *supply) Read(p []byte) (n int, err error) {
	n, err = s.stream.Read(p)
	for began := time.Now(); n == 0 && errors.Is(err, memory.ErrBusy) && time.Since(began) < busyTime; {
		n, err = s.stream.Read(p) // Each try waits its turn for some seconds.
	}
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, memory.ErrBusy) {
		s.supplier.looks.doubt(s.offered.source)
	}
	if !s.hurried && s.block.Decoded() > s.decoded {
		s.hurried = true
		s.supplier.Hurry(s.block.holder)
	}
	return n, err
}

func (s *supply) Rest() {
	if s.stream != nil {
		s.stream.Close()
	}
}
