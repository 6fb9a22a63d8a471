package nfs

import (
	"errors"
	"slices"
	"syscall"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

const writeUnstable, writeFileSync = 0, 2

func serveReadlink(r *request) error {
	a, err := r.file(r.in.handle())
	if err != nil {
		return err
	}
	target, err := r.fs.Readlink(a.Ino)
	if err != nil {
		return err
	}
	r.putOptionalAttr(a)
	r.out.string(target)
	return nil
}

func serveRead(r *request) error {
	handle, offset, count := r.in.handle(), r.in.offset(), r.in.uint32()
	// The attributes predate the bytes, so a client never caches old bytes under a new time.
	a, err := r.file(handle)
	if err != nil {
		return err
	}
	if err := r.checkIO(a, mayRead); err != nil {
		return err
	}
	r.putOptionalAttr(a)

	// The bytes are read straight into their place, after three words that depend on them.
	want, start := int(min(int64(count), maxData, max(a.Size-offset, 0))), len(r.out)+3*4
	r.out = slices.Grow(r.out, 3*4+padded(want))
	n := 0
	if want > 0 {
		n, err = r.fs.ReadAt(r.ctx, a.Ino, r.out[start:start+want], offset)
		if err != nil {
			return err
		}
	}
	r.out.uint32(uint32(n))
	r.out.bool(n < want || offset+int64(n) >= a.Size)
	r.out.uint32(uint32(n))
	r.out = r.out[:start+padded(n)]
	clear(r.out[start+n:])
	return nil
}

func serveWrite(r *request) error {
	handle, offset, count := r.in.handle(), r.in.offset(), r.in.uint32()
	r.unstable = r.in.upTo(writeFileSync) == writeUnstable
	data := r.in.opaque(maxData)
	if count != uint32(len(data)) {
		r.in.fail()
	}
	a, err := r.file(handle)
	if err != nil {
		return err
	}
	if err := r.checkIO(a, mayWrite); err != nil {
		return err
	}
	// Taken first: should a sync fail from here on, the client sees a change at its COMMIT.
	verifier := r.verifier.Load()
	if err := r.writeAt(a, data, offset); err != nil {
		return err
	}
	r.putChange(a)
	if r.unstable {
		r.out.uint32(count, writeUnstable)
	} else {
		r.out.uint32(count, writeFileSync)
	}
	r.out.uint64(verifier)
	return nil
}

func (r *request) writeAt(a model.Attr, data []byte, offset int64) error {
	if len(data) == 0 {
		return nil
	}
	if offset+int64(len(data)) > model.MaxFileSize {
		return syscall.EFBIG
	}
	if perm := a.Unprivileged(); perm != nil && !r.user.isRoot() {
		if _, err := r.fs.Setattr(noWait, a.Ino, model.SetAttr{Perm: perm}); err != nil {
			return err
		}
	}
	if err := r.dropCapability(a); err != nil {
		return err
	}
	return r.fs.WriteAt(noWait, a.Ino, data, offset)
}

func serveCommit(r *request) error {
	handle, _, _ := r.in.handle(), r.in.offset(), r.in.uint32() // A sync covers every range.
	a, err := r.file(handle)
	if err != nil {
		return err
	}
	if err := r.sync(); errors.Is(err, model.ErrAway) {
		return errTryLater // The client's program waits, as it would for a server that is down.
	} else if err != nil {
		return err
	}
	if err := r.fs.Intact(a.Ino); err != nil {
		return err
	}
	r.out.bool(false)
	r.putOptionalAttr(a)
	r.out.uint64(r.verifier.Load())
	return nil
}
