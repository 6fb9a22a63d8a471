package datanode

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/transfer"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	// probeInterval is how soon a NameNode's restart, or the end of its safe mode, is noticed.
	probeInterval = 2 * time.Second
	// heartbeatInterval is longer than DataNodes', since the NameNode leaves a block's recovery to
	// whichever of its holders it has heard from last. It takes a node for stale after 30 s.
	heartbeatInterval = 9 * time.Second
	// reportInterval makes up for changes that a NameNode accepted and then dropped.
	reportInterval = time.Hour
	// misfitPause is long because each registration in a wrong rack costs the NameNode work. A look at
	// whether that rack has a node by now costs only a report.
	misfitPause = 10 * time.Minute
	rackPause   = 15 * time.Second
	leaveTime   = 2 * time.Second
)

// The numbers in DatanodeProtocol's messages.
const (
	roleActive      = 0
	commandRegister = 5
	actionCopy      = 1
	actionDelete    = 2
	errorFatal      = 3
)

var errSafeMode = errors.New("it is in safe mode, where it would miscount offers as safe blocks")

// A session keeps one NameNode up to date. Only its own goroutine calls its methods.
type session struct {
	node             *Node
	address          string
	client, dataNode *rpc.Client
	wake             wait.Signal
	standing         atomic.Pointer[Standing]
	untold           [storages]changes // Under the node's lock.

	registration         *pb.Registration // Nil until the NameNode has taken it.
	pool                 string
	wrongRack            string // Where the NameNode last put us, until it is worth asking again.
	wrongUntil           time.Time
	active               bool
	away                 bool // The NameNode did not answer the last call.
	beat                 time.Duration
	nextBeat, nextReport time.Time
}

func newSession(n *Node, nn NameNode) *session {
	nn.AsDataNode.From = n.self.from()
	s := &session{node: n, address: nn.AsDataNode.Addresses[0], client: rpc.New(nn.AsClient), dataNode: rpc.New(nn.AsDataNode), wake: wait.NewSignal()}
	s.standing.Store(&Standing{Address: s.address, Problem: "it has not answered yet"})
	return s
}

func (s *session) close() {
	s.client.Close()
	s.dataNode.Close()
}

func (s *session) call(ctx context.Context, method string, request, reply proto.Message) error {
	err := s.dataNode.Call(ctx, method, request, reply)
	var class string
	if remote, thrown := errors.AsType[*rpc.RemoteError](err); thrown {
		class = remote.Class
	}
	switch class {
	case "DisallowedDatanodeException":
		return fmt.Errorf("%w; list this host in dfs.hosts, run hdfs dfsadmin -refreshNodes, and see that the NameNode can resolve its name", err)
	case "AuthorizationException", "AccessControlException":
		return fmt.Errorf("%w; set stand_in.keytab and stand_in.principal to this host's dfs.datanode.kerberos.principal, and see security.datanode.protocol.acl", err)
	case "RpcNoSuchProtocolException":
		return fmt.Errorf("%w; set cluster.hadoop_conf_dir to files that have dfs.namenode.servicerpc-address", err)
	case "NetworkTopology$InvalidTopologyException", "UnresolvedTopologyException":
		return fmt.Errorf("%w; have the cluster's topology map this host to a rack that has DataNodes", err)
	}
	return err
}

func (s *session) run(ctx context.Context) {
	defer s.close()
	defer s.leave(ctx)
	for ctx.Err() == nil {
		err := s.step(ctx)
		if ctx.Err() != nil {
			return
		}
		s.stand(err)
		if err == nil {
			_ = s.wake.Wait(ctx, probeInterval) // The loop sees the context's end.
			continue
		}
		if !errors.Is(err, errSafeMode) { // It may have restarted, and missed any report.
			s.nextBeat, s.nextReport = time.Time{}, time.Time{}
		}
		pause := probeInterval
		if _, lasting := errors.AsType[misfit](err); lasting {
			pause = misfitPause
		} else if errors.Is(err, errEmptyRack) {
			pause = rackPause
		}
		_ = wait.For(ctx, pause)
	}
}

