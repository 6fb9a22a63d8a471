package nfs

import (
	"encoding/binary"
	"math"
	"slices"
	"syscall"
	"time"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// fileTypes are indexed by the protocol's numbers for them.
var fileTypes = []uint32{
	1: model.TypeRegular, 2: model.TypeDir, 3: model.TypeBlock, 4: model.TypeChar,
	5: model.TypeSymlink, 6: model.TypeSocket, 7: model.TypeFIFO,
}

const second = int64(time.Second)

// wireTime gives seconds and nanoseconds, within the years 1970 to 2106 that the protocol has.
func wireTime(t int64) (seconds, nanoseconds uint32) {
	t = min(max(t, 0), math.MaxUint32*second+second-1)
	return uint32(t / second), uint32(t % second)
}

func (d *decoder) time() int64 {
	return int64(d.uint32())*second + int64(d.upTo(uint32(second-1)))
}

// Device numbers are stored as Linux packs them into 32 bits.
const maxMajor, maxMinor = 1<<12 - 1, 1<<20 - 1

func joinDevice(major, minor uint32) uint32 { return minor&0xff | major<<8 | minor>>8<<20 }

func splitDevice(rdev uint32) (major, minor uint32) {
	return rdev >> 8 & maxMajor, rdev&0xff | rdev>>20<<8
}

func (r *request) putAttr(a model.Attr) {
	r.out.uint32(uint32(slices.Index(fileTypes, a.Type())), a.Mode&model.PermMask, a.Links, a.UID, a.GID)
	r.out.uint64(uint64(a.Size), uint64(a.Used))
	r.out.uint32(splitDevice(a.Rdev))
	r.out.uint64(binary.BigEndian.Uint64(r.VolumeID[:]), uint64(a.Ino))
	r.out.uint32(wireTime(a.Atime))
	r.out.uint32(wireTime(a.Mtime))
	r.out.uint32(wireTime(a.Ctime))
}

func (r *request) putOptionalAttr(a model.Attr) {
	r.out.bool(true)
	r.putAttr(a)
}

// putChange tells how a file was before a change, and how it is now.
func (r *request) putChange(before model.Attr) {
	r.out.bool(true)
	r.out.uint64(uint64(before.Size))
	r.out.uint32(wireTime(before.Mtime))
	r.out.uint32(wireTime(before.Ctime))
	if after, err := r.fs.Getattr(before.Ino); err == nil {
		r.putOptionalAttr(after)
	} else {
		r.out.bool(false) // The change was made all the same.
	}
}

// Settings are the attributes that a client asks for.
type settings struct {
	model.SetAttr
	chosenTime bool // A time is the client's choice, and not just "now".
}

func (d *decoder) settings() (s settings) {
	if d.bool() {
		s.Perm = new(d.uint32() & model.PermMask)
	}
	if d.bool() {
		s.UID = new(d.uint32())
	}
	if d.bool() {
		s.GID = new(d.uint32())
	}
	if d.bool() {
		s.Size = new(d.offset())
	}
	const serverTime, clientTime = 1, 2
	for _, t := range []**int64{&s.Atime, &s.Mtime} {
		switch d.upTo(clientTime) {
		case serverTime:
			*t = new(model.Now)
		case clientTime:
			*t, s.chosenTime = new(d.time()), true
		}
	}
	return s
}

// offset keeps a huge one past the end of any file, but safe to add to.
func (d *decoder) offset() int64 { return int64(min(d.uint64(), model.MaxFileSize+1)) }

func serveGetattr(r *request) error {
	a, err := r.file(r.in.handle())
	if err != nil {
		return err
	}
	r.putAttr(a)
	return nil
}

func serveSetattr(r *request) error {
	handle, s := r.in.handle(), r.in.settings()
	var ctime *int64
	if r.in.bool() {
		ctime = new(r.in.time())
	}
	a, err := r.file(handle)
	if err != nil {
		return err
	}
	if ctime != nil && *ctime != a.Ctime {
		return errChanged
	}
	if _, err := r.set(a, s); err != nil {
		return err
	}
	r.putChange(a)
	return nil
}

func (r *request) set(a model.Attr, s settings) (model.Attr, error) {
	change, err := r.permitted(a, s)
	switch {
	case err != nil || change == model.SetAttr{}:
		return a, err
	case s.Size != nil && *s.Size > model.MaxFileSize:
		return a, syscall.EFBIG
	}
	if s.Size != nil || s.UID != nil || s.GID != nil {
		if err := r.dropCapability(a); err != nil {
			return a, err
		}
	}
	return r.fs.Setattr(noWait, a.Ino, change)
}
