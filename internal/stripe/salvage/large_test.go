package salvage

import (
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/store/local"
)

func TestClayWithALargeUnit(t *testing.T) {
	scenario(t, "and an ordinary one after it", func(r *rig) {
		const size = 18 << 20
		r.WriteWith("/data/a", 2*size+5*chunk+7, local.PutOptions{BlockSize: size})
		data, parities := r.raid("/data/a", "clay")
		// The short block ends before the first rot, and still counts there: a unit mixes all its offsets.
		r.edit(remove, data[2], parities[0])
		r.edit(rotAt(9<<20), data[0])
		r.edit(rotAt(17<<20), data[1])
		r.salvage(Rebuilt)
		r.wantBytes("data/a", r.Files["/data/a"])
	})
}
