// Package parity is the stored format: the manifest that ends each parity block, the names of
// parity files, and the marker on a raided file. docs/parity-format.md specifies it.
package parity

import (
	"errors"
	"fmt"
	"slices"

	"github.com/hdfsraid/hdfsraid/codes"
)

// ChunkSize is how many bytes of a member each entry of Member.Sums covers.
const ChunkSize = 64 << 10

// MaxBlockSize bounds a member, and so what a manifest can make a reader allocate.
const MaxBlockSize = 16 << 30

// MaxStripes bounds the stripes of one file.
const MaxStripes = 1 << 20

// Errors from reading what is stored.
var (
	ErrDamaged = errors.New("the manifest is damaged")
	ErrNewer   = errors.New("written by a newer hdfsraid; upgrade this one")
)

// A Manifest describes one stripe. Every parity block of the stripe ends with the same one.
type Manifest struct {
	CodeID     string     `json:"code_id"`
	Code       codes.Spec `json:"code"`
	Source     Source     `json:"source"`
	Generation int        `json:"generation"`
	Stripe     int        `json:"stripe"`
	Stripes    int        `json:"stripes"`
	Pool       string     `json:"pool"`
	Data       []Member   `json:"data"` // Fewer than the code's in a short stripe.
	Parity     []Member   `json:"parity"`
	// Checksums has an entry for each data member, or one for all, or none if they are not known.
	Checksums []Checksums `json:"checksums,omitempty"`
	// Sources is set for a bundle, and has its files. Source then describes the bundle itself.
	Sources []Source `json:"sources,omitempty"`
	// FullCode is set in a last stripe that has a code of its own, and is that of the other stripes.
	FullCode codes.Spec `json:"full_code,omitzero"`
}

// FileCode is the code of the file's full stripes.
func (m *Manifest) FileCode() codes.Spec {
	if m.FullCode.Data != 0 {
		return m.FullCode
	}
	return m.Code
}

// shortens reports whether a last stripe may have its code where the full ones have theirs.
func shortens(last, full codes.Spec) bool {
	return last.Family == full.Family && last.Data >= 1 && last.Data < full.Data && last.Parity >= 1 && last.Parity < full.Parity
}

// version is the earliest format that can say all that the manifest does.
func (m *Manifest) version() uint32 {
	if m.Code.HasLargeUnits() {
		return 3
	}
	if len(m.Sources) > 0 || m.FullCode.Data != 0 {
		return 2
	}
	return 1
}

// SourceOf returns the file that a data member is a block of.
func (m *Manifest) SourceOf(member Member) *Source {
	for i := range m.Sources {
		if slices.Contains(m.Sources[i].BlockIDs, member.ID) {
			return &m.Sources[i]
		}
	}
	return &m.Source
}

// A Source is the file as it was when encoded.
type Source struct {
	Path        string      `json:"path"`
	Inode       uint64      `json:"inode"`
	Owner       string      `json:"owner"`
	Group       string      `json:"group"`
	Mode        uint32      `json:"mode"`
	ModifiedMS  int64       `json:"mtime_ms"`
	AccessedMS  int64       `json:"atime_ms"`
	Length      int64       `json:"length"`
	BlockSize   int64       `json:"block_size"`
	Replication int         `json:"replication"` // Before any thinning.
	Encryption  *Encryption `json:"encryption,omitempty"`
	BlockIDs    []uint64    `json:"block_ids,omitempty"` // Of a file in a bundle, in order.
}

// Encryption says that the data is ciphertext, and how the key server would decrypt it.
type Encryption struct {
	Suite           int    `json:"suite"`
	ProtocolVersion int    `json:"protocol_version"`
	EncryptedKey    []byte `json:"encrypted_key"`
	IV              []byte `json:"iv"`
	KeyName         string `json:"key_name"`
	KeyVersion      string `json:"key_version"`
}

// A Member is one block of the stripe. Of a parity block, it describes the payload only.
type Member struct {
	ID     uint64 `json:"block_id"`
	Stamp  uint64 `json:"generation_stamp"`
	Offset int64  `json:"offset,omitempty"` // Of a data block, in its own file.
	Digest
}

