package transfer

import (
	"cmp"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/digest"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

// The connections here hold all the state of their ciphers, so a Pool can keep them like any
// other. One Read may run beside one Write.

// maxFrame allows for nodes that wrap a whole packet at once, whatever size we asked for.
const maxFrame = maxPacket + digest.MaxWrapped

// A halfCloser keeps the CloseWrite that Writer.Abort looks for.
type halfCloser struct{ net.Conn }

func (c halfCloser) CloseWrite() error {
	if socket, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return socket.CloseWrite()
	}
	return errors.ErrUnsupported
}

// An aesConn is a stream in counter mode, with no framing.
type aesConn struct {
	halfCloser
	in, out cipher.Stream
	sealed  []byte
}

func newAESConn(socket net.Conn, layer *digest.Layer, keys *pb.TransferCipher, minBits int) (net.Conn, error) {
	if keys.GetSuite() != suiteAES {
		return nil, fmt.Errorf("%w: it chose a cipher that we did not offer", errMalformed)
	}
	stream := func(wrapped, iv []byte) (cipher.Stream, error) {
		key, err := layer.Unwrap(wrapped)
		if err != nil {
			return nil, err
		}
		block, err := aes.NewCipher(key)
		if err != nil || len(iv) != aes.BlockSize {
			return nil, fmt.Errorf("%w: an AES key of %d bytes with an IV of %d", errMalformed, len(key), len(iv))
		}
		if 8*len(key) < minBits {
			return nil, fmt.Errorf("%w: the node's AES keys have %d bits; set dfs.encrypt.data.transfer.cipher.key.bitlength to %d there too",
				digest.ErrProtection, 8*len(key), minBits)
		}
		return cipher.NewCTR(block, iv), nil
	}
	out, err := stream(keys.GetToNodeKey(), keys.GetToNodeIv())
	if err != nil {
		return nil, err
	}
	in, err := stream(keys.GetFromNodeKey(), keys.GetFromNodeIv())
	if err != nil {
		return nil, err
	}
	return &aesConn{halfCloser: halfCloser{socket}, in: in, out: out}, nil
}

func (c *aesConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.in.XORKeyStream(p[:n], p[:n])
	return n, err
}

func (c *aesConn) Write(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	c.sealed = slices.Grow(c.sealed[:0], len(p))[:len(p)]
	c.out.XORKeyStream(c.sealed, p)
	return c.Conn.Write(c.sealed)
}

// A wrappedConn is a stream of SASL messages, each after its length.
type wrappedConn struct {
	halfCloser
	layer    *digest.Layer
	limit    uint32 // On a message that is received. Zero is maxFrame.
	sealed   []byte
	length   [4]byte
	received []byte
	ready    []byte // The part of received that is checked and not yet handed out.
	readErr  error
}

func (c *wrappedConn) Read(p []byte) (int, error) {
	for len(c.ready) == 0 {
		if c.readErr != nil {
			return 0, c.readErr
		}
		c.ready, c.readErr = c.receive()
	}
	n := copy(p, c.ready)
	c.ready = c.ready[n:]
	return n, nil
}

// receive gives io.EOF only between messages.
func (c *wrappedConn) receive() ([]byte, error) {
	if _, err := io.ReadFull(c.Conn, c.length[:]); err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(c.length[:])
	if size > cmp.Or(c.limit, maxFrame) {
		return nil, fmt.Errorf("%w: a SASL message of %d bytes", errMalformed, size)
	}
	if size == 0 { // Java's form of an empty write.
		return nil, nil
	}
	c.received = slices.Grow(c.received[:0], int(size))[:size]
	if _, err := io.ReadFull(c.Conn, c.received); err != nil {
		return nil, unexpected(err)
	}
	return c.layer.Unwrap(c.received)
}

func (c *wrappedConn) Write(p []byte) (written int, _ error) {
	for written < len(p) {
		message := p[written:min(len(p), written+c.layer.MaxMessage())]
		c.sealed = c.layer.Wrap(append(c.sealed[:0], 0, 0, 0, 0), message)
		binary.BigEndian.PutUint32(c.sealed, uint32(len(c.sealed)-4))
		if _, err := c.Conn.Write(c.sealed); err != nil {
			return written, err
		}
		written += len(message)
	}
	return written, nil
}
