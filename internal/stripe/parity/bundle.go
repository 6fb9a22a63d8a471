package parity

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"path"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// BundleAttr is the extended attribute that holds a Bundle, on the directory that is its record.
const BundleAttr = "trusted.hdfsraid.bundle"

// MaxBundleBlocks keeps a Bundle within what HDFS allows an attribute.
const MaxBundleBlocks = 200

const (
	bundleVersion = 1
	// maxBundleBytes is the default of dfs.namenode.fs-limits.max-xattr-size, less the attribute's name.
	maxBundleBytes = 16<<10 - len(BundleAttr)
)

// A Bundle is a set of files whose blocks share stripes. Its files and blocks never change.
type Bundle struct {
	Version int           `json:"version"`
	Dir     string        `json:"dir"`   // The snapshottable directory whose guard holds the files.
	Width   int           `json:"width"` // The data blocks of a full stripe, when it was packed.
	Files   []BundledFile `json:"files"`
	// Follows names the bundles that had some of its files before. Until those are gone, other files
	// may rely on where these blocks are.
	Follows []uint64 `json:"follows,omitempty"`
	// Broken is set once a roll has begun to protect its files in other ways.
	Broken bool `json:"broken,omitempty"`
}

// A BundledFile is a file as it was when it was bundled, or else the remainder of one.
type BundledFile struct {
	Inode uint64 `json:"inode"`
	// Path is where the newest guard has it, from Dir. It is only a hint, and may be left out.
	Path     string      `json:"path,omitempty"`
	Original int         `json:"original_replication"`
	Blocks   [][3]uint64 `json:"blocks"`           // The id, generation stamp and length of each.
	Offset   int64       `json:"offset,omitempty"` // Of a remainder, in its file.
}

// NewBundledFile describes a file as a listing shows it, or what From has left of one.
func NewBundledFile(f store.File, relativePath string, original int) BundledFile {
	b := BundledFile{Inode: f.Inode, Path: relativePath, Original: original, Offset: f.Blocks[0].Offset}
	for _, block := range f.Blocks {
		b.Blocks = append(b.Blocks, [3]uint64{block.ID, block.Stamp, uint64(block.Length)})
	}
	return b
}

// From returns a file without the blocks that start before an offset.
func From(f store.File, offset int64) store.File {
	for len(f.Blocks) > 0 && f.Blocks[0].Offset < offset {
		f.Length, f.Blocks = f.Length-f.Blocks[0].Length, f.Blocks[1:]
	}
	return f
}

// Matches reports whether a file has just the blocks that it was bundled with.
func (f BundledFile) Matches(now store.File) bool {
	return Fingerprint(From(now, f.Offset).Blocks) == Fingerprint(f.AsEncoded())
}

// Length is that of its blocks in the bundle.
func (f BundledFile) Length() (length int64) {
	for _, b := range f.Blocks {
		length += int64(b[2])
	}
	return length
}

// Share is the part of some bytes of the bundle's that falls to a file of the given length.
func (b Bundle) Share(bytes, length int64) int64 {
	var total int64
	for _, f := range b.Files {
		total += f.Length()
	}
	return int64(float64(bytes) * float64(length) / float64(max(total, 1)))
}

// OfRemainders reports whether it has large files' remainders. Such a bundle has no whole file.
func (b Bundle) OfRemainders() bool { return len(b.Files) > 0 && b.Files[0].Offset > 0 }

// Has reports whether a block is one of the bundle's data members.
func (b Bundle) Has(id uint64) bool {
	return slices.ContainsFunc(b.Files, func(f BundledFile) bool {
		return slices.ContainsFunc(f.Blocks, func(block [3]uint64) bool { return block[0] == id })
	})
}

// AsEncoded returns the file's blocks, without replicas.
func (f BundledFile) AsEncoded() []store.Block {
	blocks := make([]store.Block, len(f.Blocks))
	offset := f.Offset
	for i, b := range f.Blocks {
		blocks[i] = store.Block{ID: b[0], Stamp: b[1], Offset: offset, Length: int64(b[2])}
		offset += blocks[i].Length
	}
	return blocks
}

// Interleave puts the blocks of a bundle's files in the order of its stripes: the first block of
// each file, then the second, and so on. So the short last blocks of like files come together.
func Interleave(files [][]store.Block) []store.Block {
	var blocks []store.Block
	for i, more := 0, true; more; i++ {
		more = false
		for _, f := range files {
			if i < len(f) {
				blocks, more = append(blocks, f[i]), true
			}
		}
	}
	return blocks
}

// Encode returns the attribute's value. It leaves out the longest paths if they do not fit.
func (b Bundle) Encode() ([]byte, error) {
	b.Version, b.Files = bundleVersion, slices.Clone(b.Files)
	for {
		value, err := json.Marshal(b)
		if err != nil || len(value) <= maxBundleBytes {
			return value, err
		}
		longest := slices.MaxFunc(b.Files, func(x, y BundledFile) int { return cmp.Compare(len(x.Path), len(y.Path)) })
		if longest.Path == "" {
			return nil, fmt.Errorf("the record of a bundle under %s does not fit in an attribute; use a narrower code", b.Dir)
		}
		b.Files[slices.IndexFunc(b.Files, func(f BundledFile) bool { return f.Inode == longest.Inode })].Path = ""
	}
}

// ErrBadRecord means that a bundle's attribute cannot be read.
var ErrBadRecord = errors.New("the bundle's record is damaged")

// ParseBundle reads the attribute, and returns nil for none.
func ParseBundle(value []byte) (*Bundle, error) {
	if value == nil {
		return nil, nil
	}
	b := new(Bundle)
	err := json.Unmarshal(value, b)
	if b.Version > bundleVersion {
		return nil, fmt.Errorf("its %s attribute has format %d: %w", BundleAttr, b.Version, ErrNewer)
	}
	if err != nil || !b.valid() {
		return nil, fmt.Errorf("%w; delete its directory under parity_root/bundles, and its files get their replicas back", ErrBadRecord)
	}
	return b, nil
}

func (b *Bundle) valid() bool {
	blocks, inodes := 0, map[uint64]bool{}
	for _, f := range b.Files {
		tooLong := func(block [3]uint64) bool { return block[2] > MaxBlockSize }
		if f.Inode == 0 || f.Offset < 0 || inodes[f.Inode] || f.Original < 1 || f.Original > maxReplication || len(f.Blocks) == 0 || slices.ContainsFunc(f.Blocks, tooLong) {
			return false
		}
		blocks, inodes[f.Inode] = blocks+len(f.Blocks), true
	}
	return b.Version == bundleVersion && path.IsAbs(b.Dir) && blocks > 0 && blocks <= MaxBundleBlocks
}

// Bundles holds the records of all bundles.
func (r Root) Bundles() string { return path.Join(string(r), "bundles") }

// BundlesOf holds the records of the bundles under the snapshottable directory with the given inode.
func (r Root) BundlesOf(dir uint64) string { return fmt.Sprintf("%s/%d", r.Bundles(), dir) }

// Record is the empty directory whose inode names a bundle, and whose attributes describe it.
func (r Root) Record(dir, bundle uint64) string {
	return fmt.Sprintf("%s/%04d/%d", r.BundlesOf(dir), bundle%buckets, bundle)
}
