package rpc

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

var errDropped = errors.New("the connection was lost")

// A conn carries any number of calls at once, and their answers in any order.
type conn struct {
	clientID []byte
	timeout  time.Duration
	outbox   chan []byte
	alive    context.Context // Its cause says what ended the connection.
	fail     context.CancelCauseFunc

	activeAt atomic.Pointer[time.Time] // When the server was last known to be active.
	alone    atomic.Bool               // The server is of no group, and so always active.
	direct   atomic.Bool               // The server is known to be no Router.

	mu      sync.Mutex
	waiting map[int32]chan<- answer
}

func newConn(parent context.Context, socket net.Conn, clientID []byte, timeout time.Duration) *conn {
	c := &conn{clientID: clientID, timeout: timeout, outbox: make(chan []byte), waiting: map[int32]chan<- answer{}}
	c.alive, c.fail = context.WithCancelCause(parent)
	context.AfterFunc(c.alive, func() { socket.Close() })
	go c.sendCalls(socket)
	go c.receiveAnswers(bufio.NewReader(socket))
	return c
}

// sendCalls has a goroutine of its own so that a caller who gives up never leaves half a frame.
func (c *conn) sendCalls(socket net.Conn) {
	for {
		select {
		case frame := <-c.outbox:
			if err := send(socket, frame, c.timeout); err != nil {
				// A server that refuses us says why and hangs up. Give the reader time to see that.
				time.AfterFunc(100*time.Millisecond, func() { c.fail(fmt.Errorf("%w: %w", errDropped, err)) })
				return
			}
		case <-c.alive.Done():
			return
		}
	}
}

func (c *conn) receiveAnswers(r *bufio.Reader) {
	for {
		a, err := readAnswer(r, maxAnswer)
		if err != nil {
			c.fail(explainEnd(err))
			return
		}
		c.mu.Lock()
		if caller, ok := c.waiting[a.id]; ok {
			delete(c.waiting, a.id)
			caller <- a
		}
		c.mu.Unlock()
	}
}

func (c *conn) roundTrip(ctx context.Context, attempt call) ([]byte, error) {
	frame, err := attempt.frame(c.clientID)
	if err != nil {
		return nil, err
	}
	inbox := make(chan answer, 1)
	c.mu.Lock()
	c.waiting[attempt.id] = inbox
	c.mu.Unlock()
	defer func() {
		c.mu.Lock()
		delete(c.waiting, attempt.id)
		c.mu.Unlock()
	}()
	stalled := time.After(c.timeout)
	for outbox := c.outbox; ; {
		select {
		case outbox <- frame:
			outbox = nil
		case a := <-inbox:
			return a.body, a.err
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-stalled:
			c.fail(fmt.Errorf("%w: another call had no answer", errDropped))
			return nil, fmt.Errorf("no answer in %v", c.timeout)
		case <-c.alive.Done():
			select {
			case a := <-inbox:
				return a.body, a.err
			default:
				return nil, context.Cause(c.alive)
			}
		}
	}
}
