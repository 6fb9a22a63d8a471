package parity

import (
	"encoding/binary"
	"encoding/json"
	"fmt"

	"github.com/zeebo/xxh3"

	"github.com/hdfsraid/hdfsraid/codes"
)

// Version is the newest format of manifests. Each is written in the earliest that can hold it.
const Version = 3

// FooterSize is the length of the fixed part that ends every parity block.
const FooterSize = 32

// MaxHeader bounds the JSON part of a manifest.
const MaxHeader = 256 << 10

const (
	magic    = "HDFSRAID"
	sumSize  = 8
	maxTable = codes.MaxMembers * (MaxBlockSize / ChunkSize) * sumSize
)

// Trailer returns the bytes that follow the payload: the chunk table, the header, the footer.
func (m *Manifest) Trailer() ([]byte, error) {
	if err := m.validate(); err != nil {
		return nil, fmt.Errorf("a manifest cannot describe %w", err)
	}
	var out []byte
	for _, member := range m.members() {
		if int64(len(member.Sums)) != chunks(member.Length) {
			return nil, fmt.Errorf("block %d has %d sums for %d bytes", member.ID, len(member.Sums), member.Length)
		}
		for _, sum := range member.Sums {
			out = binary.BigEndian.AppendUint64(out, sum)
		}
	}
	table := len(out)
	header, err := m.header()
	if err != nil {
		return nil, err
	}
	if len(header) > MaxHeader {
		return nil, fmt.Errorf("the manifest's header takes %d bytes, and the limit is %d", len(header), MaxHeader)
	}
	out = append(out, header...)
	out = binary.BigEndian.AppendUint64(out, uint64(table))
	out = binary.BigEndian.AppendUint32(out, uint32(len(header)))
	out = binary.BigEndian.AppendUint32(out, m.version())
	out = binary.BigEndian.AppendUint64(out, xxh3.Hash(out))
	return append(out, magic...), nil
}

// header takes the JSON through a round trip, which mends strings that are not UTF-8. Otherwise
// a parsed manifest would encode to other bytes than those it came from.
func (m *Manifest) header() ([]byte, error) {
	first, err := json.Marshal(m)
	if err != nil {
		return nil, err
	}
	var mended Manifest
	if err := json.Unmarshal(first, &mended); err != nil {
		return nil, err
	}
	return json.Marshal(&mended)
}

// MaxTrailer bounds the trailer of a stripe with the given payload.
func MaxTrailer(members int, payload int64) int64 {
	return int64(members)*chunks(payload)*sumSize + MaxHeader + FooterSize
}

// TypicalTrailer is about what MaxTrailer bounds.
func TypicalTrailer(members int, payload int64) int64 {
	const perMember, fixed = 160, 450 // Of the header.
	return int64(members)*(chunks(payload)*sumSize+perMember) + fixed
}

// TypicalSource is about what a bundled file adds to each trailer of its bundle.
func TypicalSource(path string, blocks int) int64 {
	const perBlock, fixed = 11, 210
	return int64(len(path) + blocks*perBlock + fixed)
}

// TrailerSize finds the length of the whole trailer from the last bytes of a block.
func TrailerSize(tail []byte) (int64, error) {
	table, header, err := sizes(tail)
	return table + header + FooterSize, err
}

func sizes(tail []byte) (table, header int64, err error) {
	if len(tail) < FooterSize || string(tail[len(tail)-len(magic):]) != magic {
		return 0, 0, fmt.Errorf("%w: the block does not end with %s", ErrDamaged, magic)
	}
	footer := tail[len(tail)-FooterSize:]
	t, h := binary.BigEndian.Uint64(footer), binary.BigEndian.Uint32(footer[8:])
	if t > maxTable || h > MaxHeader {
		return 0, 0, fmt.Errorf("%w: its footer gives lengths of %d and %d bytes", ErrDamaged, t, h)
	}
	return int64(t), int64(h), nil
}

// Parse reads a whole trailer, which is untrusted input.
func Parse(trailer []byte) (*Manifest, error) {
	table, header, err := sizes(trailer)
	if err != nil {
		return nil, err
	}
	if table+header+FooterSize != int64(len(trailer)) {
		return nil, fmt.Errorf("%w: it is not as long as its footer says", ErrDamaged)
	}
	// The checksum comes before the version, so that rot is never taken for a newer format.
	footer := trailer[table+header:]
	if xxh3.Hash(trailer[:table+header+16]) != binary.BigEndian.Uint64(footer[16:]) {
		return nil, fmt.Errorf("%w: it fails its checksum", ErrDamaged)
	}
	version := binary.BigEndian.Uint32(footer[12:])
	if version > Version {
		return nil, fmt.Errorf("the manifest has format %d: %w", version, ErrNewer)
	}
	m := new(Manifest)
	if err := json.Unmarshal(trailer[table:table+header], m); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	if err := m.validate(); err != nil {
		return nil, fmt.Errorf("%w: it describes %w", ErrDamaged, err)
	}
	if version < m.version() {
		return nil, fmt.Errorf("%w: it claims format %d, which cannot hold it", ErrDamaged, version)
	}
	if !m.readTable(trailer[:table]) {
		return nil, fmt.Errorf("%w: its chunk table does not fit its members", ErrDamaged)
	}
	return m, nil
}

func (m *Manifest) readTable(table []byte) bool {
	for _, member := range m.members() {
		n := chunks(member.Length)
		if n*sumSize > int64(len(table)) {
			return false
		}
		member.Sums = make([]uint64, n)
		for i := range member.Sums {
			member.Sums[i], table = binary.BigEndian.Uint64(table), table[sumSize:]
		}
	}
	return len(table) == 0
}
