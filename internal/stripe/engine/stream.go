// Package engine streams a stripe through its code, a window at a time. Encoding, repair and
// degraded reads all run on it, so all get the same checks and the same ways around failures.
package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// minWindow keeps a whole stripe's window in the processor's cache.
const minWindow = 256 << 10

// ErrMismatch means that bytes are not those that the manifest describes.
var ErrMismatch = errors.New("the bytes do not match the manifest")

// A Reader is all that the engine needs of a cluster.
type Reader interface {
	ReadReplica(ctx context.Context, b store.Block, node store.NodeID, offset, length int64) (io.ReadCloser, error)
}

// A Member is a block of the stripe. One with no replicas is lost.
type Member struct {
	Block  store.Block // Replicas are tried in order.
	Length int64       // How much of the block is coded. The rest of the payload is zeros.
	// Digest is nil only while encoding, when HDFS's own checksums are all that there is.
	Digest *parity.Digest
}

// A Job asks for a range of some members.
type Job struct {
	Code    codes.Code
	Members []Member
	Zero    codes.Set
	Want    codes.Set
	Cost    []int // As in codes.Request.
	// From and To are widened to whole chunks and ordinary units, since less cannot be checked.
	From, To int64
}

// Helpers returns the members that the job reads if none of them fails.
func (j Job) Helpers() codes.Set {
	var lost codes.Set
	for i, m := range j.Members {
		if !j.Zero.Has(i) && (len(m.Block.Replicas) == 0 || m.Block.Corrupt) {
			lost |= codes.SetOf(i)
		}
	}
	plan, _ := j.Code.Plan(j.request(lost)) // With no plan, there are no helpers to tell of.
	return plan.Read
}

func (j Job) request(lost codes.Set) codes.Request {
	r := codes.Request{Want: j.Want, Lost: lost, Zero: j.Zero, Cost: j.Cost}
	for i := range j.Want.All() {
		// Parts of helpers cannot be checked, so what comes of them must be.
		r.Whole = r.Whole || j.Members[i].Digest == nil
	}
	return r
}

// A Window is the same range of several members. It is valid until the next call to Next.
type Window struct {
	Offset int64
	// Bytes has those wanted and those read in full, by member, each cut off at the member's end.
	// In a large unit it has only those wanted.
	Bytes [][]byte
}

// A Stream computes a Job. One goroutine at a time may use it.
type Stream struct {
	ctx      context.Context
	job      Job
	at, end  int64
	window   int64
	unit     int
	grain    int64 // The least that can be both decoded and checked.
	helpers  []*helper
	buffers  [][]byte
	lost     codes.Set // Cannot be read at all.
	suspects codes.Set // Have failed, and are read again only if nothing else will do.
	doubted  codes.Set // Gave parts of this window that decoded wrongly.
	cautious bool      // Parts have failed for this window, so it is read whole.
	plan     codes.Plan
	planned  bool
	large
}

// Open starts a job, which must be closed. Nothing is read before the first call to Next.
func Open(ctx context.Context, r Reader, job Job) *Stream {
	unit := int64(job.Code.Shape().Unit)
	grain := lcm(unit, parity.ChunkSize)
	s := &Stream{
		ctx: ctx, job: job, lost: job.Want, unit: int(unit), grain: grain,
		helpers: make([]*helper, len(job.Members)),
		buffers: make([][]byte, len(job.Members)),
	}
	var longest int64
	for _, m := range job.Members {
		longest = max(longest, m.Length)
	}
	payload := parity.PayloadFor(longest, int(unit))
	s.largeUnit, s.largeEnd = int64(job.Code.Shape().LargeUnit), job.Code.Shape().LargeEnd(payload)
	grainAt := func(offset int64) int64 {
		if offset < s.largeEnd {
			return parity.ChunkSize
		}
		return grain
	}
	s.at = job.From - job.From%grainAt(job.From)
	s.end = min(roundUp(job.To, grainAt(job.To)), payload)
	s.window = min(roundUp(minWindow, grain), max(s.end-s.at, 0))
	for i, m := range job.Members {
		s.helpers[i] = &helper{reader: r, number: i, member: m, end: min(s.end, m.Length)}
		switch {
		case job.Zero.Has(i):
		case len(m.Block.Replicas) == 0:
			s.lost |= codes.SetOf(i)
		case m.Block.Corrupt:
			s.suspects |= codes.SetOf(i) // Rot is local, so most of it may still be good.
		}
	}
	return s
}

// Next returns the next window, or io.EOF after the last. Each byte that has a Digest has been
// checked against it.
func (s *Stream) Next() (Window, error) {
	if s.at >= s.end {
		s.giveUpRoom()
		return Window{}, io.EOF
	}
	if s.at < s.largeEnd {
		return s.nextLarge()
	}
	if s.sum != nil {
		s.hangUp()
		s.giveUpRoom()
	}
	if s.cautious {
		s.cautious, s.planned = false, false
	}
	for {
		size := min(s.window, s.end-s.at)
		err := s.gather(size)
		if ProvesBad(err) && size > s.grain {
			// Members that rotted in different chunks of one window still decode, a chunk at a time.
			s.window, size = s.grain, s.grain
			err = s.gather(size)
		}
		if err != nil {
			return Window{}, err
		}
		w, err := s.decode(size)
		if err == nil {
			s.at += size
		}
		if s.plan.Parts == nil || !errors.Is(err, ErrMismatch) {
			return w, err
		}
		// Some helper is wrong. A full decode needs fewer of them, so check them all to name it.
		s.doubted, s.cautious, s.planned = s.plan.Read, true, false
	}
}

