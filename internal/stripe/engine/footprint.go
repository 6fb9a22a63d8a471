package engine

import (
	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// connection is what the buffers of one stream from or to a node take.
const connection = 512 << 10

// Footprint is about the most memory that streaming one stripe takes. The blocks' length counts
// only through the manifest, which is kept as sums and as text.
func Footprint(shape codes.Shape, longest int64) int64 {
	window := roundUp(minWindow, lcm(int64(shape.Unit), parity.ChunkSize))
	window = min(window, parity.PayloadFor(max(longest, 1), shape.Unit))
	const scratch = 2 // A code may keep a second copy of each member.
	members := int64(shape.Members())
	buffers := members * scratch * window
	if shape.LargeUnit > 0 {
		// Any stream may lose more helpers, and then sums up a large unit for each parity block.
		buffers = max(buffers, int64(shape.Parity)*int64(shape.LargeUnit)+members*minWindow)
	}
	return buffers + members*connection + 2*parity.MaxTrailer(shape.Members(), longest)
}
