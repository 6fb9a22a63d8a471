package hdfs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"strconv"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/transfer"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

func nodeID(n *pb.Node) store.NodeID { return store.NodeID(n.GetAddress().GetUuid()) }

func nodeName(n *pb.Node) string {
	return net.JoinHostPort(cmp.Or(n.GetAddress().GetHost(), n.GetAddress().GetIp()), strconv.Itoa(int(n.GetAddress().GetTransferPort())))
}

// transferAddress is also how the NameNode names a node.
func transferAddress(n *pb.Node) string {
	return net.JoinHostPort(n.GetAddress().GetIp(), strconv.Itoa(int(n.GetAddress().GetTransferPort())))
}

// An addressBook remembers where each node was last said to be.
type addressBook struct {
	mu    sync.Mutex
	nodes map[store.NodeID]*pb.Node
}

func (a *addressBook) learn(nodes ...*pb.Node) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.nodes == nil {
		a.nodes = map[store.NodeID]*pb.Node{}
	}
	for _, n := range nodes {
		a.nodes[nodeID(n)] = n
	}
}

func (a *addressBook) find(id store.NodeID) *pb.Node {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.nodes[id]
}

// A roster finds DataNodes by their ids, and asks the NameNode about those that it has not met.
type roster struct {
	namenode  *namenode
	addresses addressBook
}

func (r *roster) node(ctx context.Context, id store.NodeID) (*pb.Node, error) {
	if n := r.addresses.find(id); n != nil {
		return n, nil
	}
	if _, err := r.report(ctx, pb.NodeFilter_ALL); err != nil {
		return nil, err
	}
	if n := r.addresses.find(id); n != nil {
		return n, nil
	}
	return nil, fmt.Errorf("the NameNode knows no node %q", id)
}

// NodeAddress returns a node's address in a form that only LearnNode reads.
func (c *Cluster) NodeAddress(ctx context.Context, id store.NodeID) ([]byte, error) {
	n, err := c.nodes.node(ctx, id)
	if err != nil {
		return nil, err
	}
	return proto.Marshal(n)
}

// LearnNode lets the holder of a Permit reach its node. Only the superuser may list nodes, so
// others know just those that hold a block of a file that they looked up.
func (c *Cluster) LearnNode(address []byte) error {
	n := new(pb.Node)
	if proto.Unmarshal(address, n) != nil || nodeID(n) == "" {
		return errors.New("the address of a DataNode is damaged; get it again from NodeAddress")
	}
	c.nodes.addresses.learn(n)
	return nil
}

// report leaves out hosts that are allowed to join but never did, which have no id.
func (r *roster) report(ctx context.Context, filter pb.NodeFilter) ([]*pb.Node, error) {
	var reply pb.NodesReply
	if err := r.namenode.call(ctx, "getDatanodeReport", &pb.NodesRequest{Filter: &filter}, &reply); err != nil {
		return nil, describe(err, "list DataNodes")
	}
	nodes := slices.DeleteFunc(reply.GetNodes(), func(n *pb.Node) bool { return nodeID(n) == "" })
	r.addresses.learn(nodes...)
	return nodes, nil
}

// Nodes implements store.Namespace.
func (ns *namespace) Nodes(ctx context.Context) ([]store.Node, error) {
	// A standby would answer the next two calls with its own view, so find the active one first.
	if _, err := ns.SafeMode(ctx); err != nil {
		return nil, describe(err, "list DataNodes")
	}
	reports, err := ns.nodes.storageReport(ctx)
	if err != nil {
		return nil, err
	}
	dead, err := ns.nodes.report(ctx, pb.NodeFilter_DEAD)
	if err != nil {
		return nil, err
	}
	down := map[store.NodeID]bool{}
	for _, n := range dead {
		down[nodeID(n)] = true
	}
	reports = slices.DeleteFunc(reports, func(s *pb.NodeStorage) bool { return nodeID(s.GetNode()).IsStandIn() })
	var latest uint64
	for _, s := range reports {
		latest = max(latest, s.GetNode().GetLastHeartbeatMs())
	}
	now := ns.clock.now(time.UnixMilli(int64(latest)), time.Now())
	var nodes []store.Node
	for _, s := range reports {
		n := s.GetNode()
		if nodeID(n) == "" {
			continue
		}
		ns.nodes.addresses.learn(n)
		volumes := workingVolumes(s.GetVolumes())
		nodes = append(nodes, store.Node{
			ID: nodeID(n), Name: nodeName(n),
			IP: n.GetAddress().GetIp(), Rack: n.GetRack(), Down: down[nodeID(n)], Free: mostFree(volumes), Volumes: volumes,
			UpgradeDomain: n.GetUpgradeDomain(), Replicas: int(n.GetBlocks()),
			Admin:   store.AdminState(n.GetAdminState()), // The two are numbered alike.
			Silence: now.Sub(time.UnixMilli(int64(n.GetLastHeartbeatMs()))),
		})
	}
	slices.SortFunc(nodes, func(a, b store.Node) int { return cmp.Compare(a.ID, b.ID) })
	return nodes, nil
}

