package plan

import (
	"time"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/placement"
)

// A Step is one of the types below. Only Need, Look and Done change nothing and take no time, so a
// dry run stops at any other.
type Step any

// A Depth is how much a Look asks about.
type Depth int

// The depths. A shallow look is made whole if the file is not as it was.
const (
	Whole Depth = iota // The file, its marker and its parity.
	Poll               // The file, and its parity unless the file still has its surplus replicas.
	Last               // The file and its parity, after a report of the nodes and brakes that was begun just now.
)

// An Alarm is something for the log.
type Alarm string

type (
	// Need asks for a fact.
	Need struct{ Fact Fact }
	// Look asks for the file and the nodes as they are now.
	Look struct{ Depth Depth }
	// Claim takes the file's claim, which is kept until Done.
	Claim struct{}
	// Wait ends at Until or, if that is zero, when it is worth looking again at what has been awaited
	// since Since.
	Wait struct {
		Until, Since time.Time
		Deletions    bool // What is awaited is that replicas go which a thinning or a move gave up.
	}
	// AskReports has nodes send full block reports, for which the NameNode may be putting off deletions.
	AskReports struct{ Nodes []store.Node }
	// Done ends the work. A Reason is no failure.
	Done struct{ Err error }

	// Spend counts the file towards raid.max_bytes_per_day.
	Spend struct{}
	// Encode writes a generation of parity, no earlier than the marker's, under a temporary name.
	Encode struct {
		Source store.File
		Code   codes.Code
		Marker parity.Marker
		Layout survey.Layout
		Urgent bool
		// Targets, by stripe, are set for temporary parity, which no marker will name.
		Targets [][]store.Replica
		Doubled []*survey.Stripe // Those that the targets were picked for.
	}
	// Publish confirms what Encode wrote, gives it its name, and marks the file.
	Publish struct{}
	// Mark writes the file's marker.
	Mark struct{ Marker parity.Marker }

	// Move makes some moves at once. Urgent ones mend a broken promise.
	Move struct {
		Moves  []StripeMove
		Layout survey.Layout
		Urgent bool
	}
	// Confirm compares with the manifest the checksums of every replica that is not confirmed yet.
	Confirm struct{}
	// Read checks every byte of the replicas that nothing has read yet, in the given stripes.
	Read struct{ Stripes []*survey.Stripe }
	// Scrub is Read for the whole file, by the executor. A failure is left to the scrubber.
	Scrub struct{}
	// Expose counts the file towards placement.max_exposed_bytes until Seen.
	Expose struct {
		Thinned bool // It is too late to refuse.
	}
	// Thin sets the replication of the file and its parity.
	Thin struct {
		Terms   parity.Terms
		Dropped []store.Block // With just the replicas that are likely to go.
	}
	// Restate raises the replication of a thin file by one, and lowers it again at once.
	Restate struct{}
	// Seen tells how many survivors were among their candidates, and how many were not.
	Seen struct {
		Foreseen, Surprises int
		All                 bool // No surplus is left, so the file is no longer exposed.
	}

	// Restore raises the file's replication, and never lowers it.
	Restore struct {
		Replicas int
		// AsOwner leaves the marker saying that we left the file thin. If we are killed next, the file
		// looks as if its owner had raised it, and so is unraided all the same.
		AsOwner bool
	}
	// Retreat is Restore for a file whose replication may be lower than the last look showed.
	Retreat struct{ Replicas int }
	// Rebuild repairs the file's lost blocks.
	Rebuild struct{}
	// Purge deletes those of the generations that nothing depends on.
	Purge struct {
		Names     []parity.Name
		Temporary bool
	}
)

// A StripeMove is a move, and the stripe whose member it takes.
type StripeMove struct {
	Stripe *survey.Stripe
	placement.Move
}

// Block is the block that moves.
func (m StripeMove) Block() store.Block { return m.Stripe.Members[m.Member].Block }
