package hdfs

import (
	"context"
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/auth"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/blocktoken"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/transfer"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// ReplicaLength implements store.Replicas. It asks the node's IPC port, as the stock client does
// when it opens a file that is being written.
func (d replicas) ReplicaLength(ctx context.Context, b store.Block, node store.NodeID) (int64, error) {
	length, err := d.visibleLength(ctx, b, node)
	remote, thrown := errors.AsType[*rpc.RemoteError](err)
	if thrown && remote.Class == "ReplicaNotFoundException" {
		err = classified{err, store.ErrNoReplica}
	}
	return length, d.nodes.failed(err, "ask the length of", b, node)
}

func (d replicas) visibleLength(ctx context.Context, b store.Block, node store.NodeID) (length int64, _ error) {
	n, err := d.nodes.node(ctx, node)
	if err != nil {
		return 0, err
	}
	// The gate replaces a token that we made with a key which a restarted node has forgotten.
	err = d.gate.pass(ctx, b, blocktoken.Read, func(b transfer.Block) (err error) {
		length, err = d.askLength(ctx, n.GetAddress(), b)
		if remote, thrown := errors.AsType[*rpc.RemoteError](err); thrown && remote.Class == "InvalidToken" {
			return transfer.ErrToken
		}
		return err
	})
	return length, err
}

func (d replicas) askLength(ctx context.Context, node *pb.NodeAddress, b transfer.Block) (int64, error) {
	security, err := d.blockSecurity(b.Token)
	if err != nil {
		return 0, err
	}
	var reply pb.VisibleLengthReply
	err = d.callNode(ctx, node, security, "getReplicaVisibleLength", &pb.VisibleLengthRequest{Block: b.Block}, &reply)
	return int64(reply.GetLength()), err
}

// RequestReport implements store.Replicas. It is what hdfs dfsadmin -triggerBlockReport does.
func (d replicas) RequestReport(ctx context.Context, node store.NodeID) error {
	n, err := d.nodes.node(ctx, node)
	if err != nil {
		return err
	}
	const principal = "dfs.datanode.kerberos.principal"
	own := d.site.security
	security := rpc.Security{
		Login: own.Login, Protection: own.Protection, AllowSimple: own.AllowSimple, PrincipalKey: principal,
		ServerPrincipal: d.site.conf[principal], ServerPattern: d.site.conf[principal+".pattern"],
	}
	if err := d.callNode(ctx, n.GetAddress(), security, "triggerBlockReport", &pb.ReportRequest{Incremental: new(false)}, new(pb.Empty)); err != nil {
		return fmt.Errorf("ask %s for a block report: %w", nodeName(n), err)
	}
	return nil
}

func (d replicas) callNode(ctx context.Context, node *pb.NodeAddress, security rpc.Security, method string, request, reply proto.Message) error {
	client := rpc.New(rpc.Options{
		Addresses: []string{d.datanodes.IPCAddress(node)},
		Protocol:  rpc.Protocol{Name: "org.apache.hadoop.hdfs.protocol.ClientDatanodeProtocol", Version: 1},
		User:      d.site.User, Security: security, Timeout: d.site.Timeout,
	})
	defer client.Close()
	return client.Call(ctx, method, request, reply)
}

// blockSecurity logs in with the block's token, which is all that a DataNode takes for this call.
func (d replicas) blockSecurity(encoded []byte) (rpc.Security, error) {
	var token pb.Token
	err := proto.Unmarshal(encoded, &token)
	if err != nil || len(token.GetIdentifier()) == 0 {
		return rpc.Security{}, err
	}
	s := rpc.Security{
		Token:      &auth.Token{Identifier: token.GetIdentifier(), Password: token.GetPassword(), Kind: token.GetKind()},
		Protection: d.site.security.Protection, AllowSimple: d.site.security.AllowSimple,
	}
	if s.Protection == nil { // Block tokens without Kerberos.
		s.Protection, s.AllowSimple = []auth.Protection{auth.Authentication, auth.Integrity, auth.Privacy}, true
	}
	return s, nil
}
