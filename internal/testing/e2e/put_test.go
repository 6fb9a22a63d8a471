package e2e

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
)

// putAndList has Hadoop's own client read what raidshell put wrote.
func (s *scene) putAndList() {
	const dir, exitFailed = "/data/put/", 1
	local := s.TempDir()
	files := map[string][]byte{"empty": nil, "three blocks": bytes.Repeat([]byte("0123456"), 400_000)}
	for name, data := range files {
		s.must(os.WriteFile(filepath.Join(local, name), data, 0o600))
		s.shell(exitOK, "put", filepath.Join(local, name), dir)
	}
	s.shell(exitFailed, "put", filepath.Join(local, "empty"), dir+"three blocks")
	for name, data := range files {
		rig.WantStockRead(s, s.cluster, dir+name, data)
	}
	listed := s.shell(exitOK, "ls", "-R", dir).Stdout.String()
	if strings.Count(listed, "-rw-------  3 ") != 2 || strings.Count(listed, "\n") != 2 || !strings.Contains(listed, " 2800000 ") {
		s.Errorf("ls printed\n%s", listed)
	}
}
