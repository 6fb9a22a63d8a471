package placement

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A Member is one block of a stripe.
type Member struct {
	Size     int64
	Replicas []store.Replica // Where the NameNode lists it, on nodes that are down too.
	// Media has an entry for each replica wanted in the end. Empty means the code's own
	// replication, on disk.
	Media []store.StorageType
}

// A Stripe is what the planner needs to know of one.
type Stripe struct {
	Code         codes.Code
	Members      []Member  // One for each member of the code, those in Zero too.
	Zero         codes.Set // The members that a short stripe lacks.
	TolerateNode bool      // The loss of a rack or an upgrade domain need not be survived.
	Seed         uint64    // Spreads the choices of different stripes over the cluster.
	// AcceptWeaker admits a code and replication that no layout lets survive every two nodes.
	// The rest of the rule still holds, and all of it does for any stripe that can meet it.
	AcceptWeaker bool
	// WaiveDomains is TolerateNode for upgrade domains alone. See Mend.
	WaiveDomains bool
	// Pinned means that the surplus may be dropped at any moment, days from now too. Free space
	// then foretells nothing, and every replica is a candidate.
	Pinned bool
	// Policy tells which storage types the NameNode finds surplus. It knows of no fallbacks there,
	// so that may differ from what Media says. If Policy is empty, Media stands in for it.
	Policy store.StoragePolicy
}

// A Move takes one replica of a member to another node.
type Move struct {
	Member int
	store.Move
}

// A view is a stripe resolved against a cluster, for the length of one call.
type view struct {
	*Cluster
	Stripe
	shape   codes.Shape
	exists  codes.Set
	lost    codes.Set // Those that exist but have no replica that can be read.
	members []member
	onDisk  []store.StorageType  // The media of members that name none.
	decoded map[codes.Set]bool   // Nil if the code is quicker to ask again.
	writes  map[store.NodeID]int // A Workload's, which break ties before the seed does. May be nil.
	decoder int                  // Given writes, the rack in which repairs are decoded, or -1.
}

type member struct {
	size     int64
	media    []store.StorageType
	readable []spot // Those on nodes in service come first.
	// counted is the part of readable that counts. The NameNode goes on listing a replica on a
	// leaving node after it has been copied, so those count only while there are too few others.
	counted []spot
	barred  []int // Nodes that cannot take it, besides those that have it.
}

func (m *member) refuses(node int) bool {
	return onNode(m.readable, node) || slices.Contains(m.barred, node)
}

func (c *Cluster) view(s Stripe) (*view, error) {
	if s.Code == nil {
		return nil, errors.New("the stripe has no code")
	}
	v := &view{Cluster: c, Stripe: s, shape: s.Code.Shape()}
	v.forget()
	if len(s.Members) != v.shape.Members() {
		return nil, fmt.Errorf("the stripe has %d members, but its code has %d; list those that a short stripe lacks too",
			len(s.Members), v.shape.Members())
	}
	v.exists = codes.Span(0, len(s.Members)) &^ s.Zero
	v.members = make([]member, len(s.Members))
	replicas := 0
	for _, m := range s.Members {
		replicas += len(m.Replicas)
	}
	memory := make([]spot, replicas)
	for i := range v.exists.All() {
		n := len(s.Members[i].Replicas)
		v.members[i], memory = v.resolve(s.Members[i], memory[:0:n]), memory[n:]
		if len(v.members[i].counted) == 0 {
			v.lost |= codes.SetOf(i)
		}
	}
	return v, nil
}

// resolve lists the replicas in memory, if they fit.
func (v *view) resolve(in Member, memory []spot) member {
	m := member{size: in.Size, media: in.Media, readable: memory}
	if len(m.media) == 0 {
		if v.onDisk == nil {
			v.onDisk = slices.Repeat([]store.StorageType{store.Disk}, max(v.shape.Replication, 1))
		}
		m.media = v.onDisk
	}
	var leaving []spot
	for _, r := range in.Replicas {
		n, ok := v.index[r.Node]
		if !ok || onNode(m.readable, n) || onNode(leaving, n) {
			continue
		}
		if s := (spot{n, cmp.Or(r.Storage, store.Disk)}); v.nodes[n].leaving {
			leaving = append(leaving, s)
		} else {
			m.readable = append(m.readable, s)
		}
	}
	most := max(len(m.readable), len(m.media))
	m.readable = append(m.readable, leaving...)
	m.counted = m.readable[:min(most, len(m.readable))]
	return m
}

