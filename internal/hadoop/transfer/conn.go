// Package transfer speaks the data transfer protocol of DataNodes: it reads, writes, moves and
// checksums single replicas. A Server answers reads and checksums, as a DataNode would.
package transfer

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"

	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
)

const (
	protocolVersion = 28
	opWrite         = 80
	opRead          = 81
	opReplace       = 83
	opChecksum      = 85
	maxReply        = 64 << 10
	batch           = 256 << 10
	batchWait       = 50 * time.Millisecond
	ipcHeadStart    = 200 * time.Millisecond // The stand-in gives a ping 1 s.
	canBatch        = runtime.GOOS == "linux" && (runtime.GOARCH == "amd64" || runtime.GOARCH == "arm64")
)

var (
	// ErrChecksum means that the bytes of a replica do not match the checksums kept beside them.
	ErrChecksum = errors.New("checksum mismatch")
	// ErrNoReplica is a node's word that it does not have a block, or has only an older version.
	ErrNoReplica = errors.New("the replica is not there")
	// ErrBusy means that a node has no free slot for a move.
	ErrBusy = errors.New("the node is busy with other moves")
	// ErrSource means that a move failed because of the node that was to give the block.
	ErrSource = errors.New("the source did not give the block")
	// ErrPinned is the source's word that its replica must stay where it is. It comes with ErrSource.
	ErrPinned = errors.New("the replica is pinned")
	// ErrToken means that a node refused a block token. That says nothing about the replica.
	ErrToken = fmt.Errorf("%w: the node wants a valid block token", fs.ErrPermission)
	// ErrKey means the same of a data encryption key.
	ErrKey = fmt.Errorf("%w: the node does not know our data encryption key", fs.ErrPermission)

	errMalformed = errors.New("the node broke the data transfer protocol")
)

// A Client opens a connection for each operation, but for reads that find one in its Pool.
type Client struct {
	Name        string        // What DataNodes log. Not empty.
	Timeout     time.Duration // Bounds each stall of a node.
	UseHostname bool          // Reach nodes by name instead of by address.
	Pool        *Pool         // Not shared with a Client that asks for other protection.
	Protection  Protection
}

// A Block is a block with the permit for an operation on it.
type Block struct {
	*pb.Block
	Token []byte      // A marshalled pb.Token, or nil on a cluster that needs none.
	Key   *pb.DataKey // Set on a cluster with dfs.encrypt.data.transfer.
}

func (b Block) header() *pb.BlockHeader {
	if len(b.Token) == 0 {
		return &pb.BlockHeader{Block: b.Block, Token: NoToken()}
	}
	return &pb.BlockHeader{Block: b.Block, Token: b.Token}
}

// NoToken returns a marshalled pb.Token whose four fields are empty. Hadoop requires them all.
func NoToken() []byte { return []byte{1<<3 | 2, 0, 2<<3 | 2, 0, 3<<3 | 2, 0, 4<<3 | 2, 0} }

func (c Client) address(node *pb.NodeAddress, port uint32) string {
	host := node.GetIp()
	if c.UseHostname {
		host = node.GetHost()
	}
	return net.JoinHostPort(host, strconv.Itoa(int(port)))
}

// IPCAddress is where a node answers Hadoop's RPC.
func (c Client) IPCAddress(node *pb.NodeAddress) string { return c.address(node, node.GetIpcPort()) }

func (c Client) dial(ctx context.Context, node *pb.NodeAddress, port uint32) (net.Conn, error) {
	dialer := net.Dialer{Timeout: wait.ConnectLimit(c.Timeout)}
	return dialer.DialContext(ctx, "tcp", c.address(node, port))
}

