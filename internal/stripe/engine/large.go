package engine

import (
	"context"
	"errors"
	"slices"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// A read from the middle of a large unit to the member's end is often given up soon, as by a client
// that seeks. So it starts with short parts, each four times as long as the one before.
const (
	firstStep = 2 * parity.ChunkSize
	lastStep  = 32 * parity.ChunkSize
)

// large is a Stream's state within the large units that a payload may start with. One of each member
// would not fit in memory, so the helpers' pieces are summed up as they pass. Each piece is whole
// chunks, and is checked first.
type large struct {
	largeUnit, largeEnd int64
	step                int64 // The length of the last short part.
	sum                 *codes.Sum
	sumEnd              int64     // The sum and the helpers' routes serve up to here.
	room                []*[]byte // The memory under the sum.
	sumRoom             [][]byte
	ready               [][]byte // By member, what is computed and not yet handed out.
	readyEnd            int64
	damage              damage
	// passing, if set, sees each piece. A job that has no helper to spare reads each once, in order.
	passing func(member int, p []byte)
}

// nextLarge hands out a computed part in ordinary windows, since callers may copy one.
func (s *Stream) nextLarge() (Window, error) {
	if s.at >= s.readyEnd {
		part := s.nextPart()
		if part.Offset == 0 {
			s.damage = damage{}
		}
		ready, length, err := s.computeAroundRot(part)
		if err != nil {
			s.sumEnd, s.damage = 0, damage{} // The routes have gone past its start.
			return Window{}, err
		}
		s.ready, s.readyEnd = ready.Bytes, s.at+length
	}
	size := min(minWindow, s.readyEnd-s.at)
	w := Window{Offset: s.at, Bytes: make([][]byte, len(s.ready))}
	for i, p := range s.ready {
		n := min(int(size), len(p))
		w.Bytes[i], s.ready[i] = p[:n], p[n:]
	}
	s.at += size
	return w, nil
}

// compute returns a checked part of a large unit, without the helpers that have failed. One that fails
// now becomes one more erasure, and the part starts again, since the sum has some of its bytes.
func (s *Stream) compute(part codes.Part, failed codes.Set) (Window, error) {
	var causes []error
	for {
		if s.sum == nil || s.at >= s.sumEnd {
			if err := s.planLarge(part, failed); err != nil {
				return Window{}, errors.Join(append([]error{err}, causes...)...)
			}
		}
		culprits, err := s.addUp()
		if s.ctx.Err() != nil {
			return Window{}, context.Cause(s.ctx)
		}
		if err == nil {
			break
		}
		if culprits == 0 {
			return Window{}, err
		}
		failed, causes = failed|culprits, append(causes, err)
		s.suspects, s.sumEnd = s.suspects|culprits, 0
	}
	s.sum.Finish()
	w := Window{Offset: s.at, Bytes: make([][]byte, len(s.job.Members))}
	for i := range s.job.Want.All() {
		w.Bytes[i] = s.sum.Result(i)
	}
	return s.checked(w)
}

// nextPart is what to compute next of the present unit.
func (s *Stream) nextPart() codes.Part {
	offset := s.at % s.largeUnit
	length := min(s.largeUnit-offset, s.end-s.at)
	toTheEnd := slices.ContainsFunc(slices.Collect(s.job.Want.All()), func(i int) bool { return s.job.To >= s.job.Members[i].Length })
	if offset > 0 && toTheEnd && s.step < lastStep {
		s.step = max(firstStep, 4*s.step)
		length = min(length, s.step)
	}
	return codes.Part{Offset: int(offset), Length: int(length)}
}

// planLarge plans for a part of a unit, or for all the whole units ahead.
func (s *Stream) planLarge(part codes.Part, failed codes.Set) error {
	sum, _, err := planAround(s, failed, func(r codes.Request) (*codes.Sum, error) {
		r.Whole = false // Parts of a large unit can be checked.
		return codes.PlanLarge(s.job.Code, r, part)
	})
	if err != nil {
		return err
	}
	s.hangUp()
	s.sumRoom = s.takeRoom(sum.Room())
	s.sum, s.sumEnd = sum, s.at+int64(part.Length)
	if int64(part.Length) == s.largeUnit {
		s.sumEnd = min(s.largeEnd, s.end-s.end%s.largeUnit)
	}
	for i := range sum.Read.All() {
		h, parts := s.helpers[i], sum.Parts(i)
		h.route = nil
		for unit := s.at - int64(part.Offset); unit < s.sumEnd; unit += s.largeUnit {
			for _, p := range parts {
				for at := unit + int64(p.Offset); at < unit+int64(p.Offset+p.Length); at += parity.ChunkSize {
					if s.damage.mended[spot{i, at}] == nil {
						h.extendRoute(at, parity.ChunkSize)
					}
				}
			}
		}
	}
	return nil
}

// addUp feeds the sum with the helpers' pieces of the present unit. If some helpers fail, it stops,
// and returns them with their errors.
func (s *Stream) addUp() (failed codes.Set, err error) {
	s.sum.Begin(s.sumRoom)
	err = s.addMended()
	unitEnd := roundUp(s.at+1, s.largeUnit)
	pieces := make([]store.Range, len(s.helpers))
	for err == nil && s.ctx.Err() == nil {
		var busy codes.Set
		for i := range s.sum.Read.All() {
			pieces[i] = s.helpers[i].nextPiece(unitEnd)
			if pieces[i].Length > 0 {
				busy |= codes.SetOf(i)
			}
		}
		if busy == 0 {
			break
		}
		errs := s.atOnce(busy, func(h *helper) error {
			length, buffer := pieces[h.number].Length, s.buffer(h.number, minWindow)
			clear(buffer[length:roundUp(length, parity.ChunkSize)])
			return h.follow(s.ctx, buffer[:length])
		})
		for i := range busy.All() {
			if errs[i] != nil {
				failed |= codes.SetOf(i)
				s.damage.note(i, pieces[i], errs[i])
			} else if s.passing != nil {
				s.passing(i, s.buffers[i][:pieces[i].Length])
			}
		}
		err = errors.Join(errs...)
		if err == nil {
			err = s.addPieces(busy, pieces)
		}
	}
	return failed, err
}

// addPieces hands the sum what the helpers have just read. Their pieces mostly start at one offset,
// and such chunks are added together.
func (s *Stream) addPieces(helpers codes.Set, pieces []store.Range) error {
	chunks := make([][]byte, 0, helpers.Len())
	for at := int64(0); at < minWindow; at += parity.ChunkSize {
		for left := helpers; left != 0; {
			var alike codes.Set
			var offset int64
			chunks = chunks[:0]
			for i := range left.All() {
				if at >= pieces[i].Length {
					left &^= codes.SetOf(i)
				} else if alike == 0 || pieces[i].Offset == offset {
					alike, offset = alike|codes.SetOf(i), pieces[i].Offset
					chunks = append(chunks, s.buffers[i][at:][:parity.ChunkSize])
				}
			}
			if err := s.sum.Add(int((offset+at)%s.largeUnit), alike, chunks); err != nil {
				return err
			}
			left &^= alike
		}
	}
	return nil
}

// extendRoute adds a range, cut off at the member's end. Ranges that touch make one request, even across units.
func (h *helper) extendRoute(offset, length int64) {
	length = min(length, h.member.Length-offset)
	switch last := len(h.route) - 1; {
	case length <= 0:
	case last >= 0 && h.route[last].Offset+h.route[last].Length == offset:
		h.route[last].Length += length
	default:
		h.route = append(h.route, store.Range{Offset: offset, Length: length})
	}
}

// nextPiece is what to read next of the route. It is empty if nothing is left before the given offset.
func (h *helper) nextPiece(before int64) store.Range {
	if len(h.route) == 0 || h.route[0].Offset >= before {
		return store.Range{}
	}
	next := h.route[0]
	next.Length = min(next.Length, minWindow, before-next.Offset)
	return next
}

// follow fills p with the next bytes of the route, and checks them. It announces the later requests,
// so that the node need not wait for each.
func (h *helper) follow(ctx context.Context, p []byte) error {
	ctx = store.WithSeries(ctx, &h.series)
	next := &h.route[0]
	err := h.fromAnyReplica(func(node store.NodeID) error {
		h.series.Next = h.route[1:]
		if err := h.take(ctx, node, next.Offset, next.Offset+next.Length, p); err != nil {
			return err
		}
		return h.check(next.Offset, p)
	})
	next.Offset, next.Length = next.Offset+int64(len(p)), next.Length-int64(len(p))
	if next.Length == 0 {
		h.closeStream()
		h.route = h.route[1:]
	}
	return err
}
