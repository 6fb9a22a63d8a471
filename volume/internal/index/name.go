package index

import "github.com/hdfsraid/hdfsraid/volume/internal/model"

// NameOf gives one of an inode's names. It is for messages, so an index that fails knows of none.
func (x *Index) NameOf(ino model.Ino) (name model.Entry, found bool) {
	_ = x.view(func(s *snapshot) error {
		for name = range s.namesOf(ino) {
			found = true
			break
		}
		return nil
	})
	return name, found
}
