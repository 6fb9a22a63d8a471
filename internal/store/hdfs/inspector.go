package hdfs

import (
	"bytes"
	"context"
	"fmt"
	"strconv"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/transfer"
	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

var _ store.Inspector = (*Cluster)(nil)

// Settings implements store.Inspector.
func (c *Cluster) Settings(ctx context.Context) (store.Settings, error) {
	settings := c.local
	var reply pb.DefaultsReply
	if err := c.namenode.call(ctx, "getServerDefaults", new(pb.Empty), &reply); err != nil {
		return settings, describe(err, "ask for the NameNode's settings")
	}
	d := reply.GetDefaults()
	settings.Server = map[string]string{
		"dfs.encrypt.data.transfer": strconv.FormatBool(d.GetEncryptTransfer()),
		"fs.trash.interval":         strconv.FormatUint(d.GetTrashMinutes(), 10),
	}
	if provider := d.GetKeyProvider(); provider != "" {
		settings.Server["hadoop.security.key.provider.path"] = provider
	}
	if name, ok := map[int32]string{0: "NULL", 1: "CRC32", 2: "CRC32C"}[d.GetChecksumType()]; ok {
		settings.Server["dfs.checksum.type"] = name
	}
	return settings, nil
}

// Guarded implements store.Inspector.
func (c *Cluster) Guarded(b store.Block) bool {
	return len(b.Token) > 0 && !bytes.Equal(b.Token, transfer.NoToken())
}

// Confines implements store.Inspector.
func (c *Cluster) Confines(ctx context.Context, dir string) (store.Confines, error) {
	var reply pb.UsageReply
	err := c.namenode.call(ctx, "getQuotaUsage", &pb.PathRequest{Path: &dir}, &reply)
	u := reply.GetUsage()
	return store.Confines{Bytes: u.GetBytes(), SpaceQuota: u.GetSpaceQuota(), NameQuota: u.GetNameQuota()},
		describe(err, "get the quota of %s", dir)
}

// Enclosures implements store.Inspector.
func (c *Cluster) Enclosures(ctx context.Context, dir string) (zone, snapshottable string, err error) {
	var encrypted pb.ZoneReply
	if err := c.namenode.call(ctx, "getEZForPath", &pb.PathRequest{Path: &dir}, &encrypted); err != nil {
		return "", "", describe(err, "get the encryption zone of %s", dir)
	}
	listed, err := c.Snapshottable(ctx)
	if err != nil {
		return "", "", err
	}
	for _, at := range listed {
		if hdfspath.Within(dir, at) {
			snapshottable = at
		}
	}
	return encrypted.GetZone().GetPath(), snapshottable, nil
}

// Authentication says who we are and how we prove it, and whether that proof ends unless someone
// renews it.
func (c *Cluster) Authentication() (how string, expires bool) {
	switch s := c.site.security; {
	case s.Token != nil:
		return c.User() + ", by a delegation token", true
	case s.Login != nil:
		return fmt.Sprintf("%s, by Kerberos as %s", c.User(), s.Login), !s.Login.FromKeytab()
	}
	return c.User() + ", by simple authentication", false
}

// CheckBlockKeys fails unless the NameNode gives us the keys that sign block tokens.
func (c *Cluster) CheckBlockKeys(ctx context.Context) error {
	return describe(translate(c.namenode.keys.Call(ctx, "getBlockKeys", new(pb.Empty), new(pb.Empty))), "get the block keys")
}
