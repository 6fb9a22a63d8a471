package plan

import (
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/placement"
)

// A Fact is something that costs calls to find out, and so is asked for only when it matters.
type Fact int

// The costly facts. Each is described at its field of Facts.
const (
	Path Fact = 1 << iota
	Brakes
	Forbidden
	SnapshotCopies
	Entangled
	SpentToday
	OtherParity
	Generations
	KeptReplication
	HeldBack
	NewestGuard
	FollowsAnother
	Snapshottable
)

// Facts are what is known of a file and its cluster.
type Facts struct {
	Now    time.Time
	Config *config.Config
	Code   func(codes.Spec) (codes.Code, error)
	// Fits, if set, stands in for the placement package's. An estimate remembers its answers.
	Fits func(placement.Stripe) error
	// Remote is set if bytes should be read by the executor, and not by this process.
	Remote bool

	// The next five come from the latest Look.
	*survey.Protection // Its Others are the fact OtherParity.
	Nodes              *survey.Nodes
	Media              store.StoragePolicy
	Foreign            Reason // Set if the file is another program's business.
	Last               bool   // The look was a last one, and no step has been taken since.

	// Queued is set if the claim had to be waited for, and NoRoom if Expose was refused.
	Queued bool
	NoRoom Room
	// MoversBusy is set while as many ordinary moves are under way as placement.moves allows.
	MoversBusy bool

	Known Fact
	// NoThinning and NoMoves are the fact Brakes. They say why that work must wait, if it must.
	NoThinning, NoMoves string
	Forbidden           bool         // Its owner forbids the superuser to read it.
	SnapshotCopies      []store.File // Enough of them to tell the highest replication that they keep.
	// EntangledAt is a snapshot whose own blocks share an old stripe with the file's. Thinning would
	// take that stripe's spare helpers, and place the rest with no thought for it.
	EntangledAt     string
	SpentToday      int64
	Generations     []parity.Name
	KeptReplication int
	NewestGuard     string // Of a bundle's directory.
	// FollowsAnother is set while an earlier bundle of some of these files is relied on. A move could break its promise.
	FollowsAnother bool
	Snapshottable  bool   // Some directory of the cluster is.
	HeldBack       string // Why moves must wait, if they have lately had no effect.
}

// Room is the answer to Expose.
type Room int

// The answers.
const (
	Granted Room = iota
	Full         // Other files will make room soon.
	Stalled      // The NameNode has yet to drop the replicas of files that were thinned long ago.
)

// ReliesOnParity reports whether we have lowered the file's replication.
func (f *Facts) ReliesOnParity() bool {
	return f.Marker.Active() && f.File.Replication < f.Marker.Original
}

// Stored is the bytes of the file and its parity, with all replicas.
func (f *Facts) Stored() int64 {
	if f.Current == nil {
		return Stored(*f.File)
	} else if f.Marker.Bundled() {
		return Stored(*f.File) + f.Bundle.Share(Stored(f.Current.Parity), f.File.Length)
	}
	return Stored(*f.File) + Stored(f.Current.Parity) + f.RemainderParity()
}

// Stored is the bytes of all a file's replicas.
func Stored(f store.File) int64 { return f.Length * int64(f.Replication) }

// original is the replication to go back to.
func (f *Facts) original() int {
	if f.IsBundle() {
		return slices.MaxFunc(f.Bundle.Files, func(a, b parity.BundledFile) int { return a.Original - b.Original }).Original
	}
	if f.Marker.Active() && f.Marker.State != parity.Trial {
		return max(f.Marker.Original, f.File.Replication)
	}
	return f.File.Replication
}

func (f *Facts) sameReplication(t parity.Terms) bool {
	return f.File.Replication == t.Replication && f.Current.Parity.Replication == t.ParityReplication
}

// raidedAt reports whether the file is raided at the terms' replication, and can need only moves.
func (f *Facts) raidedAt(t parity.Terms) bool {
	return f.Marker.State == parity.Raided && f.sameReplication(t)
}

func (f *Facts) mustDrop(t parity.Terms) bool {
	return f.forming() || f.File.Replication > t.Replication || f.Current.Parity.Replication > t.ParityReplication
}

// HasSurplus reports whether the NameNode lists more replicas of a block than it means to keep.
func HasSurplus(b store.Block, holder *store.File, nodes *survey.Nodes) bool {
	return nodes.Serving(b) > holder.Replication
}
