package fstest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"syscall"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A Workload makes the same random changes to a model.FS and to a plain directory. It keeps nothing
// of the FS between calls, so the FS may be reopened. One seed always gives the same steps.
type Workload struct {
	// MaxWrite bounds a write. Files grow to a few times as much.
	MaxWrite int

	dir    string
	rand   *rand.Rand
	steps  int
	xattrs map[model.Ino]map[string]string // Not every system's plain directory could hold them.
}

// NewWorkload needs an empty directory, and an FS that starts empty.
func NewWorkload(dir string, seed uint64) *Workload {
	return &Workload{MaxWrite: 40_000, dir: dir, rand: rand.New(rand.NewPCG(seed, 0)), xattrs: map[model.Ino]map[string]string{}}
}

// A place is a name, which may be free, in a directory that exists on both sides.
type place struct {
	plain string
	dir   model.Ino
	name  string
	attr  model.Attr // Zero if the name is free.
}

// Step makes at most one visible change. It fails if the two sides answer differently.
func (w *Workload) Step(ctx context.Context, fs model.FS) error {
	w.steps++
	a, errA := w.pick(fs)
	b, errB := w.pick(fs)
	if err := errors.Join(errA, errB); err != nil {
		return fmt.Errorf("step %d: %w", w.steps, err)
	}
	do := w.changeName
	if a.attr.Type() == model.TypeRegular && w.rand.IntN(5) > 0 {
		do = w.changeFile
	}
	if a.attr.Ino != 0 && w.rand.IntN(10) == 0 {
		do = w.changeXattr
	}
	if what, got, want := do(ctx, fs, a, b); !sameOutcome(got, want) {
		return fmt.Errorf("step %d, %s at %s: got %v, want %v", w.steps, what, a.plain, got, want) //nolint:errorlint // Either may be nil.
	}
	return nil
}

func sameOutcome(got, want error) bool {
	var errno syscall.Errno
	if !errors.As(want, &errno) {
		return got == nil && want == nil
	}
	if runtime.GOOS != "linux" {
		return got != nil
	}
	// POSIX allows each of these for a rename onto a directory that has entries.
	if errno == syscall.ENOTEMPTY || errno == syscall.EEXIST {
		return errors.Is(got, syscall.ENOTEMPTY) || errors.Is(got, syscall.EEXIST) || errors.Is(got, syscall.EISDIR)
	}
	return errors.Is(got, errno)
}

func (w *Workload) pick(fs model.FS) (p place, err error) {
	names := []string{"a", "b", "A", "é \xff\n"}
	p = place{plain: w.dir, dir: model.Root}
	if runtime.GOOS != "linux" {
		names = []string{"a", "b", "c", "d"}
	}
	for depth := 0; ; depth++ {
		p.name = names[w.rand.IntN(len(names))]
		p.plain = filepath.Join(p.plain, p.name)
		p.attr, err = fs.Lookup(p.dir, p.name)
		if errors.Is(err, syscall.ENOENT) {
			return p, nil
		}
		if err != nil || p.attr.Type() != model.TypeDir || depth == 3 || w.rand.IntN(4) == 0 {
			return p, err
		}
		p.dir = p.attr.Ino
	}
}

func (w *Workload) changeName(ctx context.Context, fs model.FS, a, b place) (what string, got, want error) {
	switch n := w.rand.IntN(20); {
	case n < 6:
		_, got = fs.Create(ctx, a.dir, a.name, model.NewFile{Mode: model.TypeRegular | 0o600})
		f, err := os.OpenFile(a.plain, os.O_CREATE|os.O_EXCL, 0o600)
		if err == nil {
			err = f.Close()
		}
		return "create", got, err
	case n < 9:
		_, got = fs.Create(ctx, a.dir, a.name, model.NewFile{Mode: model.TypeDir | 0o700})
		return "mkdir", got, os.Mkdir(a.plain, 0o700)
	case n < 10:
		target := fmt.Sprint("nowhere/", w.steps)
		_, got = fs.Create(ctx, a.dir, a.name, model.NewFile{Mode: model.TypeSymlink | 0o777, Target: target})
		return "symlink", got, os.Symlink(target, a.plain)
	case n < 12 && a.attr.Ino != 0:
		_, got = fs.Link(ctx, a.attr.Ino, b.dir, b.name)
		return "link to " + b.plain, got, os.Link(a.plain, b.plain)
	case n < 13:
		return "unlink", fs.Unlink(ctx, a.dir, a.name), syscall.Unlink(a.plain)
	case n < 15:
		return "rmdir", fs.Rmdir(ctx, a.dir, a.name), syscall.Rmdir(a.plain)
	}
	return "rename to " + b.plain, fs.Rename(ctx, a.dir, a.name, b.dir, b.name, true), syscall.Rename(a.plain, b.plain)
}

