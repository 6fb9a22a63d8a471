package raidnode

import (
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/site"
)

// A Result is what was done about a file, or in a dry run what would be.
type Result = outcome.Result

// The results.
const (
	Raided    = outcome.Raided
	Pending   = outcome.Pending   // It is raided, but snapshots keep its replicas. BytesAfter is for when they are gone.
	Trial     = outcome.Trial     // It got parity and kept its replicas.
	Placed    = outcome.Placed    // It was raided already, and its spread was mended.
	Restored  = outcome.Restored  // It got its replicas back, since its parity would not do.
	Unraided  = outcome.Unraided  // It got its replicas back, as the operator asked.
	Purged    = outcome.Purged    // A parity file was deleted.
	Unchanged = outcome.Unchanged // It was as it should be.
	Skipped   = outcome.Skipped
	Failed    = outcome.Failed
)

// An Outcome is the end of the work on one file: its Path, Result, Code and Reason, whether it is
// Damaged, and its BytesBefore and BytesAfter.
type Outcome = outcome.Outcome

// A Sink is given each Outcome, one at a time.
type Sink = outcome.Sink

func logOutcome(at *site.Site, o Outcome) {
	attrs := []any{"path", o.Path}
	if o.Code != "" {
		attrs = append(attrs, "code", o.Code)
	}
	if o.Reason != "" {
		attrs = append(attrs, "reason", o.Reason)
	}
	switch log := at.Log; {
	case o.SafeMode: // That is told once, and not as an error for each file.
		log.Debug("put off", attrs...)
	case o.Result == Failed:
		log.Error("failed", "path", o.Path, "error", o.Reason)
	case o.Result.Idle() || at.DryRun:
		log.Debug(string(o.Result), attrs...)
	default:
		log.Info(string(o.Result), append(attrs, "bytes_before", o.BytesBefore, "bytes_after", o.BytesAfter)...)
	}
}
