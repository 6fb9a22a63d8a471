package raidnode

import "github.com/hdfsraid/hdfsraid/raidnode/internal/usage"

// The types of View.Usage.
type (
	// A Usage is what the files at or under one path take.
	Usage = usage.Report
	// A UsageRow is the figures of a directory, an owner or a policy.
	UsageRow = usage.Row
	// UsageFigures add up over files.
	UsageFigures = usage.Figures
	// A Guard is what only the guards of one directory still hold of deleted and truncated files.
	Guard = usage.Guard
)
