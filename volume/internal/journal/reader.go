package journal

import (
	"errors"
	"hash/crc32"
	"math/bits"
	"slices"
)

// maxMended bounds the frames in which a bad bit is put right. Worse damage passes for one bad bit
// as often as the frame's bits are a part of 2^32: for a usual frame, once in several million.
const maxMended = 8 << 10

// A reader reads frames: all of a record but its data. It is for one goroutine.
type reader struct {
	*File
	frame []byte
}

// lengths gives those that a frame's start declares, if a record with them would fit in room.
func lengths(start []byte, room int64) (rows, data int64, ok bool) {
	rows, data = int64(order.Uint32(start[4:])), int64(order.Uint32(start[8:]))
	return rows, data, rows > 0 && rows <= maxRows && data <= MaxData && Cost(int(rows), int(data)) <= room
}

// record gives rows that are valid until the next call. With mend, it puts one bad bit right. The
// data is not read.
func (r *reader) record(at int64, mend bool) (rows []byte, data *Blob, _ error) {
	var start [frameSize]byte
	if err := r.readAt(start[:], at); err != nil {
		return nil, nil, err
	}
	rows, data, err := r.recordFrom(start, at, mend)
	// A bad bit in the lengths hides where the frame ends, so each of those is tried.
	for bit := 4 * 8; mend && errors.Is(err, ErrDamaged) && bit < frameSize*8; bit++ {
		other := start
		other[bit/8] ^= 1 << (bit % 8)
		rows, data, err = r.recordFrom(other, at, false)
	}
	return rows, data, err
}

func (r *reader) recordFrom(start [frameSize]byte, at int64, mend bool) (rows []byte, data *Blob, _ error) {
	rowsSize, size, ok := lengths(start[:], r.end.Load()-at)
	if !ok {
		return nil, nil, r.damaged(at)
	}
	rest := int(rowsSize + 4*blocks(size))
	r.frame = slices.Grow(append(r.frame[:0], start[:]...), rest)[:frameSize+rest]
	body := r.frame[frameSize:]
	if err := r.readAt(body, at+frameSize); err != nil {
		return nil, nil, err
	}
	difference := order.Uint32(r.frame) ^ frameSum(r.Layer, at, r.frame)
	if difference != 0 && (!mend || !mendBit(body, difference)) {
		return nil, nil, r.damaged(at)
	}
	return body[:rowsSize], r.blob(at+int64(len(r.frame)), size, slices.Clone(body[rowsSize:])), nil
}

// mendBit flips back the one bit that explains the difference between a stored checksum and the
// computed one, if there is such a bit. A CRC is linear, so the difference depends only on how far
// that bit is from the end, and each step back is one more shift of the CRC's register.
func mendBit(body []byte, difference uint32) bool {
	if bits.OnesCount32(difference) == 1 {
		return true // It is in the checksum itself.
	}
	register := uint32(1)
	for bit := len(body)*8 - 1; bit >= 0 && len(body) <= maxMended; bit-- {
		register = register>>1 ^ register&1*crc32.Castagnoli
		if register == difference {
			body[bit/8] ^= 1 << (bit % 8)
			return true
		}
	}
	return false
}

// next finds the first sound frame past a damaged one, or else gives the end. Users' data cannot
// pass for a frame by chance, even if it is a journal, since a checksum covers its record's place.
func (r *reader) next(damaged int64) int64 {
	end, window := r.end.Load(), make([]byte, blockSize+frameSize)
	for from := damaged + 1; from+frameSize <= end; from += blockSize {
		p := window[:min(int64(len(window)), end-from)]
		if r.readAt(p, from) != nil {
			continue
		}
		for i := 0; i < blockSize && i+frameSize <= len(p); i++ {
			at := from + int64(i)
			if _, _, ok := lengths(p[i:], end-at); !ok {
				continue
			}
			if _, _, err := r.recordFrom([frameSize]byte(p[i:]), at, false); err == nil {
				return at
			}
		}
	}
	return end
}

// CheckFrames gives ErrDamaged unless the header and every frame are as they were written.
func (f *File) CheckFrames() error {
	f.syncing.Lock() // Sync rewrites the header.
	h, err := f.readHeader()
	f.syncing.Unlock()
	if err == nil && h.unsure {
		err = f.damaged(0)
	}
	r, end := reader{File: f}, f.end.Load()
	for at := int64(headerSize); err == nil && at < end; {
		var rows []byte
		var data *Blob
		rows, data, err = r.record(at, false)
		at += Cost(len(rows), int(data.Size()))
	}
	return err
}
