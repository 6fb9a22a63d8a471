//go:build linux

package e2e

import (
	"crypto/rand"
	"os"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
)

func TestDeletingFreesAVolumeThatIsOverItsQuota(t *testing.T) {
	s := newScene(t)
	v := s.newVolume("limited")
	server := v.mount()
	old := make([]byte, 3<<20)
	rand.Read(old) // So that it does not compress.
	s.must(os.WriteFile(v.in("old"), old, 0o644))
	v.flush()
	s.must(s.cluster.SetSpaceQuota("/volumes", 9<<20)) // The pack's replicas alone take more.
	s.must(os.WriteFile(v.in("new"), rig.Content(t, "new", 100_000), 0o644))
	if text := v.command(exitFailed, "flush").Stderr.String(); !strings.Contains(text, "quota") {
		t.Errorf("the flush said %q", text)
	}
	s.must(os.Remove(v.in("old")))
	v.command(exitOK, "gc", "--all")
	if after := v.stats(); after.Unique != 100_000 || after.Stored > 1<<20 {
		t.Errorf("got %+v", after)
	}
	server.terminate()
}
