package catalog

import (
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// An Entry is what is known of one source and its parity. It depends on nothing but the state
// of the cluster, so a rebuilt catalog equals the old one.
type Entry struct {
	Inode       uint64 `json:"inode"`
	Generations []int  `json:"generations"` // Of its parity files.
	EncodedAt   string `json:"encoded_at"`  // Its path at the time, from a manifest.
	State       string `json:"state"`       // The marker's, health.Pending, health.Orphaned or health.Unneeded.
	Code        string `json:"code"`
	health.Tally
	// Nodes counts the replicas of data and parity, by DataNode UUID.
	Nodes map[string]int `json:"nodes"`
	Seal  *Seal          `json:"seal,omitempty"` // Only while it needs no work.
	// Files counts a bundle's files by state. Any other source is one file.
	Files map[string]int `json:"files,omitempty"`
	// Layout is from Layout.Marshal. It has a row of its own, which reading an entry leaves out, and
	// which nil leaves as it is.
	Layout []byte `json:"-"`
}

// fields is an entry as it is stored: a JSON array, since names would take a third of the catalog.
func (e *Entry) fields() *[20]any {
	return &[...]any{
		&e.Inode, &e.Generations, &e.EncodedAt, &e.State, &e.Code,
		&e.RaidedBytes, &e.StoredBytes, &e.ReplicatedBytes, &e.StripesByMargin, &e.DegradedStripes, &e.LostBlocks, &e.LostBytes,
		&e.MisplacedStripes, &e.MisplacedBlocks, &e.UnrecoverableFiles, &e.UnprotectedFiles, &e.Nodes, &e.Seal,
		&e.PendingBytes, &e.Files,
	}
}

// stored leaves out the last fields unless they are set.
func (e *Entry) stored() []any {
	fields := e.fields()
	switch {
	case len(e.Files) > 0:
		return fields[:]
	case e.PendingBytes != 0:
		return fields[:len(fields)-1]
	}
	return fields[:len(fields)-2]
}

// A Seal has digests by which a listing shows that a file is as it was when it was last checked.
type Seal struct {
	Source string `json:"source"`
	Parity string `json:"parity"`
	Terms  string `json:"terms"`
	Chosen bool   `json:"chosen,omitempty"` // No policy changes its terms.
	// Split says that it holds only while a bundle's seal has the file too. Only a roll changes such a file's terms.
	Split  bool        `json:"split,omitempty"`
	Bundle *BundleSeal `json:"bundle,omitempty"`
}

// A BundleSeal says where to list a bundle's files, and what to expect of each.
type BundleSeal struct {
	Guarded string `json:"guarded"` // The directory that must have a guard.
	// Digests has one for each file, or for the guard's copy of a deleted one.
	Digests []uint64       `json:"digests"`
	Dirs    map[string]int `json:"dirs"` // How many of those each directory has.
}

// Totals sum up the catalog.
type Totals struct {
	FilesByState map[string]int `json:"files_by_state"`
	health.Tally
	// Complete is false until a rebuild has come to every parity file. Nothing is purged meanwhile.
	Complete bool `json:"complete"`
	// Unreached is up to 100 parity files that the last sweep could not examine. They count as unchecked.
	Unreached []Unreached `json:"unreached"`
}

// Unreached is a parity file that a sweep could not examine.
type Unreached struct {
	Path  string `json:"path"`
	Error string `json:"error"`
}

// Ailing reports whether the source needs work, or did when it was last seen.
func (e *Entry) Ailing() bool {
	return e.State == string(parity.Raiding) || e.Verdict() != health.Healthy
}

// add counts an entry in, or with a sign of -1 out.
func (t *Totals) add(e *Entry, sign int) {
	if len(e.Files) == 0 {
		bump(t.FilesByState, e.State, sign)
	}
	for state, files := range e.Files {
		bump(t.FilesByState, state, sign*files)
	}
	t.Add(e.Tally, sign)
}

func bump[K comparable](counts map[K]int, key K, by int) {
	counts[key] += by
	if counts[key] == 0 {
		delete(counts, key)
	}
}
