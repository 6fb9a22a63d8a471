package codes

import (
	"encoding/binary"
	"sync"
)

// Margin returns how many more replicas a stripe is sure to survive losing, or -1 if some of
// its data is beyond recovery already. replicas holds each member's number of live replicas: 0,
// or no entry, means that it is lost. Members in zero are never lost, whatever their entry.
func Margin(c Code, zero Set, replicas []int) int {
	if layered, ok := c.(*clay); ok {
		c = layered.mds
	}
	s := marginSearch{code: c}
	matrix, _ := c.(*matrixCode)
	if matrix != nil {
		s.shape, s.tolerance = matrix.shape, matrix.tolerance
	} else {
		s.shape = c.Shape()
	}
	s.zero = zero & s.shape.DataSet()
	var lost Set
	for m := range (Span(0, s.shape.Members()) &^ s.zero).All() {
		if m >= len(replicas) || replicas[m] <= 0 {
			lost |= 1 << m
			continue
		}
		s.replicas[m] = replicas[m]
		s.fatal += replicas[m]
		s.insert(m)
	}
	switch {
	case s.losesData(lost):
		return -1
	case s.zero == s.shape.DataSet(): // There is no data to lose.
		return s.fatal
	case matrix == nil:
		s.extend(lost, 0, 0)
	case matrix.isMDS():
		s.fatal = s.floor(lost, 0)
	default:
		matrix.margins.search(matrix, &s, lost)
	}
	return s.fatal - 1
}

// A marginSearch finds the fewest replicas whose loss would lose data, by branch and bound.
type marginSearch struct {
	code      Code
	shape     Shape
	tolerance int
	zero      Set
	replicas  [MaxMembers]int
	order     [MaxMembers]uint8 // The live members, those with the fewest replicas first.
	live      int
	fatal     int // The fewest found so far.
}

func (s *marginSearch) insert(member int) {
	i := s.live
	for ; i > 0 && s.replicas[s.order[i-1]] > s.replicas[member]; i-- {
		s.order[i] = s.order[i-1]
	}
	s.order[i] = uint8(member)
	s.live++
}

func (s *marginSearch) losesData(lost Set) bool {
	return lost&^s.code.Recoverable(lost, s.zero)&s.shape.DataSet() != 0
}

// floor is the fewest replicas, of the members from order[next] on, that could be fatal on top of lost.
func (s *marginSearch) floor(lost Set, next int) int {
	end := next + max(1, s.tolerance+1-lost.Len())
	if end > s.live {
		return s.fatal
	}
	sum := 0
	for _, m := range s.order[next:end] {
		sum += s.replicas[m]
	}
	return sum
}

// extend tries adding members from order[next] on to a survivable loss that took spent replicas.
func (s *marginSearch) extend(lost Set, next, spent int) {
	for ; next < s.live && spent+s.floor(lost, next) < s.fatal; next++ {
		m := s.order[next]
		if more := lost | 1<<m; s.losesData(more) {
			s.fatal = spent + s.replicas[m]
		} else {
			s.extend(more, next+1, spent+s.replicas[m])
		}
	}
}

// boundByColumns starts the search from losses that are sure to be fatal, and often the least:
// a data member together with all the parity that depends on it.
func (s *marginSearch) boundByColumns(c *matrixCode) {
	for d := range (s.shape.DataSet() &^ s.zero).All() {
		sum := s.replicas[d]
		for i, row := range c.parity {
			if row[d] != 0 {
				sum += s.replicas[s.shape.Data+i]
			}
		}
		s.fatal = min(s.fatal, sum)
	}
}

// A marginMemo remembers searches: the stripes of a cluster are in few distinct states.
type marginMemo struct {
	mu    sync.RWMutex
	fatal map[string]int
}

const maxRememberedMargins = 1 << 16

// search sets s.fatal, from memory if it can.
func (memo *marginMemo) search(c *matrixCode, s *marginSearch, lost Set) {
	key := binary.AppendUvarint(make([]byte, 0, 2*MaxMembers), uint64(s.zero))
	for _, n := range s.replicas[:s.shape.Members()] {
		key = binary.AppendUvarint(key, uint64(n))
	}
	memo.mu.RLock()
	fatal, ok := memo.fatal[string(key)]
	memo.mu.RUnlock()
	if ok {
		s.fatal = fatal
		return
	}
	s.boundByColumns(c)
	s.extend(lost, 0, 0)

	memo.mu.Lock()
	defer memo.mu.Unlock()
	if memo.fatal == nil || len(memo.fatal) >= maxRememberedMargins {
		memo.fatal = make(map[string]int)
	}
	memo.fatal[string(key)] = s.fatal
}
