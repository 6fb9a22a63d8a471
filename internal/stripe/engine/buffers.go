package engine

import (
	"slices"
	"sync"
	"weak"
)

// stagger is five cache lines. Windows that all start on a page would compete for one set of the cache.
const stagger = 5 * 64

// recycled holds the buffers of finished streams, as *[]byte. Without it, a short degraded read
// makes twenty times its size in garbage.
var recycled sync.Pool

// buffer returns a member's window, which may hold anything at first.
func (s *Stream) buffer(member int, size int64) []byte {
	if int64(len(s.buffers[member])) < size {
		if old, ok := recycled.Get().(*[]byte); ok && int64(len(*old)) >= size {
			s.buffers[member] = *old
		} else {
			skip := int64(member) * stagger
			s.buffers[member] = make([]byte, skip+size)[skip:]
		}
	}
	return s.buffers[member][:size]
}

// Recycle lets other streams use the memory of the last Window, which the caller must be done with.
func (s *Stream) Recycle() {
	for i, buffer := range s.buffers {
		if buffer != nil && len(buffer) <= minWindow { // Larger ones would outstay the limit on memory.
			recycled.Put(&buffer)
		}
		s.buffers[i] = nil
	}
	s.giveUpRoom()
}

// spareRoom holds the memory of finished sums until the next garbage collection, so it never
// takes more than the garbage would. A sync.Pool would keep it for two, and some for each processor.
var spareRoom struct {
	sync.Mutex
	list []weak.Pointer[[]byte]
}

// takeRoom returns the memory for a sum, which may hold anything at first.
func (s *Stream) takeRoom(count, size int) [][]byte {
	s.giveUpRoom()
	buffers := make([][]byte, count)
	for i := range buffers {
		s.room = append(s.room, roomOf(size))
		buffers[i] = (*s.room[i])[:size]
	}
	return buffers
}

func roomOf(size int) *[]byte {
	spareRoom.Lock()
	var found *[]byte
	spareRoom.list = slices.DeleteFunc(spareRoom.list, func(w weak.Pointer[[]byte]) bool {
		old := w.Value()
		if found == nil && old != nil && len(*old) >= size {
			found = old
		}
		return old == nil || old == found
	})
	spareRoom.Unlock()
	if found == nil {
		found = new(make([]byte, size))
	}
	return found
}

func (s *Stream) giveUpRoom() {
	if len(s.room) == 0 {
		return
	}
	spareRoom.Lock()
	defer spareRoom.Unlock()
	for _, buffer := range s.room {
		spareRoom.list = append(spareRoom.list, weak.Make(buffer))
	}
	s.room, s.sumRoom, s.sum = nil, nil, nil
	s.ready, s.readyEnd = nil, 0
}