// forget drops the answers of survives. Our codes of up to 32 members remember their own.
func (v *view) forget() {
	if v.shape.Members() > 32 {
		v.decoded = map[codes.Set]bool{}
	}
}

// survives reports whether the stripe still decodes without these members.
func (v *view) survives(lost codes.Set) bool {
	if lost == 0 || v.decoded == nil {
		return lost == 0 || v.Code.Recoverable(lost, v.Zero) == lost
	}
	ok, known := v.decoded[lost]
	if !known {
		ok = v.Code.Recoverable(lost, v.Zero) == lost
		v.decoded[lost] = ok
	}
	return ok
}

// mustSurvive reports whether the loss of any one of the division's failure domains has to be survived.
func (v *view) mustSurvive(d *division) bool {
	return d.several && !v.TolerateNode && (d != v.domains || !v.WaiveDomains)
}

// mustSurvivePairs reports whether the loss of any two nodes has to be survived.
func (v *view) mustSurvivePairs() bool { return !v.AcceptWeaker || v.fatalPair(v.exists) == 0 }

// single returns the members that end with one replica.
func (v *view) single() codes.Set {
	var single codes.Set
	for i := range v.exists.All() {
		if len(v.members[i].media) == 1 {
			single |= codes.SetOf(i)
		}
	}
	return single
}

// units splits members that end with one replica into the sets that each take one node.
func (v *view) units(among codes.Set) []codes.Set {
	rest := among & v.single()
	units := make([]codes.Set, 0, rest.Len())
	for _, group := range v.shape.Groups {
		if group&rest != 0 {
			units = append(units, group&rest)
			rest &^= group
		}
	}
	for i := range rest.All() {
		units = append(units, codes.SetOf(i))
	}
	return units
}

// group returns the member and those that belong on its node.
func (v *view) group(member int) codes.Set {
	for _, group := range v.shape.Groups {
		if group.Has(member) {
			return group
		}
	}
	return codes.SetOf(member)
}

// A layout has the replicas of each member.
type layout [][]spot

func (v *view) current() layout {
	l := make(layout, len(v.members))
	for i, m := range v.members {
		l[i] = m.counted
	}
	return l
}

// within returns the members that have replicas, all of them on nodes that fail.
func (l layout) within(fails func(node int) bool) codes.Set {
	var lost codes.Set
	for i, spots := range l {
		if len(spots) > 0 && !slices.ContainsFunc(spots, func(s spot) bool { return !fails(s.node) }) {
			lost |= 1 << i
		}
	}
	return lost
}

// onlyOn returns the members that have no replica but on the two nodes, which may be the same.
func (l layout) onlyOn(a, b int) codes.Set {
	return l.within(func(n int) bool { return n == a || n == b })
}

// on returns the members that have a replica on the node.
func (l layout) on(node int) codes.Set {
	var members codes.Set
	for i, spots := range l {
		if onNode(spots, node) {
			members |= 1 << i
		}
	}
	return members
}

// onEach returns what on does, for each of the layout's nodes.
func (l layout) onEach(nodes []int) []codes.Set {
	on := make([]codes.Set, len(nodes))
	for i, spots := range l {
		for _, s := range spots {
			at, _ := slices.BinarySearch(nodes, s.node)
			on[at] |= 1 << i
		}
	}
	return on
}

// having returns the members with so many replicas.
func (l layout) having(replicas int) codes.Set {
	var members codes.Set
	for i, spots := range l {
		if len(spots) == replicas {
			members |= 1 << i
		}
	}
	return members
}

// nodes lists the nodes in use, in rising order.
func (l layout) nodes() []int {
	nodes := make([]int, 0, 3*len(l))
	for _, spots := range l {
		for _, s := range spots {
			nodes = append(nodes, s.node)
		}
	}
	slices.Sort(nodes)
	return slices.Compact(nodes)
}

// onlyBeside returns the members that have no replica outside the node's failure domain.
func (l layout) onlyBeside(d *division, node int) codes.Set {
	return l.within(func(n int) bool { return d.of[n] == d.of[node] })
}

// canTake reports whether there is room for a new replica of the member, beside the other new
// replicas that the layout puts on that node.
func (v *view) canTake(l layout, member int, to spot) bool {
	size := v.members[member].size
	if !v.hasRoom(to, size) || v.members[member].refuses(to.node) {
		return false
	}
	for i, spots := range l {
		if i != member && slices.Contains(spots, to) && !slices.Contains(v.members[i].counted, to) {
			size += v.members[i].size
		}
	}
	return v.hasRoom(to, size)
}
