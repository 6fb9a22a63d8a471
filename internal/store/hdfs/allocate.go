package hdfs

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/transfer"
)

var errOtherNodes = errors.New("the NameNode will not place the block as asked")

// allocate gets the file a block on exactly the targets. Favouring them is nearly always enough,
// but is only a hint. Excluding every other node binds the NameNode, at the cost of listing them.
func (w *fileWriter) allocate(targets []transfer.Target) (*pb.LocatedBlock, error) {
	located, err := w.addBlock(targets, nil)
	if !errors.Is(err, errOtherNodes) {
		return located, err
	}
	others, err := w.otherNodes(targets)
	if err != nil {
		return nil, err
	}
	err = poll(w.ctx, min(w.editor.site.Timeout, busyWait), func() (bool, error) {
		located, err = w.addBlock(targets, others)
		return !errors.Is(err, errOtherNodes), err
	})
	return located, err
}

// otherNodes lists the nodes that are not targets, and brings the targets' addresses up to date.
// It fails if waiting for the targets is of no use.
func (w *fileWriter) otherNodes(targets []transfer.Target) ([]*pb.Node, error) {
	if w.editor.site.directed {
		return w.editor.nodes.addresses.except(targets), nil
	}
	nodes, err := w.editor.namespace.Nodes(w.ctx)
	if err != nil {
		return nil, err
	}
	var others []*pb.Node
	racks, targetRacks := map[string]bool{}, map[string]bool{}
	for _, n := range nodes {
		if !n.Down {
			racks[n.Rack] = true
		}
		address := w.editor.nodes.addresses.find(n.ID)
		switch i := indexOf(targets, n.ID); {
		case i < 0:
			others = append(others, address)
		case n.Down || address.GetAdminState() != pb.AdminState_IN_SERVICE:
			return nil, fmt.Errorf("node %s is dead or out of service", n.Name)
		case n.Free[storageType(targets[i].Storage)] < w.limit:
			return nil, fmt.Errorf("node %s has no %v volume with room for %d bytes", n.Name, targets[i].Storage, w.limit)
		default:
			targets[i].Node, targetRacks[n.Rack] = address, true
		}
	}
	if len(targets) > 1 && len(targetRacks) == 1 && len(racks) > 1 {
		return nil, errors.New("the targets are all in one rack, and the NameNode wants a block's replicas in two")
	}
	return others, nil
}

func (w *fileWriter) addBlock(targets []transfer.Target, excluded []*pb.Node) (*pb.LocatedBlock, error) {
	request := &pb.AddBlockRequest{Path: &w.path, Client: &w.client, Inode: &w.inode, Excluded: excluded, Previous: w.previous}
	for _, t := range targets {
		request.Favored = append(request.Favored, transferAddress(t.Node))
	}
	var reply pb.AddBlockReply
	err := w.editor.namenode.call(w.ctx, "addBlock", request, &reply)
	switch {
	case err == nil && samePlaces(pipeline(reply.GetBlock()), targets):
		return reply.GetBlock(), nil
	case err == nil:
		err = w.abandon(reply.GetBlock().GetBlock())
	case strings.Contains(message(err), "could only be written to"): // After a path of our own.
		err = nil
	}
	if err != nil {
		return nil, err
	}
	return nil, fmt.Errorf("%w, on %s: a node may be stale or full, or the storage policy may want other media",
		errOtherNodes, strings.Join(request.Favored, " and "))
}

func (w *fileWriter) abandon(b *pb.Block) error {
	return w.editor.namenode.do(w.ctx, "abandonBlock", &pb.AbandonBlockRequest{Block: b, Path: &w.path, Client: &w.client, Inode: &w.inode})
}

func pipeline(located *pb.LocatedBlock) []transfer.Target {
	targets := make([]transfer.Target, len(located.GetNodes()))
	for i, node := range located.GetNodes() {
		targets[i] = transfer.Target{Node: node, Storage: pb.StorageType_DISK}
		if i < len(located.GetStorageTypes()) && i < len(located.GetStorageIds()) {
			targets[i].Storage, targets[i].StorageID = located.GetStorageTypes()[i], located.GetStorageIds()[i]
		}
	}
	return targets
}

func samePlaces(got, want []transfer.Target) bool {
	return len(got) == len(want) && !slices.ContainsFunc(want, func(t transfer.Target) bool {
		i := indexOf(got, nodeID(t.Node))
		return i < 0 || got[i].Storage != t.Storage
	})
}
