package hdfs

import (
	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// maxGroupMembers is what the low four bits of a block id can number.
const maxGroupMembers = 16

type schema struct {
	codec        string
	data, parity int
	cell         int64
}

func schemaOf(p *pb.ErasureCodingPolicy) schema {
	const cell = 1 << 20
	switch p.GetId() {
	case 1:
		return schema{"rs", 6, 3, cell}
	case 2:
		return schema{"rs", 3, 2, cell}
	case 3:
		return schema{"rs-legacy", 6, 3, cell}
	case 4:
		return schema{"xor", 2, 1, cell}
	case 5:
		return schema{"rs", 10, 4, cell}
	}
	s := p.GetSchema()
	return schema{s.GetCodec(), int(s.GetDataUnits()), int(s.GetParityUnits()), int64(p.GetCellSize())}
}

// group splits a block group into its internal blocks. Under a policy that makes no sense, it has none.
func group(b store.Block, located *pb.LocatedBlock, policy *pb.ErasureCodingPolicy, tokens bool) *store.Group {
	s := schemaOf(policy)
	g := &store.Group{Codec: s.codec, Data: s.data, Cell: s.cell}
	if s.data < 1 || s.parity < 1 || s.data+s.parity > maxGroupMembers || s.cell < 1 {
		return g
	}
	row := s.cell * int64(s.data)
	for i := range s.data + s.parity {
		inLastRow := b.Length % row // Parity is as long as the first data member.
		if i < s.data {
			inLastRow -= int64(i) * s.cell
		}
		g.Members = append(g.Members, store.Block{
			Pool: b.Pool, ID: b.ID + uint64(i), Stamp: b.Stamp, Corrupt: b.Corrupt,
			Length: b.Length/row*s.cell + min(max(inLastRow, 0), s.cell),
		})
	}
	for n, index := range located.GetIndices() {
		if n >= len(b.Replicas) || int(index) >= len(g.Members) {
			continue
		}
		m := &g.Members[index]
		m.Replicas = append(m.Replicas, b.Replicas[n])
		if tokens && n < len(located.GetInternalTokens()) {
			m.Token = located.GetInternalTokens()[n]
		}
	}
	return g
}
