package cli

import (
	"errors"
	"fmt"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
)

// An Exit is a process's exit code. Scripts rely on the numbers.
type Exit int

// The exit codes.
const (
	OK       Exit = 0
	Failed   Exit = 1
	BadUsage Exit = 2
	Damaged  Exit = 3 // And it can be repaired.
	Lost     Exit = 4
)

// Verdict ranks what a command found. A failure outranks repairable damage, since what could
// not be looked at may be worse.
func Verdict(unrecoverable, failures, degraded int) Exit {
	switch {
	case unrecoverable > 0:
		return Lost
	case failures > 0:
		return Failed
	case degraded > 0:
		return Damaged
	}
	return OK
}

// ExitFor gives the exit code of a verdict.
func ExitFor(v health.Verdict) Exit {
	switch v {
	case health.Unrecoverable:
		return Lost
	case health.Unchecked:
		return Failed
	case health.Degraded:
		return Damaged
	}
	return OK
}

type usageError struct{ error }

// Usagef returns an error that is the fault of the command line.
func Usagef(format string, args ...any) error {
	return usageError{fmt.Errorf(format, args...)}
}

type lostError struct{ error }

// AsLost marks an error as one that means data is lost.
func AsLost(err error) error { return lostError{err} }

// exitCode is the one place where an ending becomes a number. The report may be nil.
func exitCode(report Report, err error) Exit {
	found := OK
	if report != nil {
		found = report.Exit()
	}
	var badConfig *config.Error
	switch {
	case err == nil, found == Lost:
		return found
	case errors.Is(err, reader.ErrLost), errors.As(err, new(lostError)):
		return Lost
	case errors.As(err, new(usageError)), errors.As(err, &badConfig), errors.Is(err, hdfs.ErrNoCluster), errors.Is(err, hdfs.ErrRouter):
		return BadUsage
	}
	return Failed
}
