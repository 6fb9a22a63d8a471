package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
)

// A node has no words for some damage: it just hangs up, as a faulty network may. This file tells
// the two apart. The replica is to blame only if the node hangs up on one small request every
// time, and after each time answers in full a like request that needs nothing of the damaged file.

const (
	hangUpTries = 3
	hangUpPause = 50 * time.Millisecond
)

var (
	errCutShort    = fmt.Errorf("%w: the replica is cut short, or its disk cannot read it", ErrChecksum)
	errNoChecksums = fmt.Errorf("%w: the replica has lost the file of its checksums", ErrChecksum)
)

// A suspect is a replica that its node may hang up on.
type suspect struct {
	client Client
	node   *pb.NodeAddress
	block  Block
}

// A trial makes one request on a new connection. If the node hangs up where damage would make it,
// the trial says so, and how many bytes had come by then.
type trial func() (suspicious bool, received int64, err error)

// blame returns damage if that is proved, nil if the trial passes, and otherwise what went wrong.
func (s suspect) blame(ctx context.Context, damage error, try trial) error {
	for n := range hangUpTries {
		if n > 0 {
			if err := wait.For(ctx, hangUpPause); err != nil {
				return err
			}
		}
		suspicious, received, err := try()
		if !suspicious {
			return err
		}
		if err := s.readNothing(ctx, received); err != nil {
			return err
		}
	}
	return damage
}

// readNothing asks for none of a replica's bytes, until one connection has carried more than so
// many. So a network that cuts every connection after some length fails this too.
func (s suspect) readNothing(ctx context.Context, exceed int64) error {
	request := s.client.readOp(s.block, Range{})
	again, err := appendOp(nil, opRead, request)
	if err != nil {
		return err
	}
	link, err := s.client.start(ctx, s.node, s.block, opRead, request)
	if err != nil {
		return err
	}
	defer link.Close()
	for {
		if _, err := readReply(link.in); err != nil {
			return err
		}
		if _, err := readPacketHeader(link.in); err != nil {
			return err
		}
		if link.received > exceed {
			return link.send(&net.Buffers{readStatus(pb.Status_CHECKSUM_OK)})
		}
		if err := link.send(&net.Buffers{readStatus(pb.Status_CHECKSUM_OK), again}); err != nil {
			return err
		}
	}
}

// reaches checks that a replica's file is as long as end. A node goes by the length that it
// remembers, so it agrees to send bytes that the file has lost, and then hangs up.
func (s suspect) reaches(ctx context.Context, end int64) error {
	last := Range{end - 1, 1}
	return s.blame(ctx, errCutShort, func() (bool, int64, error) {
		link, err := s.client.start(ctx, s.node, s.block, opRead, s.client.readOp(s.block, last))
		if err != nil {
			return false, 0, err
		}
		defer link.Close()
		r, err := newReader(link.in, last.Offset, last.Length)
		if err != nil {
			return false, 0, err
		}
		_, err = io.ReadFull(&connReader{reader: r, link: link, queue: new(Queue)}, make([]byte, 1))
		if errors.Is(err, ErrChecksum) {
			return false, 0, nil // The byte is there, whatever has become of it.
		}
		return hungUp(err), link.received, err
	})
}

// checkLength fails with ErrChecksum if a replica's file is cut short, which its checksums do not
// show.
func (c Client) checkLength(ctx context.Context, node *pb.NodeAddress, b Block) error {
	if b.GetLength() == 0 {
		return nil
	}
	return suspect{c, node, b}.reaches(ctx, int64(b.GetLength()))
}

// explainBreak is for a read that has failed midway. A node's hang-up arrives as a reset if it
// leaves queued requests unread.
func (s suspect) explainBreak(ctx context.Context, end int64, err error) error {
	if !hungUp(err) && !errors.Is(err, syscall.ECONNRESET) {
		return err
	}
	if cause := s.reaches(ctx, end); errors.Is(cause, ErrChecksum) {
		return cause
	}
	return err
}

// allowUnchecked is for a replica that a node sends without checksums. It does that both for one
// that was written without them, and for one that has lost their file, which is damage.
func (s suspect) allowUnchecked(ctx context.Context) error {
	return s.blame(ctx, errNoChecksums, func() (bool, int64, error) {
		err := s.exists(ctx)
		return hungUp(err), 0, err
	})
}

// exists fails unless a node has a replica, with the file of its checksums. It asks for the
// MD5 of that file, which a node gives whatever their type.
func (s suspect) exists(ctx context.Context) error {
	_, err := s.client.askMD5(ctx, s.node, s.block)
	return err
}

func hungUp(err error) bool { return errors.Is(err, io.ErrUnexpectedEOF) }
