package store

import (
	"context"
	"io"
	"strings"
)

// StandInPrefix begins the id of every stand-in: a RaidNode that is registered as a read-only
// DataNode. Back ends keep those out of Nodes and out of a Block's Replicas, so that nothing
// takes one for a node or a copy.
const StandInPrefix = "hdfsraid-stand-in-"

// IsStandIn reports whether the id has StandInPrefix.
func (id NodeID) IsStandIn() bool { return strings.HasPrefix(string(id), StandInPrefix) }

// A StandIn is one as the NameNode last saw it.
type StandIn struct {
	ID     NodeID
	Name   string // host:port, for people.
	Rack   string
	Silent bool // It has missed several heartbeats. Its offers stand until it is declared dead.
	Blocks int  // On offer.
}

// An Offer is a block that a stand-in can decode.
type Offer struct {
	ID, Stamp uint64
	Length    int64
}

// Offers is where a stand-in lists its blocks, for the NameNodes to hand to readers.
type Offers interface {
	// Change returns at once, and the NameNodes learn of it when they can.
	Change(offer []Offer, withdraw []uint64)
}

// A Supplier stands behind a stand-in's offers. Only Open may block.
type Supplier interface {
	// Open gives ErrNoReplica for a block that is not on offer, and was not lately.
	Open(ctx context.Context, id uint64) (Supply, error)
	// Copy passes on the NameNode's wish for more replicas of a block.
	Copy(b Offer, to []Replica)
	// Rejected tells that the NameNode does not know the block as it was offered.
	Rejected(id uint64)
	// Recovering tells that the NameNode has left the recovery of a block to the stand-in.
	Recovering(id uint64)
}

// A Supply is one block, for one request. The caller must end with Rest.
type Supply interface {
	Block() Offer
	Checksums() Checksums
	// Range gives no byte before checking it. It may be called once.
	Range(offset, length int64) io.Reader
	// Rest gives back the memory and the connections of a range. Its next Read takes them again.
	Rest()
}
