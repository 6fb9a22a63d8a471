package engine_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

const (
	mib       = 1 << 20
	largeUnit = 16 * mib
)

// A shelf is a cluster that only holds bytes, since the local back end would copy and sum these long
// blocks many times. A block's id is its number in the stripe.
type shelf struct {
	blocks [][]byte
	// harm, if set, may change or refuse what a replica serves.
	harm func(member int, node store.NodeID, offset int64, p []byte) error

	mu       sync.Mutex
	requests [codes.MaxMembers][]store.Range
}

func (s *shelf) ReadReplica(_ context.Context, b store.Block, node store.NodeID, offset, length int64) (io.ReadCloser, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.requests[b.ID] = append(s.requests[b.ID], store.Range{Offset: offset, Length: length})
	return io.NopCloser(&shelfReader{s, int(b.ID), node, offset, offset + length}), nil
}

type shelfReader struct {
	*shelf
	member  int
	node    store.NodeID
	at, end int64
}

func (r *shelfReader) Read(p []byte) (int, error) {
	n := copy(p, r.blocks[r.member][r.at:r.end])
	if n == 0 {
		return 0, io.EOF
	}
	if r.harm != nil {
		if err := r.harm(r.member, r.node, r.at, p[:n]); err != nil {
			return 0, err
		}
	}
	r.at += int64(n)
	return n, nil
}

func (s *shelf) requested() (bytes int64) {
	for _, r := range slices.Concat(s.requests[:]...) {
		bytes += r.Length
	}
	return bytes
}

func (*shelf) ReplicaCRC(context.Context, store.Block, store.NodeID) (store.CRC, error) {
	return store.CRC{Checksums: store.DefaultChecksums}, nil
}

func (s *shelf) Create(_ context.Context, f store.NewFile) (store.BlockWriter, error) {
	member, err := strconv.Atoi(f.Path)
	s.blocks[member] = make([]byte, 0, f.BlockSize)
	return shelfWriter{s, member}, err
}

type shelfWriter struct {
	*shelf
	member int
}

func (w shelfWriter) Write(p []byte) (int, error) {
	w.blocks[w.member] = append(w.blocks[w.member], p...)
	return len(p), nil
}

func (w shelfWriter) Block() store.Block { return store.Block{ID: uint64(w.member)} }
func (shelfWriter) Commit() error        { return nil }
func (shelfWriter) Abort()               {}

func (r *rig) shelf() *shelf { return &shelf{blocks: r.bytes} }

// rotAt changes a byte at some offsets of some members, in every replica.
func rotAt(offsets map[int][]int64) func(int, store.NodeID, int64, []byte) error {
	return func(member int, _ store.NodeID, offset int64, p []byte) error {
		for _, at := range offsets[member] {
			if at >= offset && at < offset+int64(len(p)) {
				p[at-offset] ^= 1
			}
		}
		return nil
	}
}

func onTwoNodes(member int, length int64) store.Block {
	return store.Block{ID: uint64(member), Length: length, Replicas: []store.Replica{{Node: "a"}, {Node: "b"}}}
}

func largeClay() codes.Code {
	code, _ := codes.Builtin("clay")
	return codes.ForBlocks(code, 128*mib)
}

// shelved encodes a stripe of random blocks with the given lengths.
func shelved(t *testing.T, code codes.Code, lengths ...int64) *rig {
	t.Helper()
	r := &rig{t: t, code: code, bytes: make([][]byte, 14), members: make([]engine.Member, 14)}
	const shift = 4099 // The blocks overlap, which saves memory.
	content := make([]byte, slices.Max(lengths)+10*shift)
	_, _ = rand.NewChaCha8([32]byte{2}).Read(content)
	task := engine.Encoding{Paths: []string{"10", "11", "12", "13"}, Targets: make([][]store.Replica, 4)}
	for i, length := range lengths {
		r.bytes[i], task.Data = content[i*shift:][:length], append(task.Data, onTwoNodes(i, length))
	}
	payload := parity.PayloadFor(slices.Max(lengths), code.Shape().Unit)
	e := engine.Encoder{
		Cluster: r.shelf(), Code: code, LongestPayload: payload, Advance: func(int64) {},
		Template: parity.Manifest{Code: code.Spec(), Source: parity.Source{Length: payload, Replication: 3}, Generation: 1, Stripes: 1},
	}
	_, err := e.Encode(t.Context(), task)
	must(t, err)
	m, err := parity.Parse(r.bytes[10][payload:])
	must(t, err)
	r.data, r.zero = task.Data, m.Zero()
	for i := range (codes.Span(0, 14) &^ r.zero).All() {
		digest := &m.Member(i).Digest
		r.bytes[i], r.members[i] = r.bytes[i][:digest.Length], engine.Member{Block: onTwoNodes(i, digest.Length), Length: digest.Length, Digest: digest}
	}
	return r
}

