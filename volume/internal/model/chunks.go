package model

import "github.com/hdfsraid/hdfsraid/internal/packstore"

// A ChunkID numbers a chunk, from 1. It is far shorter to store than the hash, and never reused.
type ChunkID uint64

// A Hash is the BLAKE3 of a chunk's bytes before compression.
type Hash [32]byte

// MaxChunk is the largest that a chunk may be.
const MaxChunk = 1 << 20

// A Chunk is a piece of content, and its place.
type Chunk struct {
	ID     ChunkID
	Hash   Hash
	Size   int64
	Pack   packstore.ID
	Offset int64 // In the pack.
	Stored int64 // Its length there. It is compressed if this is less than Size.
}

// VoidPack is never stored. Bytes that a journal has lost are committed as lying in it.
var VoidPack = packstore.ID([]byte("lost in journal."))
