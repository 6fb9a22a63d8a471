package datanode

import (
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// maxChanges is the most that are told one by one. The NameNode logs a line for each block that it
// is told of in that way, and few for a storage's full report.
const maxChanges = 500

// The statuses in a report of changes.
const (
	statusReceived = 2
	statusDeleted  = 3
)

// changes are what a NameNode has yet to be told of one storage.
type changes struct {
	blocks map[uint64]store.Offer
	all    bool
}

func (c *changes) add(b store.Offer) {
	if c.all || len(c.blocks) == maxChanges {
		*c = changes{all: true}
		return
	}
	if c.blocks == nil {
		c.blocks = map[uint64]store.Offer{}
	}
	c.blocks[b.ID] = b
}

// report tells the NameNode what has changed. After a failure the caller has it tell all.
func (s *session) report(ctx context.Context) error {
	due := !time.Now().Before(s.nextReport)
	request := &pb.ChangeReport{Registration: s.registration, Pool: &s.pool}
	for i := range storages {
		all, changed, whole := s.takeUntold(i, due)
		if len(changed) > 0 {
			kind := s.node.self.storage(i)
			request.Storages = append(request.Storages, &pb.StorageChanges{Id: kind.Id, Kind: kind, Blocks: changed})
		}
		if !whole {
			continue
		}
		if err := s.reportAll(ctx, i, all); err != nil {
			return err
		}
	}
	if due {
		s.nextReport = time.Now().Add(reportInterval)
	}
	if len(request.Storages) == 0 {
		return nil
	}
	return s.call(ctx, "blockReceivedAndDeleted", request, new(pb.Empty))
}

// takeUntold returns either all of a storage's offers, or the changes to them.
func (s *session) takeUntold(storage int, due bool) (all []store.Offer, changed []*pb.BlockChange, whole bool) {
	s.node.mu.Lock()
	defer s.node.mu.Unlock()
	untold, offers := s.untold[storage], s.node.offers[storage]
	s.untold[storage] = changes{}
	if due || untold.all {
		return slices.Collect(maps.Values(offers)), nil, true
	}
	for id, b := range untold.blocks {
		status := uint32(statusDeleted)
		if _, offered := offers[id]; offered {
			status = statusReceived
		}
		changed = append(changed, &pb.BlockChange{Block: &pb.PoolBlock{Id: &b.ID, Stamp: &b.Stamp, Length: new(uint64(b.Length))}, Status: &status})
	}
	return nil, changed, false
}

func (s *session) reportAll(ctx context.Context, storage int, offers []store.Offer) error {
	const finalized = 0
	var list []byte
	for _, b := range offers {
		list = binary.AppendVarint(list, int64(b.ID))
		list = binary.AppendUvarint(list, uint64(b.Length))
		list = append(binary.AppendUvarint(list, b.Stamp), finalized)
	}
	request := &pb.FullReport{Registration: s.registration, Pool: &s.pool, Storages: []*pb.StorageBlocks{{
		Kind: s.node.self.storage(storage), Count: new(uint64(len(offers))), Buffers: [][]byte{list},
	}}}
	var reply pb.FullReportReply
	if err := s.call(ctx, "blockReport", request, &reply); err != nil {
		return err
	}
	if reply.GetCommand().GetType() == commandRegister {
		s.registration = nil
		return errors.New("it has forgotten the registration")
	}
	return nil
}
