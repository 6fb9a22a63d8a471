package client

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/world"
)

func TestFS(t *testing.T) {
	w := world.New(t, 1)
	names := []string{"a/b/c", "a/empty", "a/é", "a/z", "top"}
	for i, name := range names {
		w.WriteWith("/"+name, (i+4)%5*70, local.PutOptions{BlockSize: 100})
	}
	c := newClient(w.Cluster, Options{ParityRoot: "/raid"})
	fsys := c.FS(t.Context())
	w.Must(fstest.TestFS(fsys, names...))

	if _, err := fsys.(fs.StatFS).Stat("none"); !os.IsNotExist(err) {
		t.Errorf("a missing file gives %v", err)
	}
	if _, err := fsys.(fs.ReadDirFS).ReadDir("top"); err == nil {
		t.Error("it listed a file")
	}
	if _, err := c.OpenFile(t.Context(), "top"); !errors.Is(err, fs.ErrInvalid) {
		t.Errorf("a relative path gives %v", err)
	}
	w.Lose(w.File("/top").Blocks[1])
	if got, err := fs.ReadFile(fsys, "top"); len(got) != 100 || !errors.Is(err, ErrLost) {
		t.Errorf("a lost block gives %d bytes and %v", len(got), err)
	}
}

func TestOptions(t *testing.T) {
	file := filepath.Join(t.TempDir(), "c.yaml")
	text := "cluster: {namenodes: ['nn:1'], user: a, timeout: 3s}\nparity_root: /p\npolicies: [{paths: [/data]}]"
	if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct{ given, want Options }{
		{Options{}, Options{ParityRoot: "/raid", Timeout: 20 * time.Second}},
		{Options{ConfigFile: file}, Options{NameNodes: []string{"nn:1"}, User: "a", ParityRoot: "/p", Timeout: 3 * time.Second}},
		{
			Options{ConfigFile: file, HadoopConfDir: "/h", User: "b", ParityRoot: "/q/", Timeout: time.Second},
			Options{HadoopConfDir: "/h", User: "b", ParityRoot: "/q", Timeout: time.Second},
		},
	} {
		c.want.ConfigFile = c.given.ConfigFile
		if got, err := c.given.resolve(); err != nil || !reflect.DeepEqual(got, c.want) {
			t.Errorf("got %+v and %v, want %+v", got, err, c.want)
		}
	}
	for want, o := range map[string]Options{"parity root": {ParityRoot: "raid"}, "cannot be read": {ConfigFile: file + "x"}} {
		if _, err := o.resolve(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