// Ping fails if the node does not accept connections. It tries the IPC port first, because a
// node logs an error for an idle visit to its transfer port. A firewall may open only the latter
// and drop packets to the former, so the IPC port gets no more than a head start.
func (c Client) Ping(ctx context.Context, node *pb.NodeAddress) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	knock := func(port uint32) error {
		socket, err := c.dial(ctx, node, port)
		if err != nil {
			return err
		}
		cancel() // The other port no longer matters.
		return socket.Close()
	}
	var ipcErr error
	ipcTried := make(chan struct{})
	go func() {
		defer close(ipcTried)
		ipcErr = knock(node.GetIpcPort())
	}()
	select {
	case <-ipcTried:
	case <-time.After(ipcHeadStart):
	}
	err := knock(node.GetTransferPort())
	cancel() // A node is of no use without that port, so its refusal is final too.
	<-ipcTried
	if ipcErr == nil {
		return nil
	}
	return err
}

// AwaitHangUp holds an idle connection to a node's IPC port, and returns nil when that breaks. So the
// end of the node's process shows at once, and that of its host after a few unanswered probes.
func (c Client) AwaitHangUp(ctx context.Context, node *pb.NodeAddress) error {
	dialer := net.Dialer{Timeout: c.Timeout, KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: time.Second, Interval: time.Second, Count: 2}}
	socket, err := dialer.DialContext(ctx, "tcp", c.IPCAddress(node))
	if err != nil {
		return err
	}
	defer socket.Close()
	defer context.AfterFunc(ctx, func() { socket.Close() })()
	_, _ = socket.Read(make([]byte, 1)) // A node never speaks first.
	return ctx.Err()
}

// A conn fails any read or write that stalls, and all of them once its context ends.
type conn struct {
	ctx     context.Context
	socket  net.Conn
	timeout time.Duration
	unwatch func() bool
	in      *bufio.Reader

	expected, received int64 // The node is to send at least the first.
	batching           bool
}

// start connects to a node and sends it an operation.
func (c Client) start(ctx context.Context, node *pb.NodeAddress, b Block, op byte, request proto.Message) (*conn, error) {
	socket, err := c.connect(ctx, node, b)
	if err != nil {
		return nil, err
	}
	return c.startOn(ctx, socket, op, request)
}

// startOn sends an operation, and closes the socket if it cannot.
func (c Client) startOn(ctx context.Context, socket net.Conn, op byte, request proto.Message) (*conn, error) {
	frame, err := appendOp(nil, op, request)
	if err != nil {
		socket.Close()
		return nil, err
	}
	link := c.watch(ctx, socket)
	if err := link.send(&net.Buffers{frame}); err != nil {
		link.Close()
		return nil, err
	}
	return link, nil
}

func appendOp(frames []byte, op byte, request proto.Message) ([]byte, error) {
	return appendDelimited(append(binary.BigEndian.AppendUint16(frames, protocolVersion), op), request)
}

func (c Client) watch(ctx context.Context, socket net.Conn) *conn {
	link := &conn{socket: socket, timeout: c.Timeout}
	link.bind(ctx)
	// The buffer holds a packet's header and checksums. Being small, it lets the data go past it.
	link.in = bufio.NewReaderSize(link, 1024)
	return link
}

func (c *conn) bind(ctx context.Context) {
	socket := c.socket
	c.ctx, c.unwatch = ctx, context.AfterFunc(ctx, func() { socket.Close() })
}

func (c *conn) Read(p []byte) (n int, err error) {
	if c.batching {
		n, err = c.readWithin(batchWait, p)
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return n, c.explain(err)
		}
		c.expected = 0 // A slow node must not look stalled, so take its bytes as they come.
		c.adjustBatching()
	}
	n, err = c.readWithin(c.timeout, p)
	return n, c.explain(err)
}

func (c *conn) readWithin(limit time.Duration, p []byte) (n int, err error) {
	err = c.socket.SetReadDeadline(time.Now().Add(limit))
	if err == nil {
		n, err = c.socket.Read(p)
	}
	c.received += int64(n)
	c.adjustBatching()
	return n, err
}

// adjustBatching has Linux wake us once for several packets, which saves a quarter of a long read's
// processor time. It leaves out the start, which may be all that is wanted, and the end.
func (c *conn) adjustBatching() {
	want := c.received >= 4*batch && c.expected-c.received >= batch
	socket, plain := c.socket.(*net.TCPConn)
	if want == c.batching || !plain || !canBatch {
		return
	}
	least := 1
	c.batching = want
	if want {
		least = batch
	}
	// These fail only on a closed socket, which the next read reports.
	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = setLowWater(syscall.SetsockoptInt, fd, least) })
	}
}

