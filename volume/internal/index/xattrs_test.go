package index

import (
	"bytes"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

func TestXattrsAreReplacedAndRemovedButStayInSnapshots(t *testing.T) {
	short := model.Xattrs("").With("user.a", "b")
	long := short.With("user.long", strings.Repeat("x", model.MaxXattrValue))
	x := small(t)
	c := next(x)
	c.Xattrs = []model.FileXattrs{{Ino: 1, Xattrs: short}, {Ino: 2, Xattrs: long}, {Ino: 3, Xattrs: short}, {Ino: 4, Xattrs: short}}
	check(t, x.Apply(c))
	checkGolden(t, x, "testdata/index-xattrs-v2.gz", "testdata/checkpoint-xattrs-v2", *update)

	c = next(x)
	taken := model.Snapshot{ID: 1, Name: "before", LastIno: c.Head.LastIno}
	c.Head.LastSnapshot, c.Taken = taken.ID, []model.Snapshot{taken}
	check(t, x.Apply(c))
	c = next(x)
	c.Removed, c.Xattrs = []model.Ino{4}, []model.FileXattrs{{Ino: 1}, {Ino: 3, Xattrs: long}}
	check(t, x.Apply(c))
	restored := openNew(t)
	check(t, restored.restore(bytes.NewReader(dump(t, x)), 1))
	for _, x := range []*Index{x, restored} {
		same(t, "problems", must(x.Verify(t.Context())), nil)
		for ino, want := range map[model.Ino]model.Xattrs{1: "", 2: long, 3: long, 4: ""} {
			same(t, "attributes", []byte(must(x.Xattrs(ino))), []byte(want))
		}
		for ino, want := range map[model.Ino]model.Xattrs{1: short, 2: long, 3: short, 4: short} {
			same(t, "attributes in the snapshot", []byte(must(x.AsOf(taken).Xattrs(ino))), []byte(want))
		}
	}
}
