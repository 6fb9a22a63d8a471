package record

import (
	"bytes"
	"errors"
	"io"

	"github.com/zeebo/xxh3"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// Peek reads the start of a record of either kind.
func Peek(from io.Reader) (_ model.Head, checkpoint bool, _ error) {
	h := make([]byte, headerSize)
	if err := readFull(from, h); err != nil {
		return model.Head{}, false, err
	}
	r, err := newReader(io.MultiReader(bytes.NewReader(h), from), kindIn(h))
	if err != nil {
		return model.Head{}, false, err
	}
	return r.head, kindIn(h) == kindCheckpoint, nil
}

func kindIn(header []byte) byte {
	if header[len(magic)+1] == kindCheckpoint {
		return kindCheckpoint
	}
	return kindCommit
}

// A Prefix is the first blocks of a record, checked up to their last whole frame. Since each
// frame's check covers all before it, a Prefix can tell which block comes next. The zero value has none.
type Prefix struct {
	Whole bool

	begun bool
	sum   xxh3.Hasher
	rest  []byte // The start of the frame that the last block cut.
}

// Extend returns the Prefix with one more block, or false if that does not go on from here.
func (p Prefix) Extend(block io.Reader) (Prefix, bool) {
	from := io.MultiReader(bytes.NewReader(p.rest), block)
	if !p.begun {
		h := make([]byte, headerSize)
		if readFull(from, h) != nil {
			return p, false
		}
		p.begun, p.sum = true, *newChain(h).sum
	}
	var frame bytes.Buffer
	for passed := false; ; passed = true {
		frame.Reset()
		body, err := chain{&p.sum}.readFrame(io.TeeReader(from, &frame))
		if err != nil {
			p.rest = frame.Bytes()
			return p, passed && errors.Is(err, errCut)
		}
		if len(body) == 0 {
			p.Whole = expectEnd(from) == nil
			return p, p.Whole
		}
	}
}
