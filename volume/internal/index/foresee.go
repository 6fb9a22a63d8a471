package index

import (
	"slices"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// NamesOf gives the entries that lead to a file.
func (x *Index) NamesOf(ino model.Ino) (found []model.Entry, err error) {
	err = x.view(func(s *snapshot) error {
		found = slices.Collect(s.namesOf(ino))
		return nil
	})
	return found, err
}

// PacksAfter gives every pack as it would be after a commit that adds and drops none. It changes nothing.
func (x *Index) PacksAfter(c *model.Commit) (found []PackUse, err error) {
	err = x.walk(func(s *snapshot) error {
		p, err := makePlan(s, c, false)
		if err != nil {
			return err
		}
		for use := range list(s, packs, nil, nil, decodePack) {
			found = append(found, *p.pack(use.ID))
		}
		return nil
	})
	return found, err
}

// Unused reports whether the index has a chunk, and no file uses it.
func (x *Index) Unused(id model.ChunkID) (unused bool, err error) {
	err = x.view(func(s *snapshot) error {
		c, found := s.chunk(id)
		unused = found && c.refs == 0
		return nil
	})
	return unused, err
}
