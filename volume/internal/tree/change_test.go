package tree

import (
	"reflect"
	"testing"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

func FuzzDecode(f *testing.F) {
	c := change{millis: 1, removed: []model.Ino{9}, edit: edit{punchEdit, 2, model.Span{Offset: 3, Length: 4}}}
	c.put(model.Inode{Attr: model.Attr{Ino: 2, Size: 9, Mtime: -1}, Target: "target"})
	c.name(1, "name", 2, true)
	f.Add(c.encode(nil))
	c.putXattrs(2, model.Xattrs("").With("user.a", "b"))
	f.Add(c.encode(nil))
	f.Fuzz(func(t *testing.T, rows []byte) {
		c, err := decode(rows, nil)
		if err != nil {
			return
		}
		if again, err := decode(c.encode(nil), nil); !reflect.DeepEqual(c, again) {
			t.Fatalf("%+v came back as %+v, %v", c, again, err)
		}
		l := newLayer(1, nil)
		l.apply(c, nil, 1)
		if changes := l.changes(); len(changes.Inodes)+len(changes.Removed) == 0 {
			t.Fatalf("%+v changed nothing", c)
		}
	})
}