// storageReport lists every node, with its volumes if those are wanted.
func (r *roster) storageReport(ctx context.Context) (reports []*pb.NodeStorage, _ error) {
	if store.WantsVolumes(ctx) {
		var reply pb.StorageReply
		err := r.namenode.call(ctx, "getDatanodeStorageReport", &pb.NodesRequest{Filter: pb.NodeFilter_ALL.Enum()}, &reply)
		return reply.GetNodes(), describe(err, "list DataNodes")
	}
	nodes, err := r.report(ctx, pb.NodeFilter_ALL)
	for _, n := range nodes {
		reports = append(reports, &pb.NodeStorage{Node: n})
	}
	return reports, err
}

func workingVolumes(all []*pb.Volume) (volumes []store.Volume) {
	for _, v := range all {
		if !v.GetFailed() && !v.GetKind().GetReadOnly() {
			volumes = append(volumes, store.Volume{
				ID: v.GetKind().GetId(), Storage: storageType(v.GetKind().GetType()), Free: int64(v.GetRemaining()), Used: int64(v.GetUsed()),
			})
		}
	}
	slices.SortFunc(volumes, func(a, b store.Volume) int { return cmp.Compare(a.ID, b.ID) })
	return volumes
}

func mostFree(volumes []store.Volume) map[store.StorageType]int64 {
	free := map[store.StorageType]int64{}
	for _, v := range volumes {
		free[v.Storage] = max(free[v.Storage], v.Free)
	}
	return free
}

// A namenodeClock estimates the NameNode's time, in which heartbeats are dated. Were we to use
// our own, a skew between the two would make every node seem silent.
type namenodeClock struct {
	mu        sync.Mutex
	heartbeat time.Time // The latest of any node.
	firstSeen time.Time // By our clock.
}

func (c *namenodeClock) now(latestHeartbeat, local time.Time) time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !latestHeartbeat.Equal(c.heartbeat) {
		c.heartbeat, c.firstSeen = latestHeartbeat, local
	}
	return c.heartbeat.Add(max(0, local.Sub(c.firstSeen)))
}

// StoragePolicy implements store.Namespace.
func (ns *namespace) StoragePolicy(ctx context.Context, id int) (store.StoragePolicy, error) {
	policies, err := ns.policies.Within(ctx, math.MaxInt64, ns.fetchPolicies) // They are built into the NameNode.
	if err != nil {
		return store.StoragePolicy{}, describe(err, "list storage policies")
	}
	p, ok := policies[id]
	if !ok {
		return p, fmt.Errorf("the NameNode knows no storage policy %d", id)
	}
	p.Types, p.Fallbacks = slices.Clone(p.Types), slices.Clone(p.Fallbacks)
	return p, nil
}

func (ns *namespace) fetchPolicies(ctx context.Context) (map[int]store.StoragePolicy, error) {
	var reply pb.PoliciesReply
	if err := ns.namenode.call(ctx, "getStoragePolicies", new(pb.Empty), &reply); err != nil {
		return nil, err
	}
	var server pb.DefaultsReply
	if err := ns.namenode.call(ctx, "getServerDefaults", new(pb.Empty), &server); err != nil {
		return nil, err
	}
	policies := map[int]store.StoragePolicy{}
	for _, p := range reply.GetPolicies() {
		policy := store.StoragePolicy{Name: p.GetName(), Types: storageTypes(p.GetTypes()), Fallbacks: storageTypes(p.GetFallbacks())}
		policies[int(p.GetId())] = policy
		if p.GetId() == server.GetDefaults().GetStoragePolicy() {
			policies[0] = policy
		}
	}
	return policies, nil
}

func storageTypes(list *pb.StorageTypes) (types []store.StorageType) {
	for _, t := range list.GetTypes() {
		types = append(types, storageType(t))
	}
	return types
}

func storageType(t pb.StorageType) store.StorageType { return store.StorageType(t.String()) }

func (r *roster) targets(ctx context.Context, replicas []store.Replica) ([]transfer.Target, error) {
	if len(replicas) == 0 {
		return nil, errors.New("it has no target")
	}
	var targets []transfer.Target
	for _, to := range replicas {
		if indexOf(targets, to.Node) >= 0 {
			return nil, fmt.Errorf("node %s is a target twice", to.Node)
		}
		t, err := r.target(ctx, to)
		if err != nil {
			return nil, err
		}
		targets = append(targets, t)
	}
	return targets, nil
}

func (r *roster) target(ctx context.Context, to store.Replica) (transfer.Target, error) {
	kind, ok := pb.StorageType_value[string(cmp.Or(to.Storage, store.Disk))]
	if !ok {
		return transfer.Target{}, fmt.Errorf("HDFS has no storage type %q", to.Storage)
	}
	n, err := r.node(ctx, to.Node)
	return transfer.Target{Node: n, Storage: pb.StorageType(kind)}, err
}

// failed names the block and the node in an error.
func (r *roster) failed(err error, verb string, b store.Block, node store.NodeID) error {
	if err == nil {
		return nil
	}
	err, where := translateTransfer(err), string(node)
	if n := r.addresses.find(node); n != nil {
		where = transferAddress(n)
	}
	return fmt.Errorf("%s %v on %s: %w", verb, b, where, err)
}