func (w *Workload) changeFile(ctx context.Context, fs model.FS, a, _ place) (what string, got, want error) {
	f, err := os.OpenFile(a.plain, os.O_RDWR, 0)
	if err != nil {
		return "open", nil, err
	}
	defer f.Close()
	ino, size := a.attr.Ino, a.attr.Size
	offset, length := w.rand.Int64N(2*int64(w.MaxWrite)), 1+w.rand.IntN(max(1, w.MaxWrite>>w.rand.IntN(6)))
	if w.rand.IntN(4) == 0 && size < 4*int64(w.MaxWrite) {
		offset = size
	}
	where := fmt.Sprintf(" of %d bytes at %d", length, offset)
	switch n := w.rand.IntN(20); {
	case n < 10:
		data := w.content(length)
		_, want = f.WriteAt(data, offset)
		return "write" + where, fs.WriteAt(ctx, ino, data, offset), want
	case n < 12:
		_, want = f.WriteAt(make([]byte, max(0, min(int64(length), size-offset))), offset)
		return "punch" + where, fs.Punch(ctx, ino, offset, int64(length)), want
	case n < 15:
		if w.rand.IntN(5) == 0 {
			offset = 0
		}
		_, got = fs.Setattr(ctx, ino, model.SetAttr{Size: &offset})
		return fmt.Sprint("truncate to ", offset), got, f.Truncate(offset)
	case n < 16:
		perm := 0o600 | w.rand.Uint32N(0o200)
		_, got = fs.Setattr(ctx, ino, model.SetAttr{Perm: &perm, Mtime: new(w.rand.Int64())})
		return "chmod", got, f.Chmod(os.FileMode(perm))
	case n < 17:
		if err := fs.Hold(ino); err != nil {
			return "hold", err, nil
		}
		defer fs.Drop(ino)
		got = errors.Join(fs.Unlink(ctx, a.dir, a.name), compareRange(ctx, fs, ino, f, offset, length))
		return "unlink, then read" + where, got, os.Remove(a.plain)
	}
	return "read" + where, compareRange(ctx, fs, ino, f, offset, length), nil
}

// content is often what was written before, and sometimes compresses.
func (w *Workload) content(length int) []byte {
	data := make([]byte, length)
	seed := [32]byte{byte(w.rand.IntN(32))}
	_, _ = rand.NewChaCha8(seed).Read(data)
	if seed[0] < 4 {
		for i := range data {
			data[i] &= seed[0]
		}
	}
	return data
}

func compareRange(ctx context.Context, fs model.FS, ino model.Ino, f *os.File, offset int64, length int) error {
	got, want := bytes.Repeat([]byte{0xee}, length), make([]byte, length)
	n, err := fs.ReadAt(ctx, ino, got, offset)
	wantN, _ := f.ReadAt(want, offset)
	if err == nil && !bytes.Equal(got[:n], want[:wantN]) {
		err = fmt.Errorf("%d bytes that differ from the plain file's %d", n, wantN)
	}
	return err
}

// Compare checks the FS's names, types, modes, links, targets and bytes against the directory's, and its
// extended attributes against those that were set.
func (w *Workload) Compare(ctx context.Context, fs model.FS) error {
	err := walk(fs, func(name string, attr model.Attr, entries int) error {
		return errors.Join(compareFile(ctx, fs, attr, entries, filepath.Join(w.dir, name)), w.compareXattrs(fs, attr.Ino))
	})
	if err != nil {
		return fmt.Errorf("after step %d: %w", w.steps, err)
	}
	return nil
}

func compareFile(ctx context.Context, fs model.FS, attr model.Attr, entries int, plain string) error {
	var st syscall.Stat_t
	if err := syscall.Lstat(plain, &st); err != nil {
		return err
	}
	mode, links := uint32(st.Mode), uint32(st.Nlink) //nolint:unconvert // Their types depend on the system.
	switch {
	case attr.Type() != mode&model.TypeMask:
		return fmt.Errorf("mode %o, want %o", attr.Mode, mode)
	case attr.Type() == model.TypeDir:
		want, err := os.ReadDir(plain)
		if err == nil && len(want) != entries {
			err = fmt.Errorf("%d entries, want %v", entries, want)
		}
		return err
	case attr.Links != links || attr.Size != st.Size:
		return fmt.Errorf("%d links and %d bytes, want %d and %d", attr.Links, attr.Size, links, st.Size)
	case attr.Type() == model.TypeSymlink:
		got, errGot := fs.Readlink(attr.Ino)
		want, errWant := os.Readlink(plain)
		if got != want {
			return errors.Join(fmt.Errorf("target %q, want %q", got, want), errGot, errWant)
		}
		return nil
	case attr.Mode != mode:
		return fmt.Errorf("mode %o, want %o", attr.Mode, mode)
	}
	f, err := os.Open(plain)
	if err != nil {
		return err
	}
	defer f.Close()
	return compareRange(ctx, fs, attr.Ino, f, 0, int(attr.Size)+1)
}
