package index

import (
	"fmt"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// Xattrs implements model.Base.
func (x *Index) Xattrs(ino model.Ino) (found model.Xattrs, err error) {
	err = x.view(func(s *snapshot) error {
		found = s.xattrs(ino)
		return nil
	})
	return found, err
}

func (s *snapshot) xattrs(ino model.Ino) model.Xattrs {
	value, _ := s.table(xattrs).get(numberKey(ino))
	return model.Xattrs(value)
}

// setXattrs also deletes those of the files that are removed.
func (p *plan) setXattrs() error {
	var last model.Ino
	for _, f := range p.commit.Xattrs {
		switch _, found := p.inode(f.Ino); {
		case f.Ino <= last || !found:
			return fmt.Errorf("inode %d has extended attributes, but is out of order or unknown", f.Ino)
		case !f.Xattrs.Valid():
			return fmt.Errorf("inode %d has malformed extended attributes", f.Ino)
		case f.Xattrs == "":
			p.changes[xattrs].delete(numberKey(f.Ino))
		default:
			p.changes[xattrs].put(numberKey(f.Ino), []byte(f.Xattrs))
		}
		last = f.Ino
	}
	for _, ino := range p.commit.Removed {
		if p.base.has(xattrs, numberKey(ino)) {
			p.changes[xattrs].delete(numberKey(ino))
		}
	}
	return nil
}

func (v *verifier) checkXattrs() {
	for key, value := range v.all(xattrs) {
		ino := model.Ino(key.number())
		if _, found := v.inode(ino); !found {
			v.report("inode %d has extended attributes, but is missing", ino)
		}
		if !model.Xattrs(value).Valid() {
			v.report("inode %d has malformed extended attributes", ino)
		}
	}
}
