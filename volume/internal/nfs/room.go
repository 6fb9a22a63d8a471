package nfs

import (
	"context"
	"errors"
	"time"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// roomWait is how long changes wait for a flush. They take up their connection's calls
// meanwhile, so it must be short. It equals the pause that Linux makes when told to try later: a
// flush that outlasts it is followed by one that keeps the cluster busy for about that pause.
const roomWait = 5 * time.Second

// noWait has ended, so a change that finds no room comes back at once.
var noWait = func() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}()

// A shortage is a spell without room. All its calls give up together, or a long queue of writes
// would wait in turns, and with it whatever is behind it in the socket.
type shortage struct {
	over   <-chan struct{}
	giveUp time.Time
}

// change runs a procedure, from its start again after each wait for room.
func (r *request) change(p procedure) error {
	in, out := r.in, r.out
	var giveUp <-chan time.Time
	for {
		full, err := r.attempt(p)
		switch {
		case full == nil && (err != nil || r.unstable):
			return err
		case full == nil:
			return r.settle(p)
		case giveUp == nil:
			giveUp = time.After(time.Until(full.giveUp))
		}
		select {
		case <-full.over:
			r.in, r.out = in, out
		case <-giveUp:
			return errTryLater
		case <-r.ctx.Done():
			return r.ctx.Err()
		}
	}
}

func (r *request) attempt(p procedure) (*shortage, error) {
	r.changing.Lock()
	defer r.changing.Unlock()
	if err := r.ctx.Err(); err != nil {
		return nil, err
	}
	err := p.run(r)
	noRoom, full := errors.AsType[*model.NoRoomError](err)
	if !full {
		return nil, err
	}
	if r.full.over != noRoom.Retry {
		r.full = shortage{noRoom.Retry, time.Now().Add(roomWait)}
	}
	return new(r.full), nil
}
