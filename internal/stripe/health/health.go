// Package health gives the one verdict on a file, from the replicas that exist and where they are.
// It is pure: the caller gathers the facts. Every command, route, metric and page repeats what
// Diagnose says, so that they cannot disagree.
package health

import "slices"

// A Verdict sums up a file, or many by the worst of them.
type Verdict string

// The verdicts.
const (
	Healthy Verdict = "healthy"
	// Thin files have too few replicas and no parity, but not by our doing.
	Thin Verdict = "thin"
	// PoorlySpread files are whole, but would not survive all the losses that they should.
	PoorlySpread Verdict = "poorly spread"
	// Degraded files have lost blocks that can be rebuilt, or need their replicas back or new parity.
	Degraded Verdict = "degraded"
	// Unchecked outranks repairable damage, since what could not be looked at may be worse.
	Unchecked     Verdict = "unchecked"
	Unrecoverable Verdict = "unrecoverable"
)

// Verdicts returns them all, from the best to the worst.
func Verdicts() []Verdict {
	return []Verdict{Healthy, Thin, PoorlySpread, Degraded, Unchecked, Unrecoverable}
}

// Severity rises from Healthy, which is 0.
func (v Verdict) Severity() int { return slices.Index(Verdicts(), v) }

// Worst returns the more severe of two verdicts.
func Worst(a, b Verdict) Verdict {
	if b.Severity() > a.Severity() {
		return b
	}
	return a
}

// A File is the verdict on one file, with its grounds.
type File struct {
	Path    string  `json:"path"`
	Inode   uint64  `json:"inode"`
	Code    string  `json:"code,omitempty"` // Empty if no parity covers it.
	Verdict Verdict `json:"verdict"`
	// Remedy is what an operator can do, unless the file is healthy.
	Remedy string `json:"remedy,omitempty"`
	// Margin is how many more nodes it is sure to survive losing, or -1 if bytes are lost.
	Margin           int `json:"margin"`
	LostData         int `json:"lost_data_blocks"`
	LostParity       int `json:"lost_parity_blocks"`
	MisplacedStripes int `json:"misplaced_stripes,omitempty"`
	// Served counts the lost data blocks that the view's stand-ins offer. It has no part in the verdict.
	Served int `json:"-"`
	// Unprotected says why a file of ours needs its replicas back, new parity, or urgent moves.
	Unprotected string `json:"unprotected,omitempty"`
	// LostRanges is the bytes that cannot be rebuilt.
	LostRanges []Range `json:"lost_ranges,omitempty"`
	// Inherited is the replication that blocks had before they were raided and joined to the file.
	Inherited int `json:"inherited_replication,omitempty"`
	// Thin is set even if the file has a worse verdict too.
	Thin bool `json:"thin,omitempty"`
	// Error says why the file could not be checked.
	Error string `json:"error,omitempty"`

	earlier string // A snapshot's copy from before a truncate.
}

// A Range is a run of a file's bytes.
type Range struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// Lost reports whether the file or its parity has lost a block.
func (f File) Lost() bool { return f.LostData+f.LostParity > 0 }

// The reasons for Unprotected that Diagnose finds in the replicas themselves.
const (
	// Starved files were given their replication back, but the NameNode does not list the replicas.
	Starved = "its replicas have not arrived"
	// Fragile files are whole, with no margin.
	Fragile = "the loss of one node would destroy it"
	// Unsheltered copies may still have spare replicas, but the NameNode can drop those unannounced.
	Unsheltered = "only a snapshot has it, and its parity would not rebuild every block"
	// Unguarded files are bundled, and rely on nobody deleting the others.
	Unguarded = "its directory has no guard, so deleting other files could leave it with no protection"
	// Joined files have blocks that rely on the parity of a file that is gone.
	Joined = "a concat gave it raided blocks, and it has one replica"
	// MaybeJoined files are those that survey.Concats.Heirs suspects.
	MaybeJoined = "it has one replica, and a concat may have given it raided blocks whose parity cannot be read"
)

// Concluded returns the file with the verdict and the remedy that follow from its other fields.
func (f File) Concluded() File {
	switch {
	case len(f.LostRanges) > 0 && f.earlier != "":
		f.Verdict = Unrecoverable
		f.Remedy = "bring its DataNodes back; or, if it was only truncated, copy it from " + f.earlier + " and truncate the copy"
	case len(f.LostRanges) > 0:
		f.Verdict, f.Remedy = Unrecoverable, "bring its DataNodes back, or restore it from a backup"
	case f.Error != "":
		f.Verdict, f.Remedy = Unchecked, "mend the cause, and run raidshell fsck on it"
	case f.Unprotected == Starved:
		f.Verdict, f.Remedy = Degraded, "make room on the DataNodes, and run raidshell repair"
	case f.Lost() || f.Unprotected != "":
		f.Verdict, f.Remedy = Degraded, "run raidshell repair, or leave it to the RaidNode"
	case f.MisplacedStripes > 0:
		f.Verdict, f.Remedy = PoorlySpread, "leave it to the RaidNode; if it stays so, raidshell stat says why"
	case f.Thin:
		f.Verdict, f.Remedy = Thin, "run raidshell restore on it"
	default:
		f.Verdict, f.Remedy = Healthy, ""
	}
	return f
}

// Merge folds the verdicts on a file's copies in snapshots into its own, under the path of the
// first that has lost bytes.
func Merge(file File, copies []File) File {
	for _, c := range copies {
		file.LostData += c.LostData
		file.Margin = min(file.Margin, c.Margin)
		file.MisplacedStripes = max(file.MisplacedStripes, c.MisplacedStripes)
		if file.Unprotected == "" {
			file.Unprotected = c.Unprotected
		}
		if len(file.LostRanges) == 0 && len(c.LostRanges) > 0 {
			file.Path, file.LostRanges = c.Path, c.LostRanges
		}
	}
	return file.Concluded()
}
