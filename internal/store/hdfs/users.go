package hdfs

import (
	"context"
	"fmt"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

// Call runs any method of the NameNode's ClientProtocol, for a gateway that passes its answers on.
func (c *Cluster) Call(ctx context.Context, method string, request, reply proto.Message) error {
	return c.namenode.call(ctx, method, request, reply)
}

// ParseAttr splits a name such as user.x, for use with Call.
func ParseAttr(name string) (*pb.Attr, error) { return parseAttr(name) }

// SpellOut completes a built-in erasure coding policy, of which the NameNode sends only the id.
func SpellOut(p *pb.ErasureCodingPolicy) *pb.ErasureCodingPolicy {
	if p.GetSchema() != nil {
		return p
	}
	s := schemaOf(p)
	return &pb.ErasureCodingPolicy{
		Id: p.Id, State: p.State, CellSize: new(uint32(s.cell)),
		Name:   new(fmt.Sprintf("%s-%d-%d-%dk", strings.ToUpper(s.codec), s.data, s.parity, s.cell>>10)),
		Schema: &pb.ErasureCodingSchema{Codec: &s.codec, DataUnits: new(uint32(s.data)), ParityUnits: new(uint32(s.parity))},
	}
}
