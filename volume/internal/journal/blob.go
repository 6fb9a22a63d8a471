package journal

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
)

// Summed is data with its checksums, which can so be computed before any lock is taken.
type Summed struct{ bytes, sums []byte }

// Sum does not copy p.
func Sum(p []byte) Summed {
	sums := make([]byte, 0, 4*blocks(int64(len(p))))
	for block := range slices.Chunk(p, blockSize) {
		sums = order.AppendUint32(sums, checksum(block))
	}
	return Summed{p, sums}
}

// Len is the number of bytes.
func (s Summed) Len() int { return len(s.bytes) }

// A Blob is the data of one record.
type Blob struct {
	file     *File
	at, size int64
	sums     []byte
}

func (f *File) blob(at, size int64, sums []byte) *Blob {
	if size == 0 {
		return nil
	}
	return &Blob{f, at, size, sums}
}

// Size is zero for nil.
func (b *Blob) Size() int64 {
	if b == nil {
		return 0
	}
	return b.size
}

var spareBlocks = sync.Pool{New: func() any { return new([blockSize]byte) }}

// Read fills p with checked bytes, from skip bytes in, or fails.
func (b *Blob) Read(p []byte, skip int64) error {
	if skip < 0 || skip+int64(len(p)) > b.size {
		return fmt.Errorf("%s: %d bytes at %d are outside a record of %d", b.file.path, len(p), skip, b.size)
	}
	for len(p) > 0 {
		n := len(p)
		if skip+int64(n) < b.size {
			n -= n % blockSize
		}
		var err error
		if skip%blockSize == 0 && n > 0 {
			err = b.readBlocks(p[:n], skip)
		} else {
			n, err = b.readPart(p, skip)
		}
		if err != nil {
			return err
		}
		p, skip = p[n:], skip+int64(n)
	}
	return nil
}

func (b *Blob) readPart(p []byte, skip int64) (int, error) {
	spare := spareBlocks.Get().(*[blockSize]byte)
	defer spareBlocks.Put(spare)
	start := skip - skip%blockSize
	block := spare[:min(blockSize, b.size-start)]
	if err := b.readBlocks(block, start); err != nil {
		return 0, err
	}
	return copy(p, block[skip-start:]), nil
}

// readBlocks notes each block that is damaged, unless the spare copy has it.
func (b *Blob) readBlocks(p []byte, skip int64) (failure error) {
	f := b.file
	together := f.readAt(p, b.at+skip)
	if together != nil && !errors.Is(together, ErrDamaged) {
		return together
	}
	for block := range slices.Chunk(p, blockSize) {
		at, sum := b.at+skip, order.Uint32(b.sums[skip/blockSize*4:])
		skip += blockSize
		var err error
		if together != nil || checksum(block) != sum {
			err = f.readAgain(block, at, sum)
		}
		switch {
		case errors.Is(err, ErrDamaged):
			f.bad.Store(at, true)
			f.hurt.Store(true)
			failure = cmp.Or(failure, err)
		case err != nil:
			return err
		case f.hurt.Load():
			f.bad.Delete(at)
		}
	}
	return failure
}

// readAgain tries for one block by itself, and then asks for the spare copy.
func (f *File) readAgain(block []byte, at int64, sum uint32) error {
	err := f.readAt(block, at)
	if err == nil && checksum(block) != sum {
		err = f.damaged(at)
	}
	if !errors.Is(err, ErrDamaged) || f.spare == nil {
		return err
	}
	from, records, spareErr := f.spare(f.Layer, at)
	if spareErr != nil {
		return fmt.Errorf("%s is damaged at byte %d, and its other copy is out of reach: %w", f.path, at, spareErr)
	}
	if records == nil || copy(block, records[at-from:]) < len(block) || checksum(block) != sum {
		return err
	}
	_, _ = f.file.WriteAt(records, from) // If this fails, the next read asks again.
	return nil
}

// Scrub reads some of the data, so that Stretch knows what is damaged. That is no error.
func (b *Blob) Scrub(skip, length int64) error {
	spare := spareBlocks.Get().(*[blockSize]byte)
	defer spareBlocks.Put(spare)
	for at := skip - skip%blockSize; at < skip+length; at += blockSize {
		if err := b.readBlocks(spare[:min(blockSize, b.size-at)], at); err != nil && !errors.Is(err, ErrDamaged) {
			return err
		}
	}
	return nil
}

// Stretch tells whether the byte at skip was found damaged, and for how many bytes, up to length,
// the answer is the same. It reads nothing.
func (b *Blob) Stretch(skip, length int64) (n int64, lost bool) {
	if b == nil || !b.file.hurt.Load() {
		return length, false
	}
	at := skip - skip%blockSize
	_, lost = b.file.bad.Load(b.at + at)
	for at += blockSize; at < skip+length; at += blockSize {
		if _, bad := b.file.bad.Load(b.at + at); bad != lost {
			return at - skip, lost
		}
	}
	return length, lost
}
