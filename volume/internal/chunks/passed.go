package chunks

import (
	"sync"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// passedSlots cover about 10 GiB of chunks, since those of a file have consecutive ids.
const passedSlots = 1 << 16

// passed remembers the chunks that scans have fetched lately.
type passed struct {
	mu    sync.Mutex
	bytes int64 // Of all that were ever noted.
	slots [passedSlots]struct {
		id    model.ChunkID
		bytes int64 // The total at that time.
	}
}

// again notes a chunk, and reports whether it was also among the last so many bytes. Scans that
// are longer than that would evict their own chunks before they came back to them.
func (p *passed) again(c model.Chunk, within int64) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	slot := &p.slots[c.ID%passedSlots]
	recent := slot.id == c.ID && p.bytes-slot.bytes <= within
	slot.id, slot.bytes = c.ID, p.bytes
	p.bytes += c.Size
	return recent
}
