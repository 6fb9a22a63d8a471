package pack

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// A packing is what some bundles of ten cost.
type packing struct {
	moves, crowded, fill float64 // For each stripe; the share of stripes with over four moves; of all.
}

// packOn20Nodes gives each block the best of three among 40 volumes, as the NameNode would.
func packOn20Nodes(t *testing.T, length func(*rand.Rand) int64, foresee bool) packing {
	r := rand.New(rand.NewPCG(1, 0))
	nodeOf := r.Perm(40)
	var stripes, moves, crowded int
	var data, covered int64
	left := map[string]bool{}
	p := Packer{Width: 10, Emit: func(files []store.File) {
		var lists [][]store.Block
		for _, f := range files {
			if !left[f.Path] {
				t.Fatalf("%s is in two bundles", f.Path)
			}
			delete(left, f.Path)
			data, lists = data+f.Length, append(lists, f.Blocks)
		}
		blocks := parity.Interleave(lists)
		for start := 0; start < len(blocks); start += 10 {
			stripe, nodes := blocks[start:min(start+10, len(blocks))], map[store.NodeID]bool{}
			for _, b := range stripe {
				nodes[b.Replicas[0].Node] = true
			}
			stripes, moves = stripes+1, moves+len(stripe)-len(nodes)
			covered += 10 * store.File{Blocks: stripe}.LongestBlock()
			if len(stripe)-len(nodes) > 4 {
				crowded++
			}
		}
	}}
	if foresee {
		p.Survivor = func(b store.Block) store.NodeID { return b.Replicas[0].Node }
	}
	for i := range 2000 {
		f := file(fmt.Sprintf("/t/p%d/f%d", i/250, i), length(r))
		for j := range f.Blocks {
			f.Blocks[j].Replicas = []store.Replica{{Node: store.NodeID(fmt.Sprint(nodeOf[max(r.IntN(40), r.IntN(40), r.IntN(40))] / 2))}}
		}
		left[f.Path] = true
		p.Add(f)
	}
	p.Flush()
	if len(left) > 0 {
		t.Fatalf("%d files are in no bundle", len(left))
	}
	return packing{float64(moves) / float64(stripes), float64(crowded) / float64(stripes), float64(data) / float64(covered)}
}

func TestFilesWhoseSurvivorsLieApartShareABundle(t *testing.T) {
	for name, length := range map[string]func(*rand.Rand) int64{
		"any length":   func(r *rand.Rand) int64 { return 1 + r.Int64N(2*blockSize) },
		"like lengths": func(r *rand.Rand) int64 { return blockSize - r.Int64N(blockSize/20) },
	} {
		blind, got := packOn20Nodes(t, length, false), packOn20Nodes(t, length, true)
		t.Logf("%s: %+v, and without a guess %+v", name, got, blind)
		if got.moves > 0.8*blind.moves || got.crowded > 0.015 || got.fill < blind.fill-0.015 {
			t.Errorf("%s: got %+v, and without a guess %+v", name, got, blind)
		}
	}
}

func TestTheShortestFilesAreLeftOverWhereverTheSurvivorsLie(t *testing.T) {
	var last []store.File
	p := Packer{Width: 10, Emit: func(b []store.File) { last = b }}
	// Only the two shortest would need no move.
	p.Survivor = func(b store.Block) store.NodeID { return store.NodeID(fmt.Sprint(min(b.Length, blockSize-9))) }
	for i := range int64(12) {
		p.Add(file(fmt.Sprint("/t/", i), blockSize-i))
	}
	p.Flush()
	if len(last) != 2 || last[0].Path != "/t/10" || last[1].Path != "/t/11" {
		t.Errorf("%v were left over", last)
	}
}
