package fstest

import (
	"context"
	"fmt"
	"maps"
	"syscall"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

func (w *Workload) changeXattr(ctx context.Context, fs model.FS, a, _ place) (what string, got, want error) {
	ino, name := a.attr.Ino, []string{"user.a", "user.\xff", "trusted.b"}[w.rand.IntN(3)]
	if w.xattrs[ino] == nil {
		w.xattrs[ino] = map[string]string{}
	}
	if w.rand.IntN(3) == 0 {
		if _, found := w.xattrs[ino][name]; !found {
			want = syscall.ENODATA
		}
		delete(w.xattrs[ino], name)
		return "remove " + name, fs.RemoveXattr(ctx, ino, name), want
	}
	value := string(w.content(w.rand.IntN(1 << w.rand.IntN(14))))
	w.xattrs[ino][name] = value
	return "set " + name, fs.SetXattr(ctx, ino, model.SetXattr{Name: name, Value: value}), nil
}

func (w *Workload) compareXattrs(fs model.FS, ino model.Ino) error {
	all, err := fs.Xattrs(ino)
	if got := maps.Collect(all.All()); err == nil && !maps.Equal(got, w.xattrs[ino]) {
		err = fmt.Errorf("extended attributes %.20q, want %.20q", got, w.xattrs[ino])
	}
	return err
}
