package hdfs

import (
	"context"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// QuotaLeft implements store.Namespace.
func (ns *namespace) QuotaLeft(ctx context.Context, dir string) (map[store.StorageType]int64, error) {
	var reply pb.UsageReply
	if err := ns.namenode.call(ctx, "getQuotaUsage", &pb.PathRequest{Path: &dir}, &reply); err != nil {
		return nil, describe(err, "get the quota of %s", dir)
	}
	usage, left := reply.GetUsage(), map[store.StorageType]int64{}
	if usage.GetSpaceQuota() >= 0 {
		left[store.AnyStorage] = usage.GetSpaceQuota() - usage.GetBytes()
	}
	for _, q := range usage.GetByType().GetQuotas() {
		if q.GetQuota() >= 0 {
			left[storageType(q.GetType())] = q.GetQuota() - q.GetBytes()
		}
	}
	return left, nil
}
