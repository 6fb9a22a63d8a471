package transfer

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/blocktoken"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	// maxRequest is several times a write's, which names the longest pipeline.
	maxRequest = 64 << 10
	// requestTime bounds the wait for a whole handshake or request, however it trickles in.
	requestTime = 10 * time.Second
	// keepAlive is how long a DataNode waits for a connection's next request, by default.
	keepAlive = 4 * time.Second
	// clientStall is how long a client may leave a packet untaken, as at a DataNode. After restAfter its
	// read holds no decoder, so that slow clients cannot keep the memory from others.
	clientStall = 8 * time.Minute
	restAfter   = 5 * time.Second
)

var errBadRequest = errors.New("the client broke the data transfer protocol")

// Terms are what a Server has learnt from a NameNode.
type Terms struct {
	Pool    string
	Address string // ip:port, as the NameNode names the Server.
	Encrypt bool   // dfs.encrypt.data.transfer, which wins over the Server's Protection.
}

// A Server is the read-only part of a DataNode. It is safe for concurrent use.
type Server struct {
	Open       func(ctx context.Context, id uint64) (store.Supply, error)
	Keys       *blocktoken.Keyring
	Protection Protection
	Cipher     string // dfs.encrypt.data.transfer.algorithm.
	// Terms must be set before anyone is served.
	Terms atomic.Pointer[Terms]
	// Reads counts requests for bytes or checksums that were taken up, and Refused those that were not.
	Reads, Refused, BytesSent atomic.Int64
}

// A visit is one client's connection.
type visit struct {
	*Server
	terms  *Terms
	socket net.Conn
	in     *bufio.Reader
}

// Serve answers one connection until either side ends it. The caller closes it. An idle client's
// leaving is no error.
func (s *Server) Serve(ctx context.Context, socket net.Conn) error {
	v := &visit{Server: s, terms: s.Terms.Load(), socket: socket}
	if v.terms == nil {
		return errors.New("no NameNode has taken the registration yet")
	}
	if err := socket.SetDeadline(time.Now().Add(requestTime)); err != nil {
		return err
	}
	if err := v.secure(); err != nil {
		s.Refused.Add(1)
		return fmt.Errorf("SASL handshake: %w", err)
	}
	v.in = bufio.NewReaderSize(v.socket, 512)
	for patience := requestTime; v.awaitRequest(patience); patience = keepAlive {
		if err := v.answer(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (v *visit) awaitRequest(patience time.Duration) bool {
	if v.socket.SetReadDeadline(time.Now().Add(patience)) != nil {
		return false
	}
	_, err := v.in.Peek(1)
	return err == nil && v.socket.SetReadDeadline(time.Now().Add(requestTime)) == nil
}

// answer fails unless the connection is fit for another request.
func (v *visit) answer(ctx context.Context) error {
	var head [3]byte
	if _, err := io.ReadFull(v.in, head[:]); err != nil {
		return err
	}
	if version := binary.BigEndian.Uint16(head[:]); version != protocolVersion {
		return fmt.Errorf("%w: it speaks version %d, or expects SASL", errBadRequest, version)
	}
	switch op := head[2]; op {
	case opRead:
		request := new(pb.ReadOp)
		if err := v.receive(request); err != nil {
			return err
		}
		return v.withBlock(ctx, request.GetHeader().GetBase(), func(b store.Supply) error { return v.sendBlock(b, request) })
	case opChecksum:
		request := new(pb.ChecksumOp)
		if err := v.receive(request); err != nil {
			return err
		}
		return v.withBlock(ctx, request.GetHeader(), func(b store.Supply) error { return v.sendChecksum(b, request) })
	default:
		// Hanging up on an unread request would reset the connection, and the answer would be lost.
		if err := v.receive(new(pb.Empty)); err != nil {
			return err
		}
		return v.refuse(pb.Status_ERROR_UNSUPPORTED, fmt.Errorf("operation %d is refused: this is hdfsraid's stand-in, which only serves reads", op))
	}
}

func (v *visit) receive(request proto.Message) error {
	if err := (protodelim.UnmarshalOptions{MaxSize: maxRequest}).UnmarshalFrom(v.in, request); err != nil {
		return fmt.Errorf("%w: %w", errBadRequest, err)
	}
	return nil
}

// withBlock checks the token first, so that a stranger does not even learn what is on offer.
func (v *visit) withBlock(ctx context.Context, header *pb.BlockHeader, send func(store.Supply) error) error {
	asked := header.GetBlock()
	if err := v.Keys.MayRead(header.GetToken(), asked.GetPool(), asked.GetId()); err != nil {
		return v.refuse(pb.Status_ERROR_ACCESS_TOKEN, err)
	}
	// Clients know a missing replica by this name.
	missing := fmt.Errorf("ReplicaNotFoundException: blk_%d_%d is not on offer", int64(asked.GetId()), asked.GetStamp())
	if asked.GetPool() != v.terms.Pool {
		return v.refuse(pb.Status_ERROR, missing)
	}
	b, err := v.Open(ctx, asked.GetId())
	if errors.Is(err, store.ErrNoReplica) {
		return v.refuse(pb.Status_ERROR, missing)
	} else if err != nil {
		return v.fail(err)
	}
	defer b.Rest()
	if b.Block().Stamp < asked.GetStamp() {
		return v.refuse(pb.Status_ERROR, missing)
	}
	v.Reads.Add(1)
	return send(b)
}

// refuse names the Server as the bad link, or the writer of a pipeline would drop its first node.
func (v *visit) refuse(status pb.Status, why error) error {
	v.Refused.Add(1)
	return errors.Join(why, v.reply(&pb.OpReply{Status: &status, FirstBadLink: &v.terms.Address, Message: new(why.Error())}))
}

// ErrUndecoded marks a failure of a Server's own, as opposed to its client's.
var ErrUndecoded = errors.New("the block cannot be decoded now; see the RaidNode's log")

// fail keeps the cause from the client, since it may name another user's file.
func (v *visit) fail(cause error) error {
	return errors.Join(v.refuse(pb.Status_ERROR, ErrUndecoded), cause)
}

func (v *visit) reply(message proto.Message) error {
	frame, err := appendDelimited(nil, message)
	if err != nil {
		return err
	}
	return v.send(frame)
}

func (v *visit) send(frame []byte) error {
	if err := v.socket.SetWriteDeadline(time.Now().Add(clientStall)); err != nil {
		return err
	}
	_, err := v.socket.Write(frame)
	return err
}

func appendDelimited(frame []byte, message proto.Message) ([]byte, error) {
	return proto.MarshalOptions{}.MarshalAppend(binary.AppendUvarint(frame, uint64(proto.Size(message))), message)
}
