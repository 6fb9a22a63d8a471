package parity_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/zeebo/xxh3"

	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// seal gives any table and header a correct footer, so that tests reach past the checksum.
func seal(table, header []byte, version uint32) []byte {
	out := binary.BigEndian.AppendUint64(slices.Concat(table, header), uint64(len(table)))
	out = binary.BigEndian.AppendUint32(out, uint32(len(header)))
	out = binary.BigEndian.AppendUint32(out, version)
	return append(binary.BigEndian.AppendUint64(out, xxh3.Hash(out)), "HDFSRAID"...)
}

func sample(t testing.TB) (table, header []byte) {
	trailer := lastTrailer(t, golden(t, "rs.parity", nil))
	footer := len(trailer) - parity.FooterSize
	n := binary.BigEndian.Uint64(trailer[footer:])
	return trailer[:n], trailer[n:footer]
}

func wantDamaged(t *testing.T, trailer []byte, what string, detail any) {
	t.Helper()
	if _, err := parity.Parse(trailer); !errors.Is(err, parity.ErrDamaged) {
		t.Fatalf("%s %v: got %v, want ErrDamaged", what, detail, err)
	}
}

func TestEveryFlipAndTruncationIsRefused(t *testing.T) {
	trailer := lastTrailer(t, golden(t, "rs.parity", nil))
	for i := range trailer {
		for bit := range 8 {
			trailer[i] ^= 1 << bit
			wantDamaged(t, trailer, "flip in byte", i)
			trailer[i] ^= 1 << bit
		}
		wantDamaged(t, trailer[:i], "cut at", i)
		wantDamaged(t, trailer[i+1:], "cut before", i+1)
	}
}

func TestVersions(t *testing.T) {
	table, header := sample(t)
	if _, err := parity.Parse(seal(table, append([]byte(`{"later":[1],`), header[1:]...), 1)); err != nil {
		t.Errorf("an unknown field: %v", err)
	}
	if _, err := parity.Parse(seal(nil, []byte("not JSON"), 4)); !errors.Is(err, parity.ErrNewer) || errors.Is(err, parity.ErrDamaged) {
		t.Errorf("format 4: got %v, want ErrNewer", err)
	}
	wantDamaged(t, seal(table, header, 0), "format", 0)
}

func TestNonsenseUnderAGoodChecksumIsRefused(t *testing.T) {
	table, header := sample(t)
	for _, edit := range [][2]string{
		{`"data":10`, `"data":2`}, {`"data":10`, `"data":9223372036854775807`}, {`"parity":4`, `"parity":0`},
		{`"parity":4`, `"parity":5`}, {`"stripe":1`, `"stripe":2`}, {`"stripe":1`, `"stripe":-1`},
		{`"stripes":2`, `"stripes":1048577`}, {`"generation":2`, `"generation":0`}, {`"replication":3`, `"replication":0`},
		{`"length":500`, `"length":17179869185`}, {`"length":167`, `"length":501`}, {`"length":167`, `"length":-1`},
		{`"offset":4667`, `"offset":9223372036854775807`}, {`"inode":9`, `"inode":-9`},
	} {
		if !bytes.Contains(header, []byte(edit[0])) {
			t.Fatalf("the sample lacks %s", edit[0])
		}
		wantDamaged(t, seal(table, bytes.ReplaceAll(header, []byte(edit[0]), []byte(edit[1])), 1), "edit", edit)
	}
	wantDamaged(t, seal(table[8:], header, 1), "table", "short")
	wantDamaged(t, seal(slices.Concat(table, table), header, 1), "table", "long")
	wantDamaged(t, seal(table, slices.Concat(header, bytes.Repeat([]byte(" "), parity.MaxHeader)), 1), "header", "long")
}

func TestAwkwardPaths(t *testing.T) {
	for path, want := range map[string]string{"/a\xff\xc3": "/a\ufffd\ufffd", "/\x00\n\u2028\\": "", strings.Repeat("<", 8000): ""} {
		m, err := parity.Parse(lastTrailer(t, golden(t, "rs.parity", nil)))
		if err != nil {
			t.Fatal(err)
		}
		m.Source.Path = path
		if want == "" {
			want = path
		}
		first, err := m.Trailer()
		if err == nil {
			m, err = parity.Parse(first)
		}
		if err != nil || m.Source.Path != want {
			t.Fatalf("%.20q: got %+v, %v", path, m, err)
		}
		if again, _ := m.Trailer(); !bytes.Equal(first, again) {
			t.Errorf("%.20q: a parsed manifest encodes to other bytes", path)
		}
		m.Source.Path = strings.Repeat("a", parity.MaxHeader)
		if _, err := m.Trailer(); err == nil {
			t.Error("wrote a header that no reader accepts")
		}
	}
}

func FuzzParse(f *testing.F) {
	table, header := sample(f)
	f.Add(table, header)
	table, header = bundleSample(f)
	f.Add(table, header)
	f.Fuzz(func(t *testing.T, table, header []byte) {
		for _, trailer := range [][]byte{slices.Concat(table, header), seal(table, header, 1), seal(table, header, 2)} {
			m, err := parity.Parse(trailer)
			if err != nil {
				if !errors.Is(err, parity.ErrDamaged) && !errors.Is(err, parity.ErrNewer) {
					t.Fatalf("an error of no known kind: %v", err)
				}
				continue
			}
			for i := range m.Code.Data + m.Code.Parity {
				member := m.Member(i)
				if (member == nil) != m.Zero().Has(i) || member != nil && int64(len(member.Sums))*parity.ChunkSize < member.Length {
					t.Fatalf("member %d is %+v", i, member)
				}
			}
			for _, member := range m.Data {
				if s := m.SourceOf(member); member.Offset+member.Length > s.Length || len(m.Sources) > 0 && s.Inode == m.Source.Inode {
					t.Fatalf("%+v is no block of %+v", member, s)
				}
			}
		}
	})
}

func FuzzTrailerSize(f *testing.F) {
	f.Add(seal(nil, nil, 1))
	f.Add(append(bytes.Repeat([]byte{255}, 24), "HDFSRAID"...))
	f.Fuzz(func(t *testing.T, tail []byte) {
		size, err := parity.TrailerSize(tail)
		if err == nil && (size < parity.FooterSize || size > parity.MaxTrailer(64, parity.MaxBlockSize)) {
			t.Fatalf("accepted a size of %d", size)
		}
	})
}