// stand logs each change in how things stand.
func (s *session) stand(problem error) {
	now := Standing{Address: s.address, Registered: s.registration != nil && (problem == nil || errors.Is(problem, errSafeMode))}
	if problem != nil {
		now.Problem = problem.Error()
	}
	was, wasAway := s.standing.Swap(&now), s.away
	s.away = errors.Is(problem, rpc.ErrUnavailable)
	switch log := s.node.opts.Log; {
	case now == *was, s.away && wasAway: // A dead host fails in several ways by turns.
	case problem == nil:
		log.Info("standing in", "namenode", s.address, "id", s.node.self.id)
	default:
		log.Warn("the stand-in can offer nothing to a NameNode", "namenode", s.address, "error", problem)
	}
}

func (s *session) step(ctx context.Context) error {
	if s.registration != nil && !time.Now().Before(s.nextBeat) {
		if err := s.heartbeat(ctx); err != nil {
			return err
		}
	}
	if err := s.outOfSafeMode(ctx); err != nil {
		return err
	}
	if s.registration == nil {
		if err := s.register(ctx); err != nil {
			return err
		}
	}
	return s.report(ctx)
}

func (s *session) outOfSafeMode(ctx context.Context) error {
	var safe pb.BoolReply
	err := s.client.Call(ctx, "setSafeMode", &pb.SafeModeRequest{Action: pb.SafeModeAction_GET.Enum(), ActiveOnly: new(false)}, &safe)
	if err == nil && safe.GetResult() {
		s.nextBeat = time.Time{} // Only a heartbeat shows whether it has restarted.
		return errSafeMode
	}
	return err
}

func (s *session) register(ctx context.Context) error {
	var version pb.VersionReply
	if err := s.call(ctx, "versionRequest", new(pb.Empty), &version); err != nil {
		return err
	}
	fit, err := s.fit(ctx)
	if err != nil {
		return err
	}
	encrypts, err := s.encrypts(ctx)
	if err != nil {
		return err
	}
	// We claim the NameNode's own version, so no upgrade leaves us behind.
	noKeys := &pb.BlockKeys{Enabled: new(false), UpdateIntervalMs: new(uint64(0)), TokenLifeMs: new(uint64(0)), Current: &pb.BlockKey{Id: new(uint32(0)), ExpiryMs: new(uint64(0))}}
	request := &pb.Registration{
		Address: s.node.self.address(fit.Address.Addr()), Keys: noKeys,
		Identity: version.GetNamespace().GetIdentity(), Software: version.GetNamespace().Software,
	}
	var reply pb.Register
	if err := s.call(ctx, "registerDatanode", &pb.Register{Registration: request}, &reply); err != nil {
		return err
	}
	taken := reply.GetRegistration()
	request.Address = taken.GetAddress()
	s.registration, s.pool = request, version.GetNamespace().GetPool()
	if err := s.confirmRack(ctx, fit); err != nil {
		s.leave(ctx)
		return err
	}
	s.learn(taken.GetKeys())
	s.node.server.Terms.Store(&transfer.Terms{
		Pool: s.pool, Address: net.JoinHostPort(request.GetAddress().GetIp(), strconv.Itoa(int(s.node.self.port))), Encrypt: encrypts,
	})
	if err := s.heartbeat(ctx); err != nil || s.registration == nil {
		return errors.Join(errors.New("it did not keep the registration"), err)
	}
	// A storage's first report only adds. The next one also drops what we offered before a restart.
	s.nextReport = time.Time{}
	for i := range storages {
		if err := s.reportAll(ctx, i, nil); err != nil {
			s.registration = nil
			return err
		}
	}
	return nil
}

// encrypts asks the active NameNode, since no other tells. Hadoop's files on this host may not know.
func (s *session) encrypts(ctx context.Context) (bool, error) {
	options := s.node.opts.NameNodes[0].AsClient
	options.Addresses = nil
	for _, nn := range s.node.opts.NameNodes {
		options.Addresses = append(options.Addresses, nn.AsClient.Addresses...)
	}
	active := rpc.New(options)
	defer active.Close()
	var reply pb.DefaultsReply
	err := active.Call(ctx, "getServerDefaults", new(pb.Empty), &reply)
	return reply.GetDefaults().GetEncryptTransfer(), err
}