// setLowWater is generic, and spells out its constant, so that the client builds on Windows too.
func setLowWater[FD ~int | ~uintptr](set func(FD, int, int, int) error, fd uintptr, bytes int) error {
	const soRcvlowat = 18 // Where canBatch holds.
	return set(FD(fd), syscall.SOL_SOCKET, soRcvlowat, bytes)
}

func (c *conn) send(parts *net.Buffers) error {
	// The socket is closed by another goroutine, which a last packet must not outrun.
	err := c.ctx.Err()
	if err == nil {
		err = c.socket.SetWriteDeadline(time.Now().Add(c.timeout))
	}
	if err == nil {
		_, err = parts.WriteTo(c.socket)
	}
	return c.explain(err)
}

func (c *conn) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case c.ctx.Err() != nil:
		return c.ctx.Err()
	case errors.Is(err, os.ErrDeadlineExceeded):
		return stalled(c.timeout)
	}
	return err
}

func stalled(timeout time.Duration) error {
	return fmt.Errorf("the node stalled for %v: %w", timeout, os.ErrDeadlineExceeded)
}

func (c *conn) Close() error {
	c.unwatch()
	return c.socket.Close()
}

// unexpected keeps io.EOF from callers, who would take it for a proper end.
func unexpected(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("the node hung up: %w", io.ErrUnexpectedEOF)
	}
	return err
}

// readReply returns an error for every status but success and progress.
func readReply(in *bufio.Reader) (*pb.OpReply, error) {
	reply := new(pb.OpReply)
	if err := (protodelim.UnmarshalOptions{MaxSize: maxReply}).UnmarshalFrom(in, reply); err != nil {
		return nil, unexpected(err)
	}
	if reply.GetStatus() == pb.Status_SUCCESS || reply.GetStatus() == pb.Status_IN_PROGRESS {
		return reply, nil
	}
	message, _, _ := strings.Cut(reply.GetMessage(), "\n")
	err := refusalOf(reply, message)
	if fromSource(message) {
		err = fmt.Errorf("%w: %w", ErrSource, err)
	}
	return nil, err
}

func refusalOf(reply *pb.OpReply, message string) error {
	switch status := reply.GetStatus(); {
	// The target of a move passes on most of the source's refusals in words only.
	case status == pb.Status_ERROR_ACCESS_TOKEN, strings.Contains(message, "InvalidBlockTokenException"):
		return ErrToken
	case status == pb.Status_ERROR_BLOCK_PINNED:
		return ErrPinned
	case strings.Contains(message, "because threads quota"):
		return fmt.Errorf("%w: %s", ErrBusy, message)
	case saysNoReplica(message):
		return fmt.Errorf("%w: %s", ErrNoReplica, message)
	case saysBadChecksums(message):
		return fmt.Errorf("%w: %s", ErrChecksum, message)
	case reply.GetFirstBadLink() != "":
		return fmt.Errorf("the node could not pass the block on to %s", reply.GetFirstBadLink())
	default:
		return fmt.Errorf("the node answered %v: %s", status, message)
	}
}

// saysNoReplica knows a node's words for a replica that it has no record of, one whose files are
// gone, and one that is stale. Java throws FileNotFoundException for any file that it cannot open,
// as when it is out of descriptors, so the class alone proves nothing.
func saysNoReplica(message string) bool {
	if strings.Contains(message, "FileNotFoundException") {
		return strings.Contains(message, " is not valid") || strings.Contains(message, "No such file")
	}
	return strings.Contains(message, "ReplicaNotFoundException") || strings.Contains(message, "Replica gen stamp < block genstamp")
}

// saysBadChecksums knows a node's words for a file of checksums that has a garbled header, or that
// ends before the last chunk's.
func saysBadChecksums(message string) bool {
	return strings.Contains(message, "CorruptMetaHeaderException") || strings.Contains(message, "InvalidChecksumSizeException") ||
		strings.Contains(message, "Expected to read ") && strings.Contains(message, " bytes from offset ")
}
