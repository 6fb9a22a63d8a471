// Package outcome says how the work on a file ended.
package outcome

import (
	"errors"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A Result is what was done about a file, or in a dry run what would be.
type Result string

// The results.
const (
	Raided    Result = "raided"
	Pending   Result = "pending"   // It is raided, but snapshots keep its replicas. BytesAfter is for when they are gone.
	Trial     Result = "trial"     // It got parity and kept its replicas.
	Placed    Result = "placed"    // It was raided already, and its spread was mended.
	Restored  Result = "restored"  // It got its replicas back, since its parity would not do.
	Unraided  Result = "unraided"  // It got its replicas back, as the operator asked.
	Purged    Result = "purged"    // A parity file was deleted.
	Unchanged Result = "unchanged" // It was as it should be.
	Skipped   Result = "skipped"
	Failed    Result = "failed"
)

// An Outcome is the end of the work on one file.
type Outcome struct {
	Path   string `json:"path"`
	Result Result `json:"result"`
	Code   string `json:"code,omitempty"`
	Reason string `json:"reason,omitempty"`
	// Kind names the reason for a skip, without its figures.
	Kind string `json:"reason_kind,omitempty"`
	// Damaged is set if the file or its parity had lost blocks when the work ended.
	Damaged bool `json:"damaged,omitempty"`
	// SafeMode is set if the work failed only because the NameNode takes no change for now.
	SafeMode bool `json:"-"`
	// The bytes of all replicas, with parity. Both are zero unless the work changes them.
	BytesBefore int64 `json:"bytes_before"`
	BytesAfter  int64 `json:"bytes_after"`
}

// A Sink is given each Outcome, one at a time.
type Sink func(Outcome)

// Failure is the Outcome of work that ended in an error.
func Failure(path string, err error) Outcome {
	return Outcome{Path: path, Result: Failed, Reason: err.Error(), SafeMode: errors.Is(err, store.ErrSafeMode)}
}

// Idle reports whether nothing was done about a file, and nothing went wrong.
func (r Result) Idle() bool { return r == Unchanged || r == Skipped }

// TellChange passes an outcome on unless it is idle.
func TellChange(tell Sink, o Outcome) {
	if !o.Result.Idle() {
		tell(o)
	}
}
