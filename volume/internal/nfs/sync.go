package nfs

import (
	"errors"
	"math/rand/v2"
	"sync"
	"syscall"
	"time"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A syncGroup lets all who arrive during one sync share the next. They cannot share the running
// one, which may have begun before their changes.
type syncGroup struct {
	running sync.Mutex
	mu      sync.Mutex
	next    func() error
}

func (g *syncGroup) do(work func() error) error {
	g.mu.Lock()
	if g.next == nil {
		g.next = sync.OnceValue(func() error {
			g.running.Lock()
			defer g.running.Unlock()
			g.mu.Lock()
			g.next = nil
			g.mu.Unlock()
			return work()
		})
	}
	next := g.next
	g.mu.Unlock()
	return next()
}

func (s *server) sync() error {
	return s.syncs.do(func() error {
		err := s.fs.Sync()
		if err != nil { // Other clients' unstable writes are in doubt too.
			s.verifier.Store(rand.Uint64())
		}
		return err
	})
}

// fullFor is how long removals take the cluster to be still full. To find that out costs a flush.
const fullFor = time.Second

// settle makes a change durable before its reply. A removal that a full cluster cannot record is
// still on the cache's disk, and refusing it would leave no way to make room.
func (s *server) settle(p procedure) error {
	if at := s.foundFull.Load(); p.frees && at != nil && time.Since(*at) < fullFor {
		return s.fs.SyncCache()
	}
	err := s.sync()
	if errors.Is(err, syscall.ENOSPC) {
		s.foundFull.Store(new(time.Now()))
	}
	switch {
	case p.frees && errors.Is(err, syscall.ENOSPC):
		return nil
	case p.repeatable && errors.Is(err, model.ErrAway):
		return errTryLater
	}
	return err
}