// decode computes the wanted members from what was gathered, and checks them.
func (s *Stream) decode(size int64) (Window, error) {
	if err := s.plan.Combine(s.slices(s.plan.Read, size), s.slices(s.job.Want, size)); err != nil {
		return Window{}, err
	}
	complete := s.job.Want
	if s.plan.Parts == nil {
		complete |= s.plan.Read
	}
	w := Window{Offset: s.at, Bytes: make([][]byte, len(s.job.Members))}
	for i := range complete.All() {
		w.Bytes[i] = s.buffers[i][:size]
	}
	return s.checked(w)
}

// checked cuts each member of a window off at its end, and checks those that were computed.
func (s *Stream) checked(w Window) (Window, error) {
	for i, m := range s.job.Members {
		w.Bytes[i] = w.Bytes[i][:min(int64(len(w.Bytes[i])), max(m.Length-s.at, 0))]
		if s.job.Want.Has(i) && m.Digest != nil && !m.Digest.Holds(s.at, w.Bytes[i]) {
			return Window{}, fmt.Errorf("decoding member %d at offset %d: %w", i, s.at, ErrMismatch)
		}
	}
	return w, nil
}

// gather reads a window from enough members. Each that fails becomes one more erasure.
func (s *Stream) gather(size int64) error {
	var have, failed codes.Set
	var causes []error
	for {
		if !s.planned {
			if err := s.replan(failed); err != nil {
				return errors.Join(append([]error{err}, causes...)...)
			}
		}
		need := (s.plan.Read | s.doubted) &^ have
		parts := s.parts(size)
		errs := s.atOnce(need, func(h *helper) error { return h.fill(s.ctx, s.at, s.buffer(h.number, size), parts) })
		s.doubted = 0
		if s.ctx.Err() != nil {
			return context.Cause(s.ctx)
		}
		for i := range need.All() {
			if errs[i] == nil {
				have |= codes.SetOf(i)
				continue
			}
			failed |= codes.SetOf(i)
			causes = append(causes, errs[i])
			s.planned = false
		}
		if s.planned {
			return nil
		}
		s.suspects |= failed
		if parts != nil {
			have, s.cautious = 0, true
		}
	}
}

// atOnce has some helpers read side by side, and returns their errors by member.
func (s *Stream) atOnce(members codes.Set, read func(*helper) error) []error {
	errs := make([]error, len(s.helpers))
	var wg sync.WaitGroup
	for i := range members.All() {
		wg.Add(1)
		s.helpers[i].start(func() {
			defer wg.Done()
			errs[i] = read(s.helpers[i])
		})
	}
	wg.Wait()
	return errs
}

// parts repeats the plan's parts for each unit of a window. It is nil if the plan has none.
func (s *Stream) parts(size int64) (parts []codes.Part) {
	for at := 0; s.plan.Parts != nil && at < int(size); at += s.unit {
		for _, p := range s.plan.Parts {
			parts = append(parts, codes.Part{Offset: at + p.Offset, Length: p.Length})
		}
	}
	return parts
}

func (s *Stream) replan(failed codes.Set) error {
	plan, request, err := planAround(s, failed, s.job.Code.Plan)
	if err != nil {
		return err
	}
	if request.Whole {
		plan.Parts = nil // A code that ignores the request does no harm.
	}
	s.plan, s.planned = plan, true
	for i, h := range s.helpers {
		if !plan.Read.Has(i) {
			h.hangUp()
		}
	}
	return nil
}

// planAround plans without the suspects if it can, and otherwise without those that have just failed.
func planAround[P any](s *Stream, failed codes.Set, planFor func(codes.Request) (P, error)) (P, codes.Request, error) {
	request := s.job.request(s.lost | s.suspects)
	// After a failure some helpers may be in hand, and those are of use only to a plan for whole ones.
	request.Whole = request.Whole || s.cautious || failed != 0
	plan, err := planFor(request)
	if err != nil {
		request.Lost, request.Whole = s.lost|failed, true // Suspects must be checked.
		plan, err = planFor(request)
	}
	if err != nil {
		err = fmt.Errorf("members %v cannot be read at offset %d: %w", request.Lost, s.at, err)
	}
	return plan, request, err
}

func (s *Stream) hangUp() {
	for _, h := range s.helpers {
		h.hangUp()
	}
}

func (s *Stream) slices(members codes.Set, size int64) [][]byte {
	list := make([][]byte, 0, members.Len())
	for i := range members.All() {
		list = append(list, s.buffer(i, size))
	}
	return list
}

// Close hangs up, and tells what was read and what was found bad.
func (s *Stream) Close() Account {
	var a Account
	for _, h := range s.helpers {
		h.stop()
		a.Reads = append(a.Reads, h.reads...)
		a.Bad = append(a.Bad, h.bad...)
	}
	return a
}

// An Account is what a Stream did.
type Account struct {
	Reads []Read
	Bad   []Fault // Replicas that gave wrong bytes, or were not there.
}

// A Read is all the bytes taken from one replica.
type Read struct {
	Member int
	Node   store.NodeID
	Bytes  int64
}

// A Fault is a replica that failed a check.
type Fault struct {
	Member int
	Node   store.NodeID
	Cause  error
}

func roundUp(n, multiple int64) int64 { return (n + multiple - 1) / multiple * multiple }

func lcm(a, b int64) int64 {
	x, y := a, b
	for y != 0 {
		x, y = y, x%y
	}
	return a / x * b
}
