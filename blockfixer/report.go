package blockfixer

import (
	"cmp"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A Report is the health of the files under some paths. Its lists are sorted by path.
type Report struct {
	Files       int `json:"files"`
	RaidedFiles int `json:"raided_files"`
	Stripes     int `json:"stripes"`
	// StripesByMargin counts stripes by how many more replicas each is sure to survive losing.
	StripesByMargin map[int]int `json:"stripes_by_margin"`
	// Unrecoverable files have bytes that nothing can rebuild. Degraded files can be repaired.
	Unrecoverable []FileHealth `json:"unrecoverable"`
	Degraded      []FileHealth `json:"degraded"`
	// Misplaced files are whole, but would not survive the losses that they should.
	Misplaced []FileHealth `json:"misplaced"`
	DownNodes []string     `json:"down_nodes"`
	Failures  []Failure    `json:"failures"`
}

// FileHealth is what is wrong with one file.
type FileHealth struct {
	Path  string `json:"path"`
	Inode uint64 `json:"inode"`
	Code  string `json:"code,omitempty"` // Empty if no parity covers it.
	// Margin is how many more replicas it is sure to survive losing, or -1 if bytes are lost.
	Margin           int `json:"margin"`
	LostData         int `json:"lost_data_blocks"`
	LostParity       int `json:"lost_parity_blocks"`
	MisplacedStripes int `json:"misplaced_stripes,omitempty"`
	// Unprotected says why a raided file needs its replicas back, or new parity.
	Unprotected string `json:"unprotected,omitempty"`
	// LostRanges is the bytes that cannot be rebuilt.
	LostRanges []Range `json:"lost_ranges,omitempty"`

	subject subject
}

// A Range is a run of a file's bytes.
type Range struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// A Failure is a file that could not be checked or repaired.
type Failure struct {
	Path  string `json:"path"`
	Error string `json:"error"`
}

func newReport() *Report {
	return &Report{
		StripesByMargin: map[int]int{}, DownNodes: []string{}, Failures: []Failure{},
		Unrecoverable: []FileHealth{}, Degraded: []FileHealth{}, Misplaced: []FileHealth{},
	}
}

func (h *FileHealth) lose(f *store.File, b store.Block) {
	h.Margin, b.Length = -1, min(b.Length, f.Length-b.Offset)
	if n := len(h.LostRanges); n > 0 && h.LostRanges[n-1].Offset+h.LostRanges[n-1].Length == b.Offset {
		h.LostRanges[n-1].Length += b.Length
		return
	}
	h.LostRanges = append(h.LostRanges, Range{b.Offset, b.Length})
}

func (r *Report) add(h FileHealth) {
	switch {
	case len(h.LostRanges) > 0:
		r.Unrecoverable = append(r.Unrecoverable, h)
	case h.LostData > 0 || h.LostParity > 0 || h.Unprotected != "":
		r.Degraded = append(r.Degraded, h)
	case h.MisplacedStripes > 0:
		r.Misplaced = append(r.Misplaced, h)
	}
}

// sort also drops repeats: a file can be reached by its path and again through its parity.
func (r *Report) sort() {
	for _, list := range []*[]FileHealth{&r.Unrecoverable, &r.Degraded, &r.Misplaced} {
		slices.SortFunc(*list, func(a, b FileHealth) int {
			return cmp.Or(cmp.Compare(a.Path, b.Path), b.LostParity-a.LostParity)
		})
		*list = slices.CompactFunc(*list, func(a, b FileHealth) bool { return a.Path == b.Path })
	}
	slices.SortFunc(r.Failures, func(a, b Failure) int { return cmp.Compare(a.Path, b.Path) })
}

// Damaged returns the degraded and the unrecoverable files, in the order to repair them: the
// lowest margin first, then those that have lost bytes already, to save what they have left.
func (r *Report) Damaged() []FileHealth {
	degraded := slices.Clone(r.Degraded)
	slices.SortStableFunc(degraded, func(a, b FileHealth) int { return a.Margin - b.Margin })
	return append(degraded, r.Unrecoverable...)
}