func (s *session) confirmRack(ctx context.Context, fit Fit) error {
	live, err := report(ctx, s.client, pb.NodeFilter_LIVE)
	if err != nil {
		return err
	}
	at := slices.IndexFunc(live, func(n *pb.Node) bool { return store.NodeID(n.GetAddress().GetUuid()) == s.node.self.id })
	if at < 0 {
		return errors.New("it does not list the stand-in that it has just registered")
	}
	err = checkRack(live[at].GetRack(), fit.Address.Addr(), live)
	if err == nil {
		return nil
	}
	s.wrongRack, s.wrongUntil = live[at].GetRack(), time.Now().Add(misfitPause)
	return err
}

func (s *session) learn(keys *pb.BlockKeys) {
	s.node.server.Keys.Learn(keys)
	s.beat = heartbeatInterval
	if keys.GetEnabled() { // We hold the next key already, and must hear of the one after it in time.
		s.beat = min(s.beat, time.Duration(keys.GetUpdateIntervalMs())*time.Millisecond/2)
	}
}

// leave takes all offers back at once, so that no reader is sent to a port that is closed.
func (s *session) leave(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), leaveTime)
	defer cancel()
	if s.registration != nil && s.outOfSafeMode(ctx) == nil {
		request := &pb.ErrorReport{Registration: s.registration, Code: new(uint32(errorFatal)), Message: new("hdfsraid's stand-in is leaving; it has no disk, and nothing is lost")}
		_ = s.call(ctx, "errorReport", request, new(pb.Empty)) // Otherwise it is declared dead in time.
	}
	s.registration = nil
}

// HasLeft reports whether a stand-in has taken its leave. The NameNode then clears its figures, but
// lists it as live until it has been silent for the usual time.
func HasLeft(standIn *pb.Node) bool { return standIn.GetConnections() == 0 }

func (s *session) heartbeat(ctx context.Context) error {
	// The listener counts as a connection, which is how HasLeft can tell.
	request := &pb.HeartbeatRequest{Registration: s.registration, Connections: new(uint32(1 + s.node.door.open()))}
	for i := range storages {
		kind := s.node.self.storage(i)
		request.Storages = append(request.Storages, &pb.StorageRoom{Id: kind.Id, Kind: kind})
	}
	var reply pb.HeartbeatReply
	err := s.call(ctx, "sendHeartbeat", request, &reply)
	if _, thrown := errors.AsType[*rpc.RemoteError](err); thrown { // As after an upgrade, which changes its identity.
		s.registration = nil
	}
	if err != nil {
		return err
	}
	active := reply.GetRole().GetState() == roleActive
	if active && !s.active { // After a failover it takes all storages for stale until they report.
		s.nextReport = time.Time{}
	}
	s.active, s.nextBeat = active, time.Now().Add(s.beat)
	for _, c := range reply.GetCommands() {
		s.obey(c)
	}
	return nil
}

func (s *session) obey(c *pb.Command) {
	if c.GetType() == commandRegister {
		s.registration = nil
	}
	if c.GetKeyUpdate() != nil {
		s.learn(c.GetKeyUpdate().GetKeys())
	}
	if !s.active {
		return
	}
	supplier, order := s.node.supplier, c.GetBlocks()
	for _, r := range c.GetRecovery().GetBlocks() {
		supplier.Recovering(r.GetBlock().GetBlock().GetId())
	}
	for i, wire := range order.GetBlocks() {
		b := store.Offer{ID: wire.GetId(), Stamp: wire.GetStamp(), Length: int64(wire.GetLength())}
		switch {
		case order.GetAction() == actionDelete:
			s.node.Change(nil, []uint64{b.ID})
			supplier.Rejected(b.ID)
		case order.GetAction() == actionCopy && i < min(len(order.GetTargets()), len(order.GetTargetTypes())):
			supplier.Copy(b, targetsOf(order.GetTargets()[i].GetNodes(), order.GetTargetTypes()[i].GetTypes()))
		}
	}
}

func targetsOf(nodes []*pb.Node, types []pb.StorageType) (targets []store.Replica) {
	for i := range min(len(nodes), len(types)) {
		targets = append(targets, store.Replica{Node: store.NodeID(nodes[i].GetAddress().GetUuid()), Storage: store.StorageType(types[i].String())})
	}
	return targets
}
