package salvage

import (
	"context"
	"io"
	"maps"
	"math"
	"slices"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

const chunk = parity.ChunkSize

// A yield is what came of rebuilding a version.
type yield struct {
	saved, decoded int64
	end            int64 // Of the last byte saved.
	lost           []Range
	codeErr        error
}

func (y *yield) lose(r Range) {
	if r.Length == 0 {
		return
	}
	if n := len(y.lost) - 1; n >= 0 && y.lost[n].Cause == r.Cause && y.lost[n].Offset+y.lost[n].Length == r.Offset {
		y.lost[n].Length += r.Length
		return
	}
	y.lost = append(y.lost, r)
}

// rebuild writes each byte that matches a manifest. It fails only if w does, or ctx ends.
func (d disks) rebuild(ctx context.Context, v *version, w io.WriterAt) (*yield, error) {
	return d.rebuildRange(ctx, v, w, 0, math.MaxInt64)
}

// rebuildRange is rebuild for only the chunks that overlap a range of the file.
func (d disks) rebuildRange(ctx context.Context, v *version, w io.WriterAt, from, to int64) (*yield, error) {
	y := &yield{lost: []Range{}}
	var code codes.Code
	code, y.codeErr = codes.New(v.code) // With no code, the blocks that survive are still of use.
	var at int64
	var lastBlock uint64
	for _, index := range slices.Sorted(maps.Keys(v.stripes)) {
		var s *stripe
		var tried []uint64
		for _, path := range v.stripes[index] {
			m, err := readManifest(path)
			if err != nil || !m.FileCode().Equal(v.code) && m.CodeID != parity.TemporaryCodeID && !v.remainder || slices.Contains(tried, m.Parity[0].ID) {
				continue
			}
			own := slices.Collect(v.blocksIn(m).All())
			if len(own) == 0 || m.Data[own[0]].Offset < at {
				continue
			}
			if s == nil {
				s = &stripe{disks: d, data: m.Data, own: own, w: w, yield: y, missing: make([]codes.Set, (m.Payload()+chunk-1)/chunk)}
				err = s.copy(ctx, m.Pool, from, to)
			}
			code := code
			if !m.Code.Equal(v.code) {
				code, _ = codes.New(m.Code) // Temporary parity has a code of its own, and so may a last stripe.
			}
			// An encoding that was given up may have left a second set of parity for the same data.
			if err == nil && code != nil && slices.EqualFunc(s.data, m.Data, sameBytes) {
				tried = append(tried, m.Parity[0].ID)
				err = s.decode(ctx, code, m)
			}
			if err != nil {
				return nil, err
			}
			if s.missingIn(0, parity.MaxBlockSize) == 0 {
				break
			}
		}
		if s != nil {
			first, last := s.data[s.own[0]], s.data[s.own[len(s.own)-1]]
			y.lose(Range{Offset: at, Length: first.Offset - at, Cause: NoManifest, After: lastBlock, Before: first.ID})
			s.tally()
			at, lastBlock = last.Offset+last.Length, last.ID
		}
	}
	y.lose(Range{Offset: at, Length: v.source.Length - at, Cause: NoManifest, After: lastBlock})
	return y, ctx.Err()
}

func sameBytes(a, b parity.Member) bool {
	return a.Offset == b.Offset && a.Length == b.Length && slices.Equal(a.Sums, b.Sums)
}

// A stripe is being written out.
type stripe struct {
	disks   disks
	data    []parity.Member
	own     []int       // The data members to write. The others are of other files of a bundle, and only help.
	missing []codes.Set // For each chunk, those of them that still lack it.
	w       io.WriterAt
	yield   *yield
}

func (s *stripe) write(member int, at int64, p []byte) error {
	offset := s.data[member].Offset + at
	s.missing[at/chunk] &^= codes.SetOf(member)
	s.yield.saved += int64(len(p))
	s.yield.end = max(s.yield.end, offset+int64(len(p)))
	_, err := s.w.WriteAt(p, offset)
	return err
}

// copy takes each chunk from whichever replica has it right.
func (s *stripe) copy(ctx context.Context, pool string, from, to int64) error {
	for _, i := range s.own {
		m := s.disks.member(pool, &s.data[i])
		for at := int64(0); at < m.Length; at += chunk {
			if err := ctx.Err(); err != nil {
				return err
			}
			if offset := s.data[i].Offset + at; offset >= to || offset+min(chunk, m.Length-at) <= from {
				continue
			}
			s.missing[at/chunk] |= codes.SetOf(i)
			if p := s.readChunk(ctx, m, at); p != nil {
				if err := s.write(i, at, p); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (s *stripe) readChunk(ctx context.Context, m engine.Member, at int64) []byte {
	replicas := m.Block.Replicas
	for i, r := range replicas {
		if p, err := engine.ReadRange(ctx, s.disks, m.Block, r.Node, at, min(chunk, m.Length-at)); err == nil && m.Digest.Holds(at, p) {
			replicas[0], replicas[i] = r, replicas[0] // The next chunk is likely to be good there too.
			return p
		}
	}
	return nil
}

func (s *stripe) missingIn(from, to int64) (members codes.Set) {
	for i := from / chunk; i < min(to/chunk, int64(len(s.missing))); i++ {
		members |= s.missing[i]
	}
	return members
}

// decode computes the missing chunks, with one job for each run that lacks the same members.
func (s *stripe) decode(ctx context.Context, code codes.Code, m *parity.Manifest) error {
	job := engine.Job{Code: code, Members: make([]engine.Member, code.Shape().Members())}
	var absent codes.Set
	for i := range job.Members {
		if member := m.Member(i); member != nil {
			job.Members[i] = s.disks.member(m.Pool, member)
			if len(job.Members[i].Block.Replicas) == 0 {
				absent |= codes.SetOf(i)
			}
		}
	}
	shape := code.Shape()
	for job.To < m.Payload() {
		job.From = job.To
		grain, end := max(int64(shape.Unit), chunk), m.Payload() // Built-in units are powers of two.
		unitStart := job.From
		if job.From < shape.LargeEnd(end) { // Any chunk of a large unit can be decoded by itself.
			unitStart -= job.From % int64(shape.LargeUnit)
			grain, end = chunk, unitStart+int64(shape.LargeUnit)
		}
		missing := s.missingIn(job.From, job.From+grain)
		for job.To += grain; job.To < end && s.missingIn(job.To, job.To+grain) == missing; {
			job.To += grain
		}
		for i, member := range job.Members[:m.Code.Data] {
			if member.Length <= unitStart {
				job.Zero |= codes.SetOf(i) // Past its end, even a lost block is known.
			}
		}
		job.Want = missing & code.Recoverable((missing|absent)&^job.Zero, job.Zero)
		if err := s.decodeRun(ctx, job, grain); err != nil {
			return err
		}
	}
	return nil
}

// decodeRun goes on past each grain that fails, after saving what members of it it can.
func (s *stripe) decodeRun(ctx context.Context, job engine.Job, grain int64) error {
	for job.Want != 0 && job.From < job.To {
		reached, err := s.stream(ctx, job)
		if err != nil || reached >= job.To {
			return err
		}
		for i := range job.Want.All() {
			one := job
			one.Want, one.From, one.To = codes.SetOf(i), reached, reached+grain
			if _, err := s.stream(ctx, one); err != nil {
				return err
			}
		}
		job.From = reached + grain
	}
	return nil
}

// stream returns how far the job could be decoded.
func (s *stripe) stream(ctx context.Context, job engine.Job) (int64, error) {
	stream := engine.Open(ctx, s.disks, job)
	defer stream.Close()
	for reached := job.From; ; {
		w, err := stream.Next()
		if err != nil {
			return reached, ctx.Err() // What it did not reach stays missing.
		}
		for i := range job.Want.All() {
			at := w.Offset
			for p := range slices.Chunk(w.Bytes[i], chunk) {
				if s.missing[at/chunk].Has(i) {
					s.yield.decoded += int64(len(p))
					if err := s.write(i, at, p); err != nil {
						return reached, err
					}
				}
				at += chunk
			}
			reached = max(reached, at)
		}
	}
}

// tally records what is still missing.
func (s *stripe) tally() {
	cause := TooManyLost
	if s.yield.codeErr != nil {
		cause = NoCode
	}
	for i, d := range s.data {
		for at := int64(0); at < d.Length; at += chunk {
			if s.missing[at/chunk].Has(i) {
				s.yield.lose(Range{Offset: d.Offset + at, Length: min(chunk, d.Length-at), Cause: cause})
			}
		}
	}
}
