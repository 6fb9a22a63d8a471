package record

import (
	"fmt"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// Xattrs adds a file's extended attributes. Neighbours often have the same, such as an inherited ACL.
func (w *Writer) Xattrs(f model.FileXattrs) {
	if !f.Xattrs.Valid() && w.err == nil {
		w.err = fmt.Errorf("the extended attributes of inode %d are malformed, so no record can hold them", f.Ino)
	}
	w.rows += f.Xattrs.Weight()
	if f.Xattrs == w.last.xattrs {
		w.row(rowSameXattrs)
		w.ino(f.Ino)
		return
	}
	w.row(rowXattrs)
	w.ino(f.Ino)
	w.uint(colAttr, uint64(len(f.Xattrs)))
	w.bytes(colRare, []byte(f.Xattrs))
	w.last.xattrs = f.Xattrs
}

// xattrs reads a row of either kind.
func (r *Reader) xattrs(same bool) model.FileXattrs {
	ino := r.ino()
	if !same {
		p := make([]byte, r.upTo(colAttr, model.MaxXattrBytes))
		r.bytes(colRare, p)
		r.last.xattrs = model.Xattrs(p)
		if !r.last.xattrs.Valid() {
			r.fail("a file's extended attributes are malformed")
		}
	}
	r.weight += r.last.xattrs.Weight()
	return model.FileXattrs{Ino: ino, Xattrs: r.last.xattrs}
}
