package webhdfs

import (
	"slices"
	"strconv"

	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/auth"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

// locate returns the blocks of the range that is asked for. The NameNode's own call for that would
// set the access time. The one that does not also skips the check that the user may read the file,
// so the user opens it too.
func (x *exchange) locate(tokens bool) (*pb.LocatedBlocks, error) {
	want, err := x.span()
	if err != nil {
		return nil, err
	}
	f, err := x.openAsUser()
	if err != nil {
		return nil, err
	}
	f.Close()
	var reply pb.FileReply
	if err := x.user.Call(x.ctx, "getLocatedFileInfo", &pb.LocatedFileRequest{Path: &x.path, NeedTokens: &tokens}, &reply); err != nil {
		return nil, err
	}
	located := reply.GetStatus().GetLocations()
	if located == nil || reply.Status.GetInode() != f.Info().Inode {
		return nil, changed.errorf("%s was replaced while it was being opened; ask again", x.path)
	}
	if err := x.confirm(f.Info()); err != nil {
		return nil, err
	}
	var offset int64
	if want.offset != nil {
		offset = *want.offset
	}
	located.Blocks = slices.DeleteFunc(located.Blocks, func(b *pb.LocatedBlock) bool {
		ahead := int64(b.GetOffset()) - offset
		return ahead+int64(b.Block.GetLength()) <= 0 || want.length != nil && ahead > 0 && ahead >= *want.length
	})
	return located, nil
}

func transferAddress(n *pb.Node) string {
	return n.Address.GetIp() + ":" + strconv.Itoa(int(n.Address.GetTransferPort()))
}

func hostName(n *pb.Node) string { return n.Address.GetHost() }

func cachedOn(b *pb.LocatedBlock) (nodes []*pb.Node) {
	for i, n := range b.Nodes {
		if i < len(b.Cached) && b.Cached[i] {
			nodes = append(nodes, n)
		}
	}
	return nodes
}

func (x *exchange) blockLocations() (any, error) {
	located, err := x.locate(false)
	return object{"BlockLocations": object{"BlockLocation": each(located.GetBlocks(), func(b *pb.LocatedBlock) object {
		return object{
			"offset": b.GetOffset(), "length": b.Block.GetLength(), "corrupt": b.GetCorrupt(), "storageTypes": typeNames(b.StorageTypes),
			"hosts": each(b.Nodes, hostName), "cachedHosts": each(cachedOn(b), hostName), "names": each(b.Nodes, transferAddress),
			"topologyPaths": each(b.Nodes, func(n *pb.Node) string { return n.GetRack() + "/" + transferAddress(n) }),
		}
	})}}, err
}

// locatedBlocks is what Hadoop's clients before 3.4 ask for in place of blockLocations.
func (x *exchange) locatedBlocks() (any, error) {
	located, err := x.locate(true)
	return object{"LocatedBlocks": object{
		"fileLength": located.GetLength(), "isUnderConstruction": located.GetUnderConstruction(), "isLastBlockComplete": located.GetLastComplete(),
		"locatedBlocks": each(located.GetBlocks(), blockOf), "lastLocatedBlock": blockOf(located.GetLast()),
	}}, err
}

func blockOf(b *pb.LocatedBlock) object {
	if b == nil {
		return nil
	}
	var token pb.Delegation
	_ = proto.Unmarshal(b.Token, &token) // One that is garbled is passed on empty, and admits nobody.
	return object{
		"block": object{
			"blockPoolId": b.Block.GetPool(), "blockId": int64(b.Block.GetId()), "numBytes": b.Block.GetLength(), "generationStamp": b.Block.GetStamp(),
		},
		"blockToken": object{"urlString": auth.TokenFromWire(&token).Encode()}, "isCorrupt": b.GetCorrupt(), "startOffset": b.GetOffset(),
		"storageTypes": typeNames(b.StorageTypes), "locations": each(b.Nodes, nodeOf), "cachedLocations": each(cachedOn(b), nodeOf),
	}
}

func nodeOf(n *pb.Node) object {
	state := n.GetAdminState().String()
	switch n.GetAdminState() {
	case pb.AdminState_IN_SERVICE:
		state = "NORMAL"
	case pb.AdminState_DECOMMISSIONING:
		state = "DECOMMISSION_INPROGRESS"
	}
	a := n.Address
	o := object{
		"ipAddr": a.GetIp(), "name": transferAddress(n), "hostName": a.GetHost(), "storageID": a.GetUuid(), "xferPort": a.GetTransferPort(),
		"infoPort": a.GetInfoPort(), "infoSecurePort": a.GetSecureInfoPort(), "ipcPort": a.GetIpcPort(),
		"capacity": n.GetCapacity(), "dfsUsed": n.GetUsed(), "remaining": n.GetRemaining(), "blockPoolUsed": n.GetPoolUsed(),
		"cacheCapacity": n.GetCacheCapacity(), "cacheUsed": n.GetCacheUsed(), "xceiverCount": n.GetConnections(),
		"networkLocation": n.GetRack(), "adminState": state,
		"lastUpdate": n.GetLastHeartbeatMs(), "lastUpdateMonotonic": int64(n.GetLastHeartbeatMonotonic()),
		"lastBlockReportTime": n.GetLastReportMs(), "lastBlockReportMonotonic": int64(n.GetLastReportMonotonic()),
	}
	if n.UpgradeDomain != nil {
		o["upgradeDomain"] = n.GetUpgradeDomain()
	}
	return o
}
