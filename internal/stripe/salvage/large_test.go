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

func TestRotInManyMembersOfALargeUnit(t *testing.T) {
	scenario(t, "", func(r *rig) {
		const size = 16 << 20
		r.WriteWith("/data/a", 3*size, local.PutOptions{BlockSize: size})
		data, parities := r.raid("/data/a", "clay")
		r.edit(remove, data[0], parities[0])
		r.edit(rotAt(3<<20), data[1])
		r.edit(rotAt(6<<20), data[2])
		r.edit(rotAt(9<<20), parities[2])
		r.edit(rotAt(13<<20), parities[3])
		r.salvage(Rebuilt)
		r.wantBytes("data/a", r.Files["/data/a"])
	})
}