func TestRepairAsksForLongRanges(t *testing.T) {
	const size = 128 * mib
	zeros := make([]byte, size) // Their parity is zeros too.
	r := &rig{t: t, code: largeClay(), bytes: slices.Repeat([][]byte{zeros}, 14)}
	for i := range 14 {
		r.members = append(r.members, engine.Member{Block: onTwoNodes(i, size), Length: size})
	}
	for lost := range 14 {
		s := r.shelf()
		_, err := r.run(t.Context(), s, r.job(codes.SetOf(lost), 0))
		must(t, err)
		// The two ends of a block cut one run of members 0 and 4.
		wantShort := map[int]int{0: 2, 4: 2}[lost]
		for helper := range (codes.Span(0, 14) &^ codes.SetOf(lost)).All() {
			requests := s.requests[helper]
			short := len(slices.DeleteFunc(slices.Clone(requests), func(r store.Range) bool { return r.Length >= 256<<10 }))
			if short != wantShort || len(requests) != 128+wantShort/2 {
				t.Errorf("member %d: helper %d got %d requests, and %d were short", lost, helper, len(requests), short)
			}
		}
		if s.requested() != 13*size/4 {
			t.Errorf("member %d: asked for %d bytes", lost, s.requested())
		}
	}
}

func TestLargeUnits(t *testing.T) {
	// The payload is two large units and two ordinary ones.
	const size = 2*largeUnit + 3*mib + 5
	stripe := shelved(t, largeClay(), size, size, largeUnit+chunk+77, size, size, 9, size, largeUnit, size, size)
	each := func(name string, test func(t *testing.T, r *rig)) {
		t.Run(name, func(t *testing.T) {
			r := *stripe
			r.t = t
			test(t, &r)
		})
	}
	each("any range of any members", func(t *testing.T, r *rig) {
		random := rand.New(rand.NewPCG(3, 4))
		for range 40 {
			lost := random.Perm(14)[:1+random.IntN(4)]
			job := r.job(codes.SetOf(lost[:1+random.IntN(len(lost))]...), codes.SetOf(lost...))
			job.From = max(0, random.Int64N(3)*largeUnit-random.Int64N(4*chunk)) + random.Int64N(2)*random.Int64N(3*mib)
			job.To = job.From + 1 + random.Int64N(6*chunk)
			if account, err := r.run(t.Context(), r.shelf(), job); err != nil || len(account.Bad) > 0 {
				t.Fatalf("bytes %d to %d of %v without %v: got %v with %v named", job.From, job.To, job.Want, lost, err, account.Bad)
			}
		}
	})
	each("four whole members, from one request for each helper's large units", func(t *testing.T, r *rig) {
		s := r.shelf()
		_, err := r.run(t.Context(), s, r.job(codes.SetOf(0, 2, 9, 12), 0))
		must(t, err)
		if want := []store.Range{{Offset: 0, Length: 2 * largeUnit}, {Offset: 2 * largeUnit, Length: size - 2*largeUnit}}; !slices.Equal(s.requests[1], want) {
			t.Errorf("asked for %v, want %v", s.requests[1], want)
		}
	})
	each("a short read", func(t *testing.T, r *rig) {
		// An ordinary unit would take 104 chunks with one member lost, and 320 with more.
		for lost, most := range map[codes.Set]int64{codes.SetOf(3): 21, codes.SetOf(3, 4): 160, codes.SetOf(3, 4, 8, 13): 320} {
			const reads = 32
			s := r.shelf()
			for i := range int64(reads) {
				job := r.job(codes.SetOf(3), lost)
				job.From = i * 7 * chunk
				job.To = job.From + chunk
				_, err := r.run(t.Context(), s, job)
				must(t, err)
			}
			if got := s.requested() / reads / chunk; got > most {
				t.Errorf("without %v, a chunk takes %d on average, want at most %d", lost, got, most)
			}
		}
	})
	each("a read to the end starts small", func(t *testing.T, r *rig) {
		s, job := r.shelf(), r.job(codes.SetOf(3), 0)
		job.From = 5*mib + 100
		stream := engine.Open(t.Context(), s, job)
		_, err := stream.Next()
		must(t, err)
		stream.Close()
		if got := s.requested() / chunk; got > 2*21 {
			t.Errorf("the first window takes %d chunks", got)
		}
		_, err = r.run(t.Context(), s, job)
		must(t, err)
	})
	each("a wrong replica is named, and another serves", func(t *testing.T, r *rig) {
		s := r.shelf()
		s.harm = func(member int, node store.NodeID, offset int64, p []byte) error {
			if member == 13 && node == "a" && offset > 3*mib {
				p[len(p)-1] ^= 1
			}
			return nil
		}
		account, err := r.run(t.Context(), s, r.job(codes.SetOf(0), 0))
		if err != nil || named(account) != codes.SetOf(13) || s.requested() > 13*size/4 {
			t.Errorf("got %v with %v named, from %d bytes", err, account.Bad, s.requested())
		}
	})
	each("each helper that fails is one more erasure", func(t *testing.T, r *rig) {
		s := r.shelf()
		s.harm = func(member int, _ store.NodeID, offset int64, p []byte) error {
			switch {
			case member == 1 && offset > mib, member == 6 && offset > largeUnit+mib:
				p[0] ^= 1
			case member == 10 && offset > 2*mib:
				return io.ErrClosedPipe
			}
			return nil
		}
		if account, err := r.run(t.Context(), s, r.job(codes.SetOf(4), 0)); err != nil || named(account) != codes.SetOf(1, 6) {
			t.Errorf("got %v with %v named", err, account.Bad)
		}
		if _, err := r.run(t.Context(), s, r.job(codes.SetOf(4), codes.SetOf(0, 3))); !errors.Is(err, codes.ErrTooManyLost) || !errors.Is(err, io.ErrClosedPipe) {
			t.Errorf("with five gone: got %v", err)
		}
	})
	for name, c := range map[string]struct{ lost, rotten []int }{
		"one lost":            {[]int{4}, []int{0, 1, 3, 8, 9, 10, 11, 12, 13}},
		"two lost":            {[]int{0, 11}, []int{1, 4, 6, 8, 13}},
		"three columns short": {[]int{0, 4, 8}, []int{1, 6, 10, 12}},
	} {
		each("rot in other chunks of many members is mended, with "+name, func(t *testing.T, r *rig) {
			s, rot := r.shelf(), map[int][]int64{}
			for nth, member := range c.rotten { // Several chunks each, since a repair reads only a quarter.
				at := int64(3+27*nth) * chunk
				rot[member] = []int64{at, at + 4*chunk, at + 8*chunk, at + 12*chunk}[:5-len(c.lost)]
			}
			s.harm = rotAt(rot)
			job := r.job(codes.SetOf(c.lost...), 0)
			job.To = largeUnit + chunk
			account, err := r.run(t.Context(), s, job)
			if err != nil || named(account).Len()+len(c.lost) < 5 || named(account)&^codes.SetOf(c.rotten...) != 0 {
				t.Errorf("got %v with %v named", err, named(account))
			}
		})
	}
	each("rot beyond mending loses only the chunks that depend on it", func(t *testing.T, r *rig) {
		const rotten = 100 * chunk
		s, job := r.shelf(), r.job(codes.SetOf(0), codes.SetOf(1, 2, 3))
		s.harm = rotAt(map[int][]int64{12: {rotten}})
		job.To = largeUnit
		stream := engine.Open(t.Context(), s, job)
		defer stream.Close()
		var err error
		for job.From = 0; err == nil; {
			var w engine.Window
			w, err = stream.Next()
			if err == nil {
				job.From = w.Offset + int64(len(w.Bytes[0]))
			}
		}
		job.To = job.From + chunk
		if _, alone := r.run(t.Context(), s, job); job.From == 0 || !errors.Is(err, codes.ErrTooManyLost) || alone == nil {
			t.Errorf("it stopped at %d with %v, and that chunk alone gives %v", job.From, err, alone)
		}
	})
	each("what is decoded is checked", func(t *testing.T, r *rig) {
		job := r.job(codes.SetOf(0), 0)
		job.Members[1], job.Members[3] = job.Members[3], job.Members[1] // Each passes its own check.
		if account, err := r.run(t.Context(), r.shelf(), job); !errors.Is(err, engine.ErrMismatch) || len(account.Bad) > 0 {
			t.Errorf("got %v with %v named, want ErrMismatch and no blame", err, account.Bad)
		}
	})
	each("a slice is encoded again", func(t *testing.T, r *rig) {
		s, job := r.shelf(), (&engine.Encoder{Code: r.code}).Job(r.data)
		job.From, job.To = 7*mib, 7*mib+1
		_, err := r.run(t.Context(), s, job)
		if err != nil || s.requested() > 5*mib {
			t.Errorf("got %v from %d bytes", err, s.requested())
		}
	})
	each("the footprint holds", func(t *testing.T, r *rig) {
		live := func() int64 {
			var stats runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&stats)
			return int64(stats.HeapAlloc)
		}
		before, stream := live(), engine.Open(t.Context(), r.shelf(), r.job(codes.SetOf(0), codes.SetOf(1)))
		defer stream.Close()
		for w := (engine.Window{}); w.Offset < 2*largeUnit; {
			var err error
			w, err = stream.Next()
			must(t, err)
			if w.Offset%largeUnit != 0 {
				continue
			}
			if got, most := live()-before, engine.Footprint(r.code.Shape(), 1); got > most || most > 80*mib || len(w.Bytes[0]) > 2*mib {
				t.Errorf("at %d it holds %d bytes and gives %d, and the footprint is %d", w.Offset, got, len(w.Bytes[0]), most)
			}
		}
	})
}

