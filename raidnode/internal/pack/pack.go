// Package pack chooses which small files share a bundle. It is pure.
//
// A stripe's parity is as long as its longest block, so blocks of like length belong together. So do
// files of one directory, which tend to be deleted together. Each file has a block in every stripe of
// its bundle. So when one leaves, only stripes that lost a member are encoded again.
package pack

import (
	"cmp"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

const (
	// window is how many files wait for partners at most. It bounds memory, whatever a directory holds.
	window = 5000
	// A bundle's fill is its data, as a share of what its parity would have covered. Files under one
	// directory stay together if they reach goodFill. Below poorFill, any one stripe would do as well.
	goodFill, poorFill = 0.9, 0.6
)

// A Packer takes the files of one policy, in the order of a walk.
type Packer struct {
	// Width is how many data blocks a stripe has.
	Width int
	// Emit is given each bundle's files. A file that has no partner is a bundle by itself.
	Emit func([]store.File)
	// Survivor, if set, guesses the node on which a block will stay. It is empty if it cannot.
	Survivor func(store.Block) store.NodeID

	waiting map[class][]store.File
	count   int
}

// A class is the files that may share stripes.
type class struct {
	storagePolicy int
	// zone is the directory of an encrypted file. No listing names its zone, but a directory is in only one.
	zone string
	// remainders are kept apart from small files, which are deleted far more often, and whose replicas
	// a new guard pins.
	remainders bool
}

// Small reports whether a file is short enough to be bundled in stripes of the given width.
func Small(f store.File, width int) bool { return len(f.Blocks) < width }

// Add takes a file that is Small, and not empty, or what parity.From has left of a large one.
func (p *Packer) Add(f store.File) {
	c := class{storagePolicy: f.StoragePolicy, remainders: f.Blocks[0].Offset > 0}
	if f.Encryption != nil {
		c.zone = path.Dir(f.Path)
	}
	if p.waiting == nil {
		p.waiting = map[class][]store.File{}
	}
	p.waiting[c] = append(p.waiting[c], f)
	p.count++
	if p.count >= window {
		p.Flush()
	}
}

// Flush bundles every file that waits.
func (p *Packer) Flush() {
	byKey := func(a, b class) int {
		return cmp.Or(cmp.Compare(a.storagePolicy, b.storagePolicy), cmp.Compare(a.zone, b.zone), cmp.Compare(p.waiting[a][0].Path, p.waiting[b][0].Path))
	}
	for _, c := range slices.SortedFunc(maps.Keys(p.waiting), byKey) {
		files, deepest := p.waiting[c], 0
		for _, f := range files {
			deepest = max(deepest, strings.Count(f.Path, "/"))
		}
		pack := p.packAlike
		if c.remainders {
			pack = p.packFull
		}
		for depth := deepest; depth > 0; depth-- {
			files = pack(files, depth, goodFill)
		}
		p.packRest(pack(files, 0, poorFill))
	}
	p.waiting, p.count = nil, 0
}

// packAlike bundles Width files at a time that have equally many blocks, and whose paths agree up to
// the given slash. It returns the others.
func (p *Packer) packAlike(files []store.File, depth int, leastFill float64) (rest []store.File) {
	kind := func(a, b store.File) int {
		return cmp.Or(cmp.Compare(prefix(a.Path, depth), prefix(b.Path, depth)), cmp.Compare(len(a.Blocks), len(b.Blocks)))
	}
	slices.SortFunc(files, func(a, b store.File) int {
		return cmp.Or(kind(a, b), cmp.Compare(b.Length, a.Length), cmp.Compare(a.Path, b.Path))
	})
	for len(files) >= p.Width {
		run := files[:p.Width]
		if kind(run[0], run[p.Width-1]) == 0 && p.Width*len(run[0].Blocks) <= parity.MaxBundleBlocks && fill(run) >= leastFill {
			alike := p.Width
			for alike < min(len(files), reach*p.Width) && kind(run[0], files[alike]) == 0 {
				alike++
			}
			// The last few, which fill no bundle, are not swapped for others. They are the shortest, and so
			// the cheapest to leave over.
			p.bringForward(files[:alike-alike%p.Width], leastFill)
			p.Emit(slices.Clone(run))
			files = files[p.Width:]
		} else {
			rest, files = append(rest, files[0]), files[1:]
		}
	}
	return append(rest, files...)
}

// bringForward puts first the files that spread picks, unless those would be too unlike. The others
// keep their order.
func (p *Packer) bringForward(files []store.File, leastFill float64) {
	if p.Survivor == nil {
		return
	}
	picked := p.spread(files)
	var bundle, others []store.File
	for i, f := range files {
		if slices.Contains(picked, i) {
			bundle = append(bundle, f)
		} else {
			others = append(others, f)
		}
	}
	if fill(bundle) >= leastFill {
		copy(files, append(bundle, others...))
	}
}

// packFull is packAlike for remainders, whose bundles have one stripe. So a remainder's blocks are
// spread among themselves, and can go back to a stripe of their own with no move.
func (p *Packer) packFull(files []store.File, depth int, leastFill float64) (rest []store.File) {
	slices.SortFunc(files, func(a, b store.File) int {
		return cmp.Or(cmp.Compare(prefix(a.Path, depth), prefix(b.Path, depth)), longestFirst(a, b))
	})
	for len(files) > 0 {
		end := 1
		for end < len(files) && prefix(files[end].Path, depth) == prefix(files[0].Path, depth) {
			end++
		}
		for near := files[:end]; len(near) > 0; {
			var stripe []store.File
			stripe, near = fillStripe(near, p.Width)
			blocks := 0
			for _, f := range stripe {
				blocks += len(f.Blocks)
			}
			if float64(blocks) >= leastFill*float64(p.Width) {
				p.Emit(stripe)
			} else {
				rest = append(rest, stripe...)
			}
		}
		files = files[end:]
	}
	return rest
}

// longestFirst lets shorter blocks fill the stripes of longer ones, at no cost.
func longestFirst(a, b store.File) int {
	return cmp.Or(cmp.Compare(b.LongestBlock(), a.LongestBlock()), cmp.Compare(len(b.Blocks), len(a.Blocks)), cmp.Compare(a.Path, b.Path))
}

// packRest makes bundles of one stripe.
func (p *Packer) packRest(files []store.File) {
	slices.SortFunc(files, longestFirst)
	for len(files) > 0 {
		stripe, rest := fillStripe(files, p.Width)
		var data int64
		for _, f := range stripe {
			data += f.Length
		}
		// Four parity blocks as long as the first file's would cost more than the replicas that they
		// replace, and then the others would not shrink either.
		if len(stripe) > 2 && data < 2*stripe[0].LongestBlock() {
			stripe, rest = files[:1:1], files[1:]
		}
		p.Emit(stripe)
		files = rest
	}
}

func fillStripe(files []store.File, room int) (stripe, rest []store.File) {
	for _, f := range files {
		if len(f.Blocks) <= room {
			stripe, room = append(stripe, f), room-len(f.Blocks)
		} else {
			rest = append(rest, f)
		}
	}
	return stripe, rest
}

// prefix is a path up to the given slash, counted from 1, or else up to its last.
func prefix(p string, depth int) string {
	end := 0
	for ; depth > 0; depth-- {
		next := strings.IndexByte(p[end:], '/')
		if next < 0 {
			break
		}
		end += next + 1
	}
	return p[:end]
}

// fill is for files with equally many blocks, each of whose stripes has one block of every file.
func fill(files []store.File) float64 {
	var data, covered int64
	for i := range files[0].Blocks {
		var payload int64
		for _, f := range files {
			data, payload = data+f.Blocks[i].Length, max(payload, f.Blocks[i].Length)
		}
		covered += payload * int64(len(files))
	}
	return float64(data) / float64(covered)
}
