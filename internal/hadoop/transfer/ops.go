package transfer

import (
	"cmp"
	"context"
	"errors"
	"net"
	"strings"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

const (
	// A node that is fetching a block reports progress this often by default. It is half of the
	// node's dfs.client.socket-timeout, which our copy of Hadoop's files may not show.
	progressInterval = 30 * time.Second
	// longestSilence ends a move whose context does not.
	longestSilence = 24 * time.Hour
)

// Replace has a node fetch a replica from source, and then ask the NameNode to drop the one on
// the node whose UUID is given. It returns once the node has its copy. The token should allow
// reading too.
//
// Moves are throttled, so silence is no stall while the node answers other requests. It gives up on
// a silent source by itself.
func (c Client) Replace(ctx context.Context, to Target, b Block, source *pb.Node, drop string) error {
	ctx, giveUp := context.WithCancel(ctx)
	defer giveUp()
	link, err := c.start(ctx, to.Node.GetAddress(), b, opReplace, &pb.ReplaceOp{
		Header: b.header(), DeleteHint: &drop, Source: source, StorageType: &to.Storage,
	})
	if err != nil {
		return err
	}
	defer link.Close()
	link.timeout = longestSilence
	// The node logs each question, so wait until a report is due, or until 1 MiB/s would have delivered the block.
	patience := c.Timeout + min(progressInterval, time.Duration(b.GetLength()>>20)*time.Second)
	silence := time.NewTicker(patience)
	defer silence.Stop()
	stall := make(chan error, 1)
	go func() {
		stall <- c.awaitStall(ctx, to.Node.GetAddress(), b, silence.C)
		giveUp()
	}()
	for {
		reply, err := readReply(link.in)
		if err != nil && ctx.Err() != nil {
			return cmp.Or(<-stall, err)
		}
		if err != nil || reply.GetStatus() == pb.Status_SUCCESS {
			return err
		}
		silence.Reset(patience)
	}
}

// awaitStall asks a node about a block at each tick, until it gets no answer. It returns nil if the
// context ends first. A refusal or a hang-up is an answer, and the usual one for half a replica.
func (c Client) awaitStall(ctx context.Context, node *pb.NodeAddress, b Block, ticks <-chan time.Time) error {
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticks:
		}
		_, err := c.askCRC(ctx, node, b)
		if failure, ok := errors.AsType[net.Error](err); ok && failure.Timeout() && ctx.Err() == nil {
			return err
		}
	}
}

// fromSource reports whether the target of a move says that the source refused or hung up. A link
// that fails between the two may be the fault of either.
func fromSource(message string) bool {
	return strings.HasPrefix(message, "opReplaceBlock ") &&
		(strings.Contains(message, ", copy block ") || strings.Contains(message, "EOFException") || strings.Contains(message, "Premature EOF"))
}
