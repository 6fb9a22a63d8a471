package engine

import (
	"errors"
	"slices"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// maxMends bounds the time that mending takes in one unit, and the chunks that it holds.
const maxMends = 64

// A spot is one chunk of a member.
type spot struct {
	member int
	offset int64
}

// damage is what a Stream has learned about the present large unit. A helper that fails is an erasure
// for a whole part, so rot in a few chunks of five members would lose a unit. But one chunk depends on
// few others. So the rotten chunks can mostly be decoded one by one, and then stand in for the stored ones.
type damage struct {
	away    codes.Set       // Members that failed for another reason than rot.
	whyAway error           // What they failed with.
	noted   map[spot]bool   // The chunks of every piece that proved bad.
	pending []spot          // Those of them that are neither mended nor found to be sound.
	mended  map[spot][]byte // Checked, and padded to a whole chunk.
	mends   int             // How many were tried.
	limit   int64           // Unless zero, the longest part to try next.
}

// note takes a helper's failure to give a piece.
func (d *damage) note(member int, piece store.Range, err error) {
	if !ProvesBad(err) {
		if !d.away.Has(member) {
			d.away, d.whyAway = d.away|codes.SetOf(member), errors.Join(d.whyAway, err)
		}
		return
	}
	if d.noted == nil {
		d.noted, d.mended = map[spot]bool{}, map[spot][]byte{}
	}
	for at := int64(0); at < piece.Length; at += parity.ChunkSize {
		if where := (spot{member, piece.Offset + at}); !d.noted[where] {
			d.noted[where] = true
			d.pending = append(d.pending, where)
		}
	}
}

// computeAroundRot computes a part, or else as much of its start as rot allows. It returns how much.
func (s *Stream) computeAroundRot(part codes.Part) (_ Window, length int64, _ error) {
	var away codes.Set
	if s.damage.limit > 0 {
		part.Length = min(part.Length, int(s.damage.limit))
		away = s.damage.away // Many short parts must not each wait for a node that stalls.
	}
	w, err := s.compute(part, away)
	// While encoding there is no manifest to check a mended chunk by, and no piece may pass twice.
	for s.passing == nil && ProvesBad(err) && errors.Is(err, codes.ErrTooManyLost) {
		if !s.mend() {
			if part.Length == parity.ChunkSize {
				break
			}
			part.Length = max(part.Length/4/parity.ChunkSize, 1) * parity.ChunkSize
			s.damage.limit = int64(part.Length)
		}
		w, err = s.compute(part, s.damage.away)
	}
	if errors.Is(err, codes.ErrTooManyLost) && s.damage.limit > 0 {
		err = errors.Join(err, s.damage.whyAway) // The last try did not meet them.
	}
	s.damage.limit = min(2*s.damage.limit, s.largeUnit)
	return w, int64(part.Length), err
}

// mend decodes the rotten chunks that it can, and reports whether there were any.
func (s *Stream) mend() bool {
	d := &s.damage
	before := len(d.mended)
	s.giveUpRoom()
	for i := 0; i < len(d.pending) && d.mends < maxMends && s.ctx.Err() == nil; { // The list grows meanwhile.
		if where := d.pending[i]; s.isSound(where) || s.mendOne(where) {
			d.pending = slices.Delete(d.pending, i, i+1)
		} else {
			i++ // It may depend on a chunk that is mended later.
		}
	}
	return len(d.mended) > before
}

// isSound reads a chunk by itself, since a piece that fails does not tell which of its chunks did.
func (s *Stream) isSound(where spot) bool {
	h := s.helpers[where.member]
	h.hangUp()
	h.route = nil
	h.extendRoute(where.offset, parity.ChunkSize)
	return !s.damage.away.Has(where.member) && h.follow(s.ctx, s.buffer(where.member, minWindow)[:h.route[0].Length]) == nil
}

// mendOne runs a job for one chunk, on this stream's helpers and buffers.
func (s *Stream) mendOne(where spot) bool {
	inner := *s
	defer inner.giveUpRoom()
	inner.job.Want, inner.at = codes.SetOf(where.member), where.offset
	inner.lost |= inner.job.Want
	w, err := inner.compute(codes.Part{Offset: int(where.offset % s.largeUnit), Length: parity.ChunkSize}, s.damage.away)
	s.damage = inner.damage
	s.damage.mends++
	if err == nil {
		s.damage.mended[where] = make([]byte, parity.ChunkSize)
		copy(s.damage.mended[where], w.Bytes[where.member])
	}
	return err == nil
}

// addMended hands the sum the mended chunks of its helpers, which their routes leave out.
func (s *Stream) addMended() error {
	for where, p := range s.damage.mended {
		if !s.sum.Read.Has(where.member) {
			continue
		}
		if err := s.sum.Add(int(where.offset%s.largeUnit), codes.SetOf(where.member), [][]byte{p}); err != nil {
			return err
		}
	}
	return nil
}
