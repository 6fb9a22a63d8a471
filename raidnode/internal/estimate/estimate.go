// Package estimate foretells what raiding some paths would save, and how long it would take. It
// asks the planner and the packer that a real conversion asks, and changes nothing.
package estimate

import (
	"cmp"
	"slices"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

// An Estimate is what raiding would do to the files under some paths.
type Estimate struct {
	Files       int   `json:"files"`
	Bytes       int64 `json:"bytes"`
	StoredBytes int64 `json:"stored_bytes"` // All replicas as they are now, with parity.
	// Raided is the files that rely on parity already. Every forecast leaves them as they are.
	Raided Conversion `json:"already_raided"`
	// Codes has a forecast for raiding every file with each code, and Policies for the config as it is.
	Codes    []*Forecast `json:"codes"`
	Policies *Forecast   `json:"policies"`
	// LeftOut lists the codes that are not worth picking on this cluster.
	LeftOut []string `json:"left_out"`
	// Native is nil on a cluster that is too small for it, and Suggestion if nothing would be saved.
	Native     *Native              `json:"native,omitempty"`
	Suggestion *Suggestion          `json:"suggestion,omitempty"`
	Failures   []blockfixer.Failure `json:"failures"`
}

// A Forecast sorts files by what would become of them.
type Forecast struct {
	Code   string `json:"code,omitempty"`
	Bundle bool   `json:"bundle"`
	// Fits is false if the cluster is too small, and then Misfit says what would work.
	Fits   bool   `json:"fits"`
	Misfit string `json:"misfit,omitempty"`
	// Weaker says how the code falls short of 3 replicas, if it does. A policy must accept that.
	Weaker string `json:"weaker,omitempty"`
	Total  Total  `json:"total"`
	// Now is converted by the next pass, Later once it is cold, and TooSmall on a larger cluster.
	Now      Conversion `json:"now"`
	Later    Conversion `json:"later"`
	TooSmall Conversion `json:"cluster_too_small"`
	// Pending is those of Now and Later that keep their replicas until today's snapshots are deleted.
	Pending Conversion `json:"pending"`
	// Skipped is the rest, with the costliest reason first.
	Skipped []Skips `json:"skipped"`
	// Work is what converting Now and Later takes.
	Work Work `json:"work"`
}

// A Total is the effect on all the files under the paths, skipped ones too, once everything is done.
type Total struct {
	BytesAfter   int64   `json:"bytes_after"`
	BytesSaved   int64   `json:"bytes_saved"`
	PercentSaved float64 `json:"percent_saved"` // Of the estimate's StoredBytes.
}

func newTotal(stored, saved int64) Total {
	return Total{stored - saved, saved, 100 * float64(saved) / float64(max(stored, 1))}
}

// A Conversion is some files, and the bytes of all their replicas without parity and with it.
type Conversion struct {
	Files       int   `json:"files"`
	Bytes       int64 `json:"bytes"`
	BytesBefore int64 `json:"bytes_before"`
	BytesAfter  int64 `json:"bytes_after"`
	BytesSaved  int64 `json:"bytes_saved"`
}

func (c *Conversion) add(length, before, after int64) {
	c.Files++
	c.Bytes += length
	c.BytesBefore += before
	c.BytesAfter += after
	c.BytesSaved += before - after
}

// save is for files that have been added.
func (c *Conversion) save(bytes int64) {
	c.BytesAfter -= bytes
	c.BytesSaved += bytes
}

// Skips are the files whose reasons differ only in their figures.
type Skips struct {
	Files int   `json:"files"`
	Bytes int64 `json:"bytes"`
	// Forgone is what the reason costs: the bytes that these files would save in full stripes.
	Forgone int64  `json:"bytes_forgone"`
	Example string `json:"example"`
	Reason  string `json:"reason"` // The example's.
	Kind    string `json:"reason_kind"`
}

func (f *Forecast) skip(file store.File, reason plan.Reason, forgone int64) {
	i := slices.IndexFunc(f.Skipped, func(s Skips) bool { return s.Kind == string(reason.Kind) })
	if i < 0 {
		i, f.Skipped = len(f.Skipped), append(f.Skipped, Skips{Example: file.Path, Reason: reason.Error(), Kind: string(reason.Kind)})
	}
	f.Skipped[i].Files++
	f.Skipped[i].Bytes += file.Length
	f.Skipped[i].Forgone += forgone
}

func (f *Forecast) misfit(reason plan.Reason) {
	if reason.Kind != "" && f.Fits {
		f.Fits, f.Misfit = false, reason.Error()
	}
}

func (f *Forecast) sum(stored int64) {
	f.Total = newTotal(stored, f.Now.BytesSaved+f.Later.BytesSaved)
	slices.SortFunc(f.Skipped, func(a, b Skips) int {
		return cmp.Or(cmp.Compare(b.Forgone, a.Forgone), b.Files-a.Files, cmp.Compare(a.Kind, b.Kind))
	})
}
