package hdfs

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/auth"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/datanode"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// standInSilence is when HDFS takes a node for stale.
const standInSilence = 30 * time.Second

// StandIns implements store.Namespace.
func (ns *namespace) StandIns(ctx context.Context) (standIns []store.StandIn, _ error) {
	live, err := ns.nodes.report(ctx, pb.NodeFilter_LIVE)
	var latest uint64
	for _, n := range live {
		latest = max(latest, n.GetLastHeartbeatMs())
	}
	for _, n := range live {
		if nodeID(n).IsStandIn() && !datanode.HasLeft(n) {
			silence := time.Duration(latest-n.GetLastHeartbeatMs()) * time.Millisecond
			standIns = append(standIns, store.StandIn{ID: nodeID(n), Name: nodeName(n), Rack: n.GetRack(), Silent: silence > standInSilence, Blocks: int(n.GetBlocks())})
		}
	}
	slices.SortFunc(standIns, func(a, b store.StandIn) int { return cmp.Compare(a.ID, b.ID) })
	return standIns, err
}

// StandInOptions are those that follow from the cluster. They need only a log and a limit on connections.
func (c *Cluster) StandInOptions(cfg config.StandIn) (o datanode.Options, err error) {
	s := c.site
	o = datanode.Options{Listen: cfg.Listen, Conf: s.conf, ConfDir: s.HadoopConfDir, Protection: s.transfer}
	asDataNode := s.security
	if cfg.Keytab+cfg.Principal != "" && s.security.Protection != nil {
		asDataNode.Token = nil
		asDataNode.Login, err = auth.NewLogin(auth.LoginOptions{Keytab: cmp.Or(cfg.Keytab, s.Keytab), Principal: cfg.Principal, Krb5Conf: s.Krb5Conf})
		if err != nil {
			return o, describe(err, "log in by stand_in.keytab")
		}
	}
	for _, address := range s.NameNodes {
		service, err := s.conf.ServiceAddress(s.Nameservice, address)
		if err != nil {
			return o, err
		}
		o.NameNodes = append(o.NameNodes, datanode.NameNode{
			AsClient:   rpc.Options{Addresses: []string{address}, Protocol: rpc.ClientProtocol(), User: s.User, Security: s.security, Timeout: s.Timeout},
			AsDataNode: rpc.Options{Addresses: []string{service}, Protocol: rpc.DatanodeProtocol(), User: s.User, Security: asDataNode, Timeout: s.Timeout},
		})
	}
	return o, nil
}

// AwaitHangUp returns nil when a node that it has reached stops, or just drops the connection.
func (c *Cluster) AwaitHangUp(ctx context.Context, node store.NodeID) error {
	n, err := c.nodes.node(ctx, node)
	if err == nil {
		err = c.datanodes.AwaitHangUp(ctx, n.GetAddress())
	}
	return describe(err, "watch node %s", node)
}

// RestartRecovery has the NameNode give the recovery of a file's last block to another of its holders.
// It takes the file from any writer, so the caller must know that a recovery is under way.
func (c *Cluster) RestartRecovery(ctx context.Context, inode uint64) error {
	request := &pb.RecoverLeaseRequest{Path: new(inodePath(inode)), Client: new(newClientName())}
	return describe(c.namenode.do(ctx, "recoverLease", request), "restart the recovery of inode %d", inode)
}
