package record

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/klauspost/compress/zstd"
	"github.com/zeebo/xxh3"
)

const (
	magic          = "HRVR"
	version        = 2
	kindCommit     = 'c'
	kindCheckpoint = 'k'
	headerSize     = len(magic) + 2 + 4

	checkSize = 16
	// fullFrame is how many bytes of columns end a frame. maxFrame has room for the row that
	// crosses that mark, and for the columns' lengths.
	fullFrame = 512 << 10
	maxFrame  = 1 << 20
)

// The options are constant and valid, so neither constructor can fail.
var (
	compressor = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedBetterCompression), zstd.WithWindowSize(fullFrame),
			zstd.WithEncoderConcurrency(1), zstd.WithLowerEncoderMem(true), zstd.WithEncoderCRC(false),
			zstd.WithAllLitEntropyCompression(true))
		return e
	})
	expander = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true),
			zstd.WithDecoderMaxMemory(maxFrame))
		return d
	})
)

// header has a check of its own, which tells a newer version from a damaged one.
func header(version, kind byte) []byte {
	h := append([]byte(magic), version, kind)
	return binary.BigEndian.AppendUint32(h, uint32(xxh3.Hash(h)))
}

// A chain passes frames to or from a stream. Each one's check covers all that came before it, so
// frames cannot be dropped, swapped or taken from another record.
type chain struct{ sum *xxh3.Hasher }

func newChain(header []byte) chain {
	c := chain{xxh3.New()}
	c.check(header)
	return c
}

func (c chain) check(p []byte) [checkSize]byte {
	_, _ = c.sum.Write(p) // A hash never fails.
	return c.sum.Sum128().Bytes()
}

// frame wraps a body. An empty one is the end mark.
func (c chain) frame(body []byte) []byte {
	f := append(binary.BigEndian.AppendUint32(nil, uint32(len(body))), body...)
	check := c.check(f)
	return append(f, check[:]...)
}

func (c chain) readFrame(r io.Reader) (body []byte, _ error) {
	var length [4]byte
	if err := readFull(r, length[:]); err != nil {
		return nil, err
	}
	n := binary.BigEndian.Uint32(length[:])
	if n > maxFrame {
		return nil, damaged("a frame claims %d bytes", n)
	}
	rest := make([]byte, n+checkSize)
	if err := readFull(r, rest); err != nil {
		return nil, err
	}
	c.check(length[:])
	if c.check(rest[:n]) != [checkSize]byte(rest[n:]) {
		return nil, damaged("a frame fails its check")
	}
	return rest[:n], nil
}

func readHeader(r io.Reader, kind byte) (chain, error) {
	h := make([]byte, headerSize)
	if err := readFull(r, h); err != nil {
		return chain{}, err
	}
	switch v, k := h[len(magic)], h[len(magic)+1]; {
	case !bytes.Equal(h, header(v, k)) || v == 0:
		return chain{}, damaged("it has no valid header")
	case v > version:
		return chain{}, fmt.Errorf("%w (it is version %d, and this release reads %d)", ErrNewer, v, version)
	case k != kind:
		return chain{}, damaged("it is of kind %q, where %q is wanted", k, kind)
	}
	return newChain(h), nil
}

var errCut = damaged("it ends too soon")

// readFull, unlike io.ReadFull, tells the end of the record from a connection that broke with
// io.ErrUnexpectedEOF, which says nothing about the record.
func readFull(r io.Reader, p []byte) error {
	for len(p) > 0 {
		n, err := r.Read(p)
		p = p[n:]
		switch {
		case len(p) == 0:
		case err == io.EOF:
			return errCut
		case err != nil:
			return fmt.Errorf("read the record: %w", err)
		}
	}
	return nil
}

func expectEnd(r io.Reader) error {
	switch err := readFull(r, make([]byte, 1)); {
	case err == nil:
		return damaged("bytes follow its end")
	case !errors.Is(err, errCut):
		return err
	}
	return nil
}

type columns [columnCount][]byte

// pack gives each column as its length, doubled and plus one if it is compressed, and its bytes.
func (c *columns) pack() (body []byte) {
	var small []byte
	for _, column := range c {
		small = compressor().EncodeAll(column, small[:0])
		if len(small) < len(column) {
			body = append(binary.AppendUvarint(body, uint64(len(small))<<1|1), small...)
		} else {
			body = append(binary.AppendUvarint(body, uint64(len(column))<<1), column...)
		}
	}
	return body
}

func (c *columns) unpack(body []byte) (err error) {
	room := maxFrame
	for i := range c {
		tag, n := binary.Uvarint(body)
		if n <= 0 || tag>>1 > uint64(len(body)-n) {
			return damaged("column %d overruns its frame", i)
		}
		c[i], body = body[n:][:tag>>1], body[n:][tag>>1:]
		if tag&1 != 0 {
			c[i], err = expander().DecodeAll(c[i], nil)
			if err != nil {
				return damaged("column %d: %v", i, err)
			}
		}
		room -= len(c[i])
		if room < 0 {
			return damaged("a frame expands to more than %d bytes", maxFrame)
		}
	}
	if len(body) > 0 {
		return damaged("a frame has too many columns")
	}
	return nil
}

func (c *columns) size() (n int) {
	for _, column := range c {
		n += len(column)
	}
	return n
}
