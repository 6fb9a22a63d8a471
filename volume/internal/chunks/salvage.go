package chunks

import (
	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// PackOf returns the id in a pack's header, if that is sound.
func PackOf(header [HeaderSize]byte) (id packstore.ID, ok bool) {
	body, ok := unseal(header[:])
	if !ok || string(body[:len(packMagic)]) != packMagic {
		return id, false
	}
	return packstore.ID(body[len(body)-len(id):]), true
}

// Unpack checks the stored bytes of a chunk that an index gave, and returns its content. That may
// share memory with stored.
func Unpack(c model.Chunk, stored []byte) ([]byte, error) {
	return unpack(c, stored, make([]byte, expansion(c)))
}
