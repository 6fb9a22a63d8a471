package volume

import (
	"context"

	"github.com/hdfsraid/hdfsraid/internal/stripe/salvage"
	"github.com/hdfsraid/hdfsraid/volume/internal/rescue"
)

// Salvaged is what Salvage did, or would do.
type Salvaged = rescue.Report

// Salvage writes the files of every volume that it finds in DataNodes' directories. It needs no
// NameNode. A snapshot's name picks that in place of the last flush. With an error, it may
// also report its work so far.
func Salvage(ctx context.Context, o salvage.Options, snapshot string) (*Salvaged, error) {
	return rescue.Run(ctx, rescue.Options{Options: o, Snapshot: snapshot})
}
