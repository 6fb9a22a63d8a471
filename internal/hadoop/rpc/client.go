// Package rpc is a client for Hadoop's RPC protocol. Calls share one connection, and follow the
// active server of a highly available group.
package rpc

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"net"
	"strings"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
)

// A Protocol names one of a server's interfaces.
type Protocol struct {
	Name    string
	Version uint64
}

// ClientProtocol is the NameNode's interface for file system clients.
func ClientProtocol() Protocol {
	return Protocol{Name: "org.apache.hadoop.hdfs.protocol.ClientProtocol", Version: 1}
}

// NamenodeProtocol is the NameNode's interface for the Balancer.
func NamenodeProtocol() Protocol {
	return Protocol{Name: "org.apache.hadoop.hdfs.server.protocol.NamenodeProtocol", Version: 1}
}

// DatanodeProtocol is the NameNode's interface for DataNodes.
func DatanodeProtocol() Protocol {
	return Protocol{Name: "org.apache.hadoop.hdfs.server.protocol.DatanodeProtocol", Version: 1}
}

// Options say whom to call, and as whom.
type Options struct {
	Addresses []string // host:port of each server of the group. There is at least one.
	Protocol  Protocol
	User      string // Whom a server that authenticates nobody takes us for.
	Security  Security
	From      net.Addr // The address to call from, if it matters.
	// Dial, if set, makes the connections, and From is ignored.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
	// Timeout bounds the wait for one server, and the search for one that is active.
	Timeout time.Duration
	// Known says that the addresses are right, so that it is worth waiting for servers that are
	// not listening. Otherwise that holds from the first answer on.
	Known bool
	// ActiveOnly discards what a NameNode reads out while it is not active.
	ActiveOnly bool
	// NoRouter sends no call to a Router. It is for ClientProtocol.
	NoRouter bool
	// Memory is shared by clients that have the same Addresses. By default each has its own.
	Memory *Memory
}

// A Client is safe for concurrent use. It connects when first used, and again when needed.
type Client struct {
	opts    Options
	id      [16]byte
	calls   atomic.Uint32
	servers []*server
	reached atomic.Bool
	closed  context.Context
	close   context.CancelFunc
}

// New returns a client without connecting.
func New(opts Options) *Client {
	opts.Memory = cmp.Or(opts.Memory, new(Memory))
	c := &Client{opts: opts}
	c.reached.Store(opts.Known)
	rand.Read(c.id[:])
	c.closed, c.close = context.WithCancel(context.Background())
	for _, address := range opts.Addresses {
		c.servers = append(c.servers, &server{address: address, turn: make(chan struct{}, 1)})
	}
	return c
}

// Close fails the calls under way, and all later ones.
func (c *Client) Close() error {
	c.close()
	return nil
}

// Call runs a method on the active server. An exception thrown there is a *RemoteError.
func (c *Client) Call(ctx context.Context, method string, request, reply proto.Message) error {
	body, err := encodeBody(c.opts.Protocol, method, request)
	if err != nil {
		return fmt.Errorf("encode %s: %w", method, err)
	}
	// Every attempt carries the same client and call ids. That is how a NameNode, even the other
	// one, knows to repeat its answer to a change instead of making the change twice.
	attempt := call{id: c.nextID(), body: body}
	deadline := time.Now().Add(c.opts.Timeout)
	pause := 20 * time.Millisecond
	shownInVain := map[int]bool{} // The servers that last hung up on our token.
	for round := 0; ; round++ {
		var failures []string
		var refused error
		var standby, absent, dropped bool
		first := int(c.opts.Memory.active.Load())
		for i := range c.servers {
			at := (first + i) % len(c.servers)
			// Another server may overrule a refusal, but one that is silent is not worth the wait.
			if (refused != nil || shownInVain[first]) && at != first && c.opts.Memory.isSilent(c.servers[at].address) {
				continue
			}
			answer, err := c.try(ctx, c.servers[at], method, attempt)
			attempt.retries++
			remote, thrown := errors.AsType[*RemoteError](err)
			switch {
			case err == nil:
				c.answered(at)
				if err := proto.Unmarshal(answer, reply); err != nil {
					return fmt.Errorf("decode the answer to %s: %w", method, err)
				}
				return nil
			case ctx.Err() != nil:
				return ctx.Err()
			case c.closed.Err() != nil:
				return net.ErrClosed
			case errors.Is(err, errDroppedAtToken) && shownInVain[at]:
				refused = refusal{invalidToken()}
			case errors.Is(err, ErrRefused), errors.Is(err, ErrRouter):
				refused = fmt.Errorf("%s: %w", c.servers[at].address, err)
			case thrown && !remote.temporary():
				c.answered(at)
				return err
			case thrown:
				standby = true
			default:
				shownInVain[at] = errors.Is(err, errDroppedAtToken)
				absent, dropped = true, dropped || errors.Is(err, errDropped)
			}
			failures = append(failures, fmt.Sprintf("%s: %v", c.servers[at].address, err))
		}
		if refused != nil {
			return refused
		}
		// A standby may be about to take over, a server that we know may be restarting, and servers
		// hang up on idle clients. But an address that has never answered is likely to be wrong.
		hopeful := standby || absent && c.reached.Load()
		if again := hopeful && time.Now().Before(deadline) || dropped && round < 2; !again {
			return fmt.Errorf("%w (%s)", ErrUnavailable, strings.Join(failures, "; "))
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pause):
			pause = min(2*pause, time.Second)
		}
	}
}

func (c *Client) nextID() int32 { return int32(c.calls.Add(1) & math.MaxInt32) }

func (c *Client) answered(server int) {
	c.opts.Memory.active.Store(int32(server))
	c.reached.Store(true)
}

func (c *Client) try(ctx context.Context, s *server, method string, attempt call) (answer []byte, err error) {
	conn, err := c.connect(ctx, s)
	if err == nil && c.opts.NoRouter {
		err = c.confirmNameNode(ctx, conn)
	}
	if err != nil {
		return nil, err
	}
	if c.opts.ActiveOnly && reads(method) {
		answer, err = c.readActive(ctx, conn, method, attempt)
	} else {
		answer, err = conn.roundTrip(ctx, attempt)
	}
	if remote, thrown := errors.AsType[*RemoteError](err); thrown && remote.temporary() {
		conn.activeAt.Store(nil)
	}
	return answer, err
}

type server struct {
	address string
	turn    chan struct{} // A lock on the fields below, which a caller can stop waiting for.
	conn    *conn
	dialErr error
	dialEnd time.Time
}

func (c *Client) connect(ctx context.Context, s *server) (*conn, error) {
	if err := errors.Join(ctx.Err(), c.closed.Err()); err != nil {
		return nil, err
	}
	arrived := time.Now()
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if s.conn != nil && s.conn.alive.Err() == nil {
		return s.conn, nil
	}
	if s.dialErr != nil && s.dialEnd.After(arrived) {
		return nil, s.dialErr // Callers that queued behind a failed dial do not each sit one out.
	}
	began := time.Now()
	socket, err := dial(ctx, s.address, c.opts, c.id[:])
	c.opts.Memory.setSilent(s.address, err != nil && time.Since(began) >= wait.ConnectLimit(c.opts.Timeout))
	if err != nil {
		if ctx.Err() == nil {
			s.dialErr, s.dialEnd = err, time.Now()
		}
		return nil, err
	}
	s.conn = newConn(c.closed, socket, c.id[:], c.opts.Timeout)
	return s.conn, nil
}