func TestLargeUnitsInShortStripes(t *testing.T) {
	for _, lengths := range [][]int64{{largeUnit - 1}, {5 * mib, 100}} {
		t.Run(fmt.Sprint(lengths), func(t *testing.T) {
			r := shelved(t, largeClay(), lengths...)
			if padding := r.members[10].Length - lengths[0]; padding >= 2*mib {
				t.Errorf("the parity is padded by %d bytes", padding)
			}
			for _, want := range []codes.Set{codes.SetOf(0), codes.SetOf(11), codes.SetOf(0, 10, 13)} {
				_, err := r.run(t.Context(), r.shelf(), r.job(want, 0))
				must(t, err)
			}
		})
	}
}

func TestEncodingALargeUnitFailsOnRot(t *testing.T) {
	s := &shelf{blocks: make([][]byte, 14)}
	s.blocks[0] = make([]byte, largeUnit)
	s.harm = func(_ int, _ store.NodeID, offset int64, _ []byte) error {
		if offset >= mib {
			return store.ErrChecksum
		}
		return nil
	}
	e := engine.Encoder{Cluster: s, Code: largeClay(), LongestPayload: largeUnit, Advance: func(int64) {}}
	task := engine.Encoding{Data: []store.Block{onTwoNodes(0, largeUnit)}, Paths: []string{"10", "11", "12", "13"}, Targets: make([][]store.Replica, 4)}
	if _, err := e.Encode(t.Context(), task); !errors.Is(err, store.ErrChecksum) || len(s.requests[0]) != 2 {
		t.Errorf("got %v from the requests %v, want one for each replica", err, s.requests[0])
	}
}
