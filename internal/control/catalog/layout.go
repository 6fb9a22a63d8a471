package catalog

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// A NodeKey stands for a node's UUID, since a layout has one for each replica.
type NodeKey uint64

// KeyOf returns a node's.
func KeyOf(node store.NodeID) NodeKey { return NodeKey(xxh3.HashString(string(node))) }

// A Layout says where the members of one source's stripes are. With it, a stand-in knows what to offer
// for a silent node without a call to the NameNode.
type Layout []Stripe

// A Stripe is one of a Layout's.
type Stripe struct {
	Code    string // A codes.Spec, in JSON.
	Zero    codes.Set
	Members []Member
}

// A Member is one of a Stripe's. Only data that can be decoded as it is now has an Offer and a Holder.
type Member struct {
	store.Offer
	Holder uint64    // The inode of its file, which may be only in a snapshot.
	Nodes  []NodeKey // Those that are listed with a good replica, in order.
}

// LayoutOf takes the stripes as a survey found them.
func LayoutOf(stripes []*survey.Stripe) Layout {
	layout := make(Layout, len(stripes))
	for at, s := range stripes {
		spec, _ := json.Marshal(s.Code().Spec()) // It has only names and numbers.
		layout[at] = Stripe{Code: string(spec), Zero: s.Zero, Members: make([]Member, len(s.Members))}
		for i, m := range s.Members {
			if m.Holder == nil {
				continue
			}
			to := &layout[at].Members[i]
			for _, r := range m.Block.Replicas {
				if !m.Block.Corrupt {
					to.Nodes = append(to.Nodes, KeyOf(r.Node))
				}
			}
			slices.Sort(to.Nodes)
			if i < len(s.Data()) && m.Match == survey.Intact && !m.Block.Open && m.Length > 0 {
				to.Offer, to.Holder = store.Offer{ID: m.ID, Stamp: m.Stamp, Length: m.Length}, m.Holder.Inode
			}
		}
	}
	return layout
}

// Marshal gives the stored form, which is never nil. It is binary because a stand-in must read a
// hundred thousand in a second.
func (l Layout) Marshal() []byte {
	b, code, last := []byte{}, "", Member{}
	for _, s := range l {
		if s.Code == code {
			b = append(b, 0)
		} else {
			b, code = append(binary.AppendUvarint(b, uint64(len(s.Code))), s.Code...), s.Code
		}
		b = binary.AppendUvarint(binary.AppendUvarint(b, uint64(s.Zero)), uint64(len(s.Members)))
		for _, m := range s.Members {
			head := uint64(2 * len(m.Nodes))
			if m.Length > 0 {
				head++
			}
			b = binary.AppendUvarint(b, head)
			for _, node := range m.Nodes {
				b = binary.BigEndian.AppendUint64(b, uint64(node))
			}
			if m.Length <= 0 {
				continue
			}
			for _, step := range []int64{int64(m.ID - last.ID), int64(m.Stamp - last.Stamp), m.Length - last.Length, int64(m.Holder - last.Holder)} {
				b = binary.AppendVarint(b, step)
			}
			last = m
		}
	}
	return b
}

var errLayout = errors.New("the catalog has a damaged layout; delete state_dir to have it rebuilt")

// ParseLayout is the reverse of Marshal.
func ParseLayout(b []byte) (l Layout, _ error) {
	in, code, last := fields{rest: b}, "", Member{}
	nodes := make([]NodeKey, 0, len(b)/8)
	for len(in.rest) > 0 {
		if text := in.take(in.count()); len(text) > 0 {
			code = string(text)
		}
		zero, members := codes.Set(in.count()), in.count()
		if code == "" || members > codes.MaxMembers {
			return nil, errLayout
		}
		s := Stripe{Code: code, Zero: zero, Members: make([]Member, members)}
		for i := range s.Members {
			head, first := in.count(), len(nodes)
			for key := range slices.Chunk(in.take(min(head/2, uint64(len(b)))*8), 8) {
				nodes = append(nodes, NodeKey(binary.BigEndian.Uint64(key)))
			}
			if head%2 == 1 {
				last.Offer = store.Offer{ID: last.ID + uint64(in.step()), Stamp: last.Stamp + uint64(in.step()), Length: last.Length + in.step()}
				last.Holder += uint64(in.step())
				s.Members[i], in.bad = last, in.bad || last.Length <= 0
			}
			if first < len(nodes) {
				s.Members[i].Nodes = slices.Clip(nodes[first:])
			}
		}
		if in.bad {
			return nil, errLayout
		}
		l = append(l, s)
	}
	return l, nil
}

// fields yields zeros once it has run short.
type fields struct {
	rest []byte
	bad  bool
}

func (f *fields) take(n uint64) []byte {
	f.bad = f.bad || n > uint64(len(f.rest))
	if f.bad {
		return nil
	}
	taken := f.rest[:n]
	f.rest = f.rest[n:]
	return taken
}

func (f *fields) count() uint64 {
	value, size := binary.Uvarint(f.rest)
	f.bad = f.bad || size <= 0
	if f.take(uint64(size)) == nil {
		return 0
	}
	return value
}

// step undoes the zigzag of binary.AppendVarint.
func (f *fields) step() int64 {
	folded := f.count()
	return int64(folded>>1) ^ -int64(folded&1)
}

// Layout returns the stored form of a source's, which is empty if it has none.
func (v View) Layout(inode uint64) ([]byte, error) { return v.Rows.Get(inodeKey(layoutKeys, inode)) }
