package hdfs

import (
	"slices"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

func TestGroupMembers(t *testing.T) {
	policy := &pb.ErasureCodingPolicy{
		Id: new(uint32(64)), CellSize: new(uint32(10)),
		Schema: &pb.ErasureCodingSchema{Codec: new("rs"), DataUnits: new(uint32(3)), ParityUnits: new(uint32(1))},
	}
	located := &pb.LocatedBlock{Indices: []byte{3, 0, 200, 1}, InternalTokens: [][]byte{{'p'}, {'d'}}}
	for length, want := range map[int64][]int64{0: {0, 0, 0, 0}, 7: {7, 0, 0, 7}, 30: {10, 10, 10, 10}, 44: {20, 14, 10, 20}} {
		b := store.Block{ID: 32, Length: length, Replicas: []store.Replica{{Node: "a"}, {Node: "b"}, {Node: "c"}}}
		members := group(b, located, policy, true).Members
		var got []int64
		for _, m := range members {
			got = append(got, m.Length)
		}
		if p := members[3]; !slices.Equal(got, want) || p.ID != 35 || !p.On("a") || string(p.Token) != "p" || len(members[1].Replicas) > 0 {
			t.Errorf("a group of %d bytes has members %+v, want lengths %v", length, members, want)
		}
	}
	if g := group(store.Block{Length: 1}, located, &pb.ErasureCodingPolicy{Id: new(uint32(65))}, true); len(g.Members) > 0 {
		t.Errorf("a policy with no schema gives %+v", g)
	}
}
