package placement

import (
	"math"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// Likeliest guesses the node that would keep a block's last replica if the others were dropped now.
// It is empty if there is no telling. Only Candidates is safe to rely on.
func (c *Cluster) Likeliest(b store.Block) (best store.NodeID) {
	most := int64(math.MinInt64)
	for _, r := range b.Replicas {
		n, up := c.index[r.Node]
		if !up {
			continue
		}
		if weighed := listed(r, &c.nodes[n], n); weighed.most != math.MaxInt64 && weighed.likely > most {
			best, most = r.Node, weighed.likely
		}
	}
	return best
}
