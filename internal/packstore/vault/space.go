package vault

import (
	"context"
	"errors"
	"path"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/placement"
)

// RecordRoom is what a small record needs while it is written: a quota charges for whole blocks.
const RecordRoom = recordReplicas << 20

// The NameNode walks the tree of a directory to say that it has no quota. We wait this many times
// as long as that took before we ask again.
const walkRest = 1000

// IsFull reports whether a write failed for lack of room in the cluster.
func IsFull(err error) bool {
	return errors.Is(err, store.ErrNoSpace) || errors.Is(err, store.ErrQuota)
}

// Space is how many more bytes a volume may put on the cluster's disks, replicas included.
type Space struct {
	Free  int64
	Quota string // The directory whose quota is the limit, or empty if the disks are.
}

// Space asks the NameNode. It gives ErrNoRoom if nodes are lacking, and not room.
func (v *Vault) Space(ctx context.Context) (Space, error) {
	nodes, err := v.cluster.Nodes(ctx)
	if err != nil {
		return Space{}, err
	}
	policy, err := v.StoragePolicy(ctx)
	if err != nil {
		return Space{}, err
	}
	spreader := NewSpreader(nodes, policy, recordReplicas)
	if len(spreader.nodes) < spreader.least {
		return Space{}, ErrNoRoom
	}
	media := placement.NewCluster(nodes).Media(policy, recordReplicas)
	s := Space{Free: freeOn(spreader.nodes, media)}
	for dir := v.path; ; dir = path.Dir(dir) {
		quotas, err := v.quotaLeft(ctx, dir)
		if err != nil {
			return Space{}, err
		}
		if left, limited := quotas[store.AnyStorage]; limited && left < s.Free {
			s = Space{left, dir}
		}
		if dir == "/" {
			return s, nil
		}
	}
}

// freeOn counts a disk once, however many nodes are known to share it.
func freeOn(nodes []store.Node, media []store.StorageType) (free int64) {
	usable, counted := map[store.StorageType]bool{}, map[string]bool{}
	for _, medium := range media {
		usable[medium] = true
	}
	for _, n := range nodes {
		volumes := n.Volumes
		if len(volumes) == 0 {
			for medium, bytes := range n.Free {
				volumes = append(volumes, store.Volume{Storage: medium, Free: bytes})
			}
		}
		for _, volume := range volumes {
			switch {
			case !usable[volume.Storage], counted[volume.Disk]:
			case volume.Disk == "":
				free += volume.Free
			default:
				counted[volume.Disk] = true
				free += volume.DiskFree
			}
		}
	}
	return free
}

func (v *Vault) quotaLeft(ctx context.Context, dir string) (map[store.StorageType]int64, error) {
	began := time.Now()
	if until, known := v.unlimited.Load(dir); known && began.Before(until.(time.Time)) {
		return nil, nil
	}
	left, err := v.cluster.QuotaLeft(ctx, dir)
	if err == nil && len(left) == 0 {
		v.unlimited.Store(dir, began.Add(walkRest*time.Since(began)))
	}
	return left, err
}
