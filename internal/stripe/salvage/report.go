package salvage

import "github.com/hdfsraid/hdfsraid/internal/stripe/parity"

// A Result says what became of a file.
type Result string

// The results.
const (
	Rebuilt Result = "rebuilt"
	Present Result = "present" // The output had the same bytes already.
	Partial Result = "partial"
	Lost    Result = "lost"   // Not a byte could be saved.
	Failed  Result = "failed" // It could not be written.
)

// A Report is what a run did, or would do.
type Report struct {
	DryRun bool   `json:"dry_run"`
	Files  []File `json:"files"`
	// Unreadable is the directories and block files that were passed over.
	Unreadable []Problem `json:"unreadable"`
	// Unusable is the manifests that are damaged or too new, and that no other stands in for.
	Unusable []Problem `json:"unusable_manifests"`
	Blocks   int       `json:"blocks"`
	// Unclaimed counts the Orphans.
	Unclaimed int      `json:"unclaimed_blocks"`
	Orphans   []Orphan `json:"unclaimed"` // By id.
	// Volumes is set if some block is a volume's record or pack. Run does not give a volume's files.
	Volumes bool `json:"volumes_found"`
}

// An Orphan is a block that no manifest names. Its file was never raided, or its stripe lost all
// its parity.
type Orphan struct {
	Pool     string   `json:"pool"`
	ID       uint64   `json:"block_id"`
	Length   int64    `json:"length"`   // Of the longest replica.
	Replicas []string `json:"replicas"` // Local paths.
}

// A Problem concerns a local path.
type Problem struct {
	Path  string `json:"path"`
	Error string `json:"error"`
}

// A File is the outcome for one inode. If that is out of date, a second follows for the newest encoding.
type File struct {
	Path   string `json:"path"`
	Pool   string `json:"pool"`
	Inode  uint64 `json:"inode"`
	Result Result `json:"result"`
	// Output is relative to the output directory, and empty if nothing was kept.
	Output           string             `json:"output,omitempty"`
	Length           int64              `json:"length"`
	Owner            string             `json:"owner"`
	Group            string             `json:"group"`
	Generation       int                `json:"generation"`
	NewestGeneration int                `json:"newest_generation"`
	Superseded       bool               `json:"superseded"` // A later encoding could not be rebuilt.
	Decoded          int64              `json:"bytes_decoded"`
	LostRanges       []Range            `json:"lost_ranges"`
	Encryption       *parity.Encryption `json:"encryption,omitempty"`
	Error            string             `json:"error,omitempty"`

	version *version
}

// A Range is bytes of a file that could not be rebuilt.
type Range struct {
	Offset int64  `json:"offset"`
	Length int64  `json:"length"`
	Cause  string `json:"cause"`
	// After and Before are the blocks on either side of a range with no manifest, if it has any.
	After  uint64 `json:"after_block,omitempty"`
	Before uint64 `json:"before_block,omitempty"`
}

// The causes of a lost range.
const (
	NoManifest  = "no manifest survives"
	TooManyLost = "too many blocks are lost"
	NoCode      = "the code is unknown or invalid"
)

// Count returns how many files have the result.
func (r *Report) Count(result Result) (n int) {
	for _, f := range r.Files {
		if f.Result == result {
			n++
		}
	}
	return n
}
