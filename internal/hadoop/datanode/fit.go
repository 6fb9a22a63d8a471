package datanode

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const scriptTime = 10 * time.Second

// errEmptyRack may pass, as when the rack's nodes have yet to register.
var errEmptyRack = errors.New("which has no live DataNode")

// A misfit is a reason not to register that only an operator can remove.
type misfit struct{ error }

func (m misfit) Unwrap() error { return m.error }

// A Fit is what can be known of a registration before it is made.
type Fit struct {
	Address netip.AddrPort // Where clients will be sent.
	Rack    string         // Empty if only the NameNode can tell.
	// Shares is set if a DataNode has the same IP address. The NameNode then takes either for a writer's own node.
	Shares bool
}

// Check tells whether every NameNode would take the Node, and changes nothing.
func (n *Node) Check(ctx context.Context) (fit Fit, err error) {
	for _, s := range n.sessions {
		defer s.close()
		if err := s.call(ctx, "versionRequest", new(pb.Empty), new(pb.VersionReply)); err != nil {
			return fit, fmt.Errorf("%s: %w", s.address, err)
		}
		fit, err = s.fit(ctx)
		if err != nil {
			return fit, fmt.Errorf("%s: %w", s.address, err)
		}
	}
	return fit, nil
}

func report(ctx context.Context, namenode *rpc.Client, filter pb.NodeFilter) ([]*pb.Node, error) {
	var reply pb.NodesReply
	err := namenode.Call(ctx, "getDatanodeReport", &pb.NodesRequest{Filter: &filter}, &reply)
	return reply.GetNodes(), err
}

func isReal(n *pb.Node) bool { return !store.NodeID(n.GetAddress().GetUuid()).IsStandIn() }

// fit refuses a registration that would harm the cluster.
func (s *session) fit(ctx context.Context) (Fit, error) {
	self := s.node.self
	ip, err := self.seenBy(ctx, s.address)
	if err != nil {
		return Fit{}, err
	}
	all, allErr := report(ctx, s.client, pb.NodeFilter_ALL)
	live, liveErr := report(ctx, s.client, pb.NodeFilter_LIVE)
	if err := errors.Join(allErr, liveErr); err != nil {
		return Fit{}, err
	}
	fit := Fit{Address: netip.AddrPortFrom(ip, uint16(self.port))}
	for _, n := range all {
		if !isReal(n) || n.GetAddress().GetUuid() == "" { // The latter are only names in dfs.hosts.
			continue
		}
		// Registering at a DataNode's address evicts it, and behind NAT we do not know our own.
		if n.GetAddress().GetTransferPort() == self.port {
			return fit, misfit{fmt.Errorf("the DataNode on %s has the port %d too; give stand_in.listen one that no DataNode has", n.GetAddress().GetHost(), self.port)}
		}
		fit.Shares = fit.Shares || n.GetAddress().GetIp() == ip.String()
	}
	at := slices.IndexFunc(live, isReal)
	if at < 0 {
		return fit, errors.New("it has no live DataNode")
	}
	// This host's copy of the topology is believed only if it is right about a DataNode.
	if s.node.lookUpRack(ctx, live[at].GetAddress().GetIp(), live[at].GetAddress().GetHost()) == live[at].GetRack() {
		fit.Rack = s.node.lookUpRack(ctx, ip.String(), self.host)
	}
	if fit.Rack == "" && time.Now().Before(s.wrongUntil) {
		fit.Rack = s.wrongRack
	}
	if fit.Rack == "" {
		return fit, nil
	}
	return fit, checkRack(fit.Rack, ip, live)
}

// checkRack refuses a rack of our own. That would change how many racks HDFS spreads blocks over.
func checkRack(rack string, ip netip.Addr, live []*pb.Node) error {
	if slices.ContainsFunc(live, func(n *pb.Node) bool { return isReal(n) && n.GetRack() == rack }) {
		return nil
	}
	return fmt.Errorf("the cluster's topology puts %s in %s, %w; map it to a rack that has one", ip, rack, errEmptyRack)
}

// lookUpRack asks the topology's script or table, if Hadoop's files name one that is on this host too.
func (n *Node) lookUpRack(ctx context.Context, ip, host string) string {
	local := func(key string) string {
		name := strings.TrimSpace(n.opts.Conf[key])
		if name == "" || filepath.IsAbs(name) {
			return name
		}
		return filepath.Join(n.opts.ConfDir, name)
	}
	if !strings.HasSuffix(strings.TrimSpace(n.opts.Conf["net.topology.node.switch.mapping.impl"]), ".TableMapping") {
		ctx, cancel := context.WithTimeout(ctx, scriptTime)
		defer cancel()
		script := exec.CommandContext(ctx, local("net.topology.script.file.name"), ip)
		script.WaitDelay = time.Second
		rack, err := script.Output()
		if err != nil {
			return ""
		}
		return strings.TrimSpace(string(rack))
	}
	table, err := os.ReadFile(local("net.topology.table.file.name"))
	if err != nil {
		return ""
	}
	for line := range strings.Lines(string(table)) {
		if columns := strings.Fields(line); len(columns) == 2 && (columns[0] == ip || columns[0] == host) {
			return columns[1]
		}
	}
	return "" // The NameNode may know the host by another name.
}
