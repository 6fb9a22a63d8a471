package record

import "github.com/hdfsraid/hdfsraid/volume/internal/model"

// The kinds of row. These numbers and those below are stored.
const (
	rowHead = iota
	rowPack
	rowChunk
	rowInode
	rowRemoved
	rowEntry
	rowEdit
	rowHole
	rowExtent
	rowDropped
	rowXattrs
	rowSameXattrs
)

const (
	colRow  = iota
	colRare // The fields of heads, packs and holes, a chunk's pack, and extended attributes.
	colChunkID
	colHash
	colChunkSize
	colChunkPlace
	colStored
	colIno
	colShape
	colAttr // The fields that an inode's shape announces, and the length of extended attributes.
	colSizeLow
	colSizeHigh
	colCtime
	colMtime
	colAtime
	colMillis
	colNanos
	colDir
	colName
	colKeep
	colOffset
	colLength
	colChunk
	colSkip
	columnCount
)

// An inode's shape has a bit for each field that is not as predicted.
const (
	shapeDir = 1 << iota // It is compared with the last directory, and not with the last other file.
	shapeMode
	shapeOwner
	shapeLinks
	shapeSize
	shapeUsed
	shapeRare // Rdev, Target, and the Parent of what is no directory.
	shapeLimit
)

// The directory of an entry, or the parent of a directory.
const (
	dirSame   = iota // As the last time.
	dirNewest        // The last directory among the inodes.
	dirOther         // Its difference from the last time follows.
)

// A time is a tag, whose low bits pick one of three earlier times, and its distance from that.
const (
	timeBase    = 3
	timeMillis  = 4
	timeSeconds = 8
	timeNanos   = 16

	milli = 1_000_000
)

// history is what the rows so far predict of the next. Differences wrap around, so every value
// has an encoding.
type history struct {
	chunk     model.Chunk
	inode     model.Inode
	file, dir model.Inode
	ino       model.Ino // Of the last inode, removal, entry or edit.
	parent    model.Ino // Of the last directory or entry.
	edited    model.Ino
	end       int64 // Of the edit's last extent.
	used      model.ChunkID
	xattrs    model.Xattrs
}

func (h *history) like(dir bool) *model.Inode {
	if dir {
		return &h.dir
	}
	return &h.file
}

// rest is the length of an extent at offset that reaches the end of its file, if that is known.
func (h *history) rest(offset int64) int64 {
	if h.inode.Ino != h.edited {
		return 0
	}
	return h.inode.Size - offset
}

// nanosNear predicts the part of a time below a millisecond: a volume's clock counts up within one.
func nanosNear(base, millis int64) int64 {
	if millis != 0 {
		return 0
	}
	return base % milli
}
