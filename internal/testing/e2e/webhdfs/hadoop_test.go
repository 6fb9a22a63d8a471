package webhdfs

import (
	"fmt"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

// useFsShell runs hadoop fs as Alice. It logs in with SPNEGO, and goes on with a token.
func (s *scene) useFsShell(raidNode string, data []byte) {
	cache, err := s.cluster.Kinit(testcluster.Alice)
	s.must(err)
	shell := func(args ...string) string {
		var complaints strings.Builder
		cmd := s.cluster.FsShell(s.Context(), nil, append([]string{"-fs", "webhdfs://" + raidNode}, args...)...)
		cmd.Env, cmd.Stderr = append(cmd.Env, "KRB5CCNAME="+cache), &complaints
		out, err := cmd.Output()
		if err != nil {
			s.Fatalf("%v: %v\n%s", args, err, &complaints)
		}
		return string(out)
	}
	s.wantBytes("-cat", []byte(shell("-cat", "/data/*")), data)
	if got := shell("-du", "/data"); !strings.HasPrefix(got, fmt.Sprint(fileSize, " ")) || !strings.Contains(got, "/data/a\n") {
		s.Errorf("-du gave %s", got)
	}
	if got := shell("-checksum", "/data/a"); !strings.Contains(got, "MD5-of-2048MD5-of-512CRC32C") {
		s.Errorf("-checksum gave %s", got)
	}
}
