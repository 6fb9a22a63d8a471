package raidnode

import (
	"context"

	"github.com/hdfsraid/hdfsraid/raidnode/internal/estimate"
)

type (
	// An Estimate is what raiding would do to the files under some paths.
	Estimate = estimate.Estimate
	// A Forecast sorts those files by what one code, or the config, would make of them.
	Forecast = estimate.Forecast
	// A Total is the effect on all of them, skipped ones too.
	Total = estimate.Total
	// A Suggestion is the policy that saves the most, and the commands to run before it.
	Suggestion = estimate.Suggestion
)

// Estimate walks the paths, or everything if there are none, and changes nothing. It leaves out the
// codes that are not worth picking on this cluster, unless they are named.
func (n *Node) Estimate(ctx context.Context, paths []string, codeIDs ...string) (*Estimate, error) {
	if len(paths) == 0 {
		paths = []string{"/"}
	}
	if err := checkSources(ctx, &n.site, paths); err != nil {
		return nil, err
	}
	return estimate.Run(ctx, n.converter(), paths, codeIDs)
}
