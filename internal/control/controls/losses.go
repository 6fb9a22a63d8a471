package controls

import (
	"context"
	"path"
	"strconv"
)

// A block that a stand-in offers leaves the NameNode's list of corrupt files, which is how a RaidNode
// hears of rot. So before it offers one whose loss the catalog lacks, a stand-in leaves word here:
// an empty directory, named after the source's inode.

func (c Controls) lossesDir() string { return path.Join(string(c.Root), "losses") }

func (c Controls) lossOf(source uint64) string {
	return path.Join(c.lossesDir(), strconv.FormatUint(source, 10))
}

// TellLoss says that a source's stripes have lost a block.
func (c Controls) TellLoss(ctx context.Context, source uint64) error {
	return c.Cluster.Mkdir(ctx, c.lossOf(source))
}

// ForgetLoss is for the leader, once it has the source on its agenda.
func (c Controls) ForgetLoss(ctx context.Context, source uint64) error {
	return c.Cluster.Delete(ctx, c.lossOf(source))
}

// Losses lists the sources that have been told of.
func (c Controls) Losses(ctx context.Context) (sources []uint64, _ error) {
	names, err := c.names(ctx, c.lossesDir())
	for _, name := range names {
		if source, err := strconv.ParseUint(name, 10, 64); err == nil {
			sources = append(sources, source)
		}
	}
	return sources, err
}
