// Package blockfixer finds damage and rebuilds lost blocks in place, under their own ids. It
// never writes to the namespace, so it works while the NameNode is in safe mode.
//
// Programs use it through raidnode and raidshell: its constructor takes internal types.
package blockfixer

import (
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/progress"
	"github.com/hdfsraid/hdfsraid/internal/survey"
	"github.com/hdfsraid/hdfsraid/internal/wait"
)

const (
	filesAtOnce = 16 // Surveying a file is mostly waiting for the NameNode.
	nodesAge    = time.Second
)

// A Fixer checks and repairs one cluster. It is safe for concurrent use.
type Fixer struct {
	survey  *survey.Surveyor
	meter   *progress.Meter
	workers wait.Slots // One for each stripe being decoded.
}

// New returns a Fixer that counts its work on meter.
func New(s *survey.Surveyor, cfg config.Repair, meter *progress.Meter) *Fixer {
	return &Fixer{survey: s, meter: meter, workers: make(wait.Slots, cfg.Workers)}
}