// A Digest is what proves that a member's bytes are the original ones.
type Digest struct {
	Length int64    `json:"length"`
	Hash   string   `json:"xxh3_128"`
	CRC    uint32   `json:"crc32c"` // A DataNode can work this out without reading the block.
	Sums   []uint64 `json:"-"`      // One for each chunk.
}

// Member returns a member by its number in the code, or nil if a short stripe lacks it.
func (m *Manifest) Member(i int) *Member {
	switch {
	case i >= m.Code.Data:
		return &m.Parity[i-m.Code.Data]
	case i < len(m.Data):
		return &m.Data[i]
	}
	return nil
}

// Zero is the data members that a short stripe lacks.
func (m *Manifest) Zero() codes.Set { return codes.Span(len(m.Data), m.Code.Data) }

// Payload is the length of each parity block, less its manifest.
func (m *Manifest) Payload() int64 { return m.Parity[0].Length }

// PayloadFor is the payload of a stripe whose longest data block has the given length.
func PayloadFor(longest int64, unit int) int64 {
	return (longest + int64(unit) - 1) / int64(unit) * int64(unit)
}

func (m *Manifest) members() []*Member {
	var all []*Member
	for _, list := range [][]Member{m.Data, m.Parity} {
		for i := range list {
			all = append(all, &list[i])
		}
	}
	return all
}

func chunks(length int64) int64 { return (length + ChunkSize - 1) / ChunkSize }

// validate makes every number safe to index and allocate with.
func (m *Manifest) validate() error {
	k, parities := m.Code.Data, m.Code.Parity
	switch {
	case k < 1 || parities < 1 || k > codes.MaxMembers || parities > codes.MaxMembers-k:
		return fmt.Errorf("a code of %d + %d blocks", k, parities)
	case len(m.Data) < 1 || len(m.Data) > k || len(m.Parity) != parities:
		return fmt.Errorf("%d + %d members for a code of %d + %d", len(m.Data), len(m.Parity), k, parities)
	case m.Stripe < 0 || m.Stripe >= m.Stripes || m.Stripes > MaxStripes:
		return fmt.Errorf("stripe %d of %d", m.Stripe, m.Stripes)
	case !m.FullCode.Equal(codes.Spec{}) && (!shortens(m.Code, m.FullCode) || m.Stripe != m.Stripes-1):
		return fmt.Errorf("stripe %d of %d with a code of its own, %v beside %v", m.Stripe, m.Stripes, m.Code, m.FullCode)
	case m.Generation < 1 || m.Source.Replication < 1 || m.Source.Length < 1:
		return errors.New("no generation, replication or length")
	case m.Payload() < 1 || m.Payload() > MaxBlockSize:
		return fmt.Errorf("a payload of %d bytes", m.Payload())
	}
	if err := m.validateSources(); err != nil {
		return err
	}
	for _, p := range m.Parity {
		if p.Length != m.Payload() {
			return errors.New("payloads of unequal length")
		}
	}
	for _, d := range m.Data {
		source := m.SourceOf(d)
		if len(m.Sources) > 0 && source == &m.Source {
			return fmt.Errorf("the block %d, which none of its files has", d.ID)
		}
		if d.Length < 0 || d.Length > m.Payload() || d.Offset < 0 || d.Offset > source.Length-d.Length {
			return fmt.Errorf("a data block of %d bytes at offset %d", d.Length, d.Offset)
		}
	}
	return m.validateChecksums()
}

// validateSources sees to it that a block has one file at most, so that no reader can give one
// file's bytes for another's.
func (m *Manifest) validateSources() error {
	inodes, blocks := map[uint64]bool{m.Source.Inode: true}, map[uint64]bool{}
	for _, s := range m.Sources {
		if s.Inode == 0 || s.Replication < 1 || s.Length < 1 || len(s.BlockIDs) < 1 || len(s.BlockIDs) > MaxBundleBlocks {
			return errors.New("a bundled file with no inode, replication, length or blocks")
		}
		if inodes[s.Inode] {
			return fmt.Errorf("the inode %d twice", s.Inode)
		}
		inodes[s.Inode] = true
		for _, id := range s.BlockIDs {
			if blocks[id] {
				return fmt.Errorf("the block %d twice", id)
			}
			blocks[id] = true
		}
	}
	return nil
}
