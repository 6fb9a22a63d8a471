package fusefs

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func TestAMountHidesNoFile(t *testing.T) {
	b := newBench(t)
	b.put("inside", "")
	must(t, CheckBare(b.dir)) // What shows there is the volume's.
	must(t, b.Unmount())
	must(t, CheckBare(b.dir))

	b.put(".stray", "the only copy")
	m, err := Mount(b.spy, b.dir, Options{})
	if err == nil {
		must(t, m.Unmount())
	}
	for _, err := range []error{err, CheckBare(b.dir)} {
		if err == nil || !strings.Contains(err.Error(), `[".stray"]`) {
			t.Errorf("got %v, want the file named", err)
		}
	}
	b.want(".stray", "the only copy")
	must(t, os.Remove(b.in(".stray")))
	b.mount()
}

func TestAFileThatSlipsUnderAMountIsSeen(t *testing.T) {
	dir := mountPoint(t)
	bare, err := openBare(dir)
	must(t, err)
	defer bare.Close()
	b := &bench{T: t, dir: dir, spy: newSpy(t)}
	b.mount()
	b.put("inside", "")
	must(t, wantEmpty(bare))

	beneath, err := os.OpenRoot(fmt.Sprint("/proc/self/fd/", bare.Fd()))
	must(t, err)
	defer beneath.Close()
	must(t, beneath.WriteFile("late", nil, 0o600))
	if err := wantEmpty(bare); err == nil || !strings.Contains(err.Error(), `["late"]`) {
		t.Errorf("got %v, want the file named", err)
	}
}
