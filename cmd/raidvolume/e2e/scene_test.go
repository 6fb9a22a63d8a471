//go:build linux

package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster/ports"
)

// The exit codes.
const (
	exitOK         = 0
	exitFailed     = 1
	exitRepairable = 3
)

// A scene is one test's use of the cluster. The methods that check something fail the test.
type scene struct {
	testing.TB
	cluster *testcluster.Cluster
}

// newScene takes the shared cluster, and leaves it empty and whole. The test must not be parallel.
func newScene(t testing.TB) *scene {
	t.Helper()
	binDir = rig.BinDir(t)
	rig.Must(t, launchShared())
	s := &scene{t, shared}
	t.Cleanup(func() {
		for _, dir := range []string{"/volumes", "/raid"} {
			s.must(shared.Mkdir(dir))
			s.must(shared.Delete(dir))
		}
		s.must(shared.Revive())
	})
	return s
}

func (s *scene) must(err error) {
	s.Helper()
	rig.Must(s, err)
}

// step logs how long a part of the test took.
func (s *scene) step(name string, do func()) {
	s.Helper()
	began := time.Now()
	s.Logf("%s...", name)
	do()
	s.Logf("%s took %.1f s", name, time.Since(began).Seconds())
}

// run runs an installed program, which must succeed, and returns its output.
func (s *scene) run(program string, args ...string) string {
	s.Helper()
	if _, err := exec.LookPath(program); err != nil {
		s.Fatalf("%v; run scripts/need-tools", err)
	}
	return rig.StartProgram(s, rig.WaitLimit, program, args...).WantExit(s, exitOK).Stdout.String()
}

// goSource is a directory of the Go installation's sources, or with "." all of them.
func (s *scene) goSource(dir string) string {
	s.Helper()
	path, err := filepath.EvalSymlinks(filepath.Join(strings.TrimSpace(s.run("go", "env", "GOROOT")), "src", dir))
	s.must(err)
	return path
}

// unpack pipes a tree through tar into a directory. Members are tar's arguments for a part of it.
func (s *scene) unpack(from, to string, members ...string) {
	s.Helper()
	if len(members) == 0 {
		members = []string{"."}
	}
	s.must(os.MkdirAll(to, 0o755))
	s.run("bash", append([]string{"-o", "pipefail", "-c", `tar -C "$1" -c "${@:3}" | tar -C "$2" -x`, "bash", from, to}, members...)...)
}

func (s *scene) wantSameTree(want, got string) {
	s.Helper()
	s.run("diff", "-r", "-q", "--no-dereference", want, got)
}

// A volume is a config with one volume, as one machine has it.
type volume struct {
	*scene
	name, path string // path is in HDFS.
	config     string
	cacheDir   string
	dir        string // A mount point.
}

// newVolume writes the config. Settings are more of the volume's keys, as in "storage: lt". The
// same name again is the same volume as another machine has it.
func (s *scene) newVolume(name string, settings ...string) *volume {
	s.Helper()
	// The test's own directory would make too long a name for a socket.
	home, err := os.MkdirTemp("", "raidvolume-")
	s.must(err)
	v := &volume{
		scene: s, name: name, path: "/volumes/" + name,
		config: filepath.Join(home, "hdfsraid.yaml"), cacheDir: filepath.Join(home, "cache"), dir: filepath.Join(home, "mnt"),
	}
	s.Cleanup(func() {
		if v.mounted() { // A killed server leaves its mount behind.
			s.must(exec.Command("fusermount3", "-u", "-z", v.dir).Run())
		}
		s.must(os.RemoveAll(home))
	})
	s.must(os.Mkdir(v.dir, 0o755))
	keys := append([]string{fmt.Sprintf("name: %s, path: %s, cache_dir: %q", name, v.path, v.cacheDir)}, settings...)
	s.must(os.WriteFile(v.config, fmt.Appendf(nil, `%scluster: {%s}
%svolumes:
  - {%s}
`, rig.Isolation(ports.Address(s), filepath.Join(home, "state")), s.clusterKeys(home), shortWaits,
		strings.Join(keys, ", ")), 0o600))
	return v
}

const shortWaits = "placement: {settle: 0s, timeout: 90s}\nraid: {claim_timeout: 4s}\n"

// useDefaults takes shortWaits out of the config, for the servers that start from now on.
func (v *volume) useDefaults() {
	v.Helper()
	config, err := os.ReadFile(v.config)
	v.must(err)
	v.must(os.WriteFile(v.config, []byte(strings.Replace(string(config), shortWaits, "", 1)), 0o600))
}

// clusterKeys name an embedded store, if the scene has no cluster.
func (s *scene) clusterKeys(home string) string {
	if s.cluster == nil {
		return fmt.Sprintf("embedded_dir: %q", filepath.Join(home, "store"))
	}
	return fmt.Sprintf("namenodes: [%q], user: %q", s.cluster.NameNode(), s.cluster.Superuser())
}

// in is a path under the mount point.
func (v *volume) in(name string) string { return filepath.Join(v.dir, name) }

// mounted says whether the mount table has anything at the mount point, alive or not.
func (v *volume) mounted() bool {
	table, err := os.ReadFile("/proc/self/mountinfo")
	v.must(err)
	return strings.Contains(string(table), " "+v.dir+" ")
}

// command runs `raidvolume VERB NAME ARGS...` to its end.
func (v *volume) command(wantExit int, verb string, args ...string) *rig.Process {
	v.Helper()
	return rig.Start(v, rig.WaitLimit, "raidvolume", v.config, append([]string{verb, v.name}, args...)...).WantExit(v, wantExit)
}

type stats struct {
	Logical  int64 `json:"logical_bytes"`
	Unique   int64 `json:"unique_bytes"`
	Stored   int64 `json:"stored_bytes"`
	Packed   int64 `json:"pack_bytes"`
	Metadata int64 `json:"metadata_bytes"`
}

func (v *volume) stats() (s stats) {
	v.Helper()
	v.must(json.Unmarshal(v.command(exitOK, "stats", "--json").Stdout.Bytes(), &s))
	return s
}

func (v *volume) destroyCache() {
	v.Helper()
	v.must(os.RemoveAll(v.cacheDir))
}

// A server is a raidvolume that mounts or serves.
type server struct {
	*rig.Process
	volume *volume
}

// start runs `raidvolume VERB NAME ARGS...` until it is ready, and shows its log if the test fails.
func (v *volume) start(ready func() bool, verb string, args ...string) *server {
	v.Helper()
	s := &server{volume: v}
	v.Cleanup(func() {
		if v.Failed() && s.Process != nil && s.Stderr.Len() > 0 {
			v.Logf("the log of %s %s:\n%s", verb, v.name, &s.Stderr)
		}
	})
	s.Process = rig.Start(v, 10*rig.WaitLimit, "raidvolume", v.config, append([]string{verb, v.name}, args...)...)
	for began := time.Now(); !ready(); time.Sleep(10 * time.Millisecond) {
		if s.Ended() || time.Since(began) > rig.WaitLimit {
			v.Fatalf("%s %s did not become ready", verb, v.name)
		}
	}
	return s
}

// mount serves the volume at dir through FUSE.
func (v *volume) mount() *server {
	v.Helper()
	return v.start(func() bool { return isLiveFUSE(v.dir) }, "mount", v.dir)
}

func isLiveFUSE(dir string) bool {
	const fuseMagic = 0x65735546
	var fs syscall.Statfs_t
	return syscall.Statfs(dir, &fs) == nil && fs.Type == fuseMagic
}

// kill is kill -9.
func (s *server) kill() {
	s.volume.Helper()
	s.volume.must(s.Cmd.Process.Kill())
	s.WantExit(s.volume, -1)
}

// logStacks ends the server with the stacks of its goroutines in its log.
func (s *server) logStacks() {
	_ = s.Cmd.Process.Signal(syscall.SIGQUIT) // It may have ended.
	s.Wait()
}

// terminate sends SIGTERM, and wants a clean end.
func (s *server) terminate() {
	s.volume.Helper()
	s.volume.must(s.Cmd.Process.Signal(syscall.SIGTERM))
	s.WantExit(s.volume, exitOK)
}

// flush also waits until the packs have their code.
func (v *volume) flush() {
	v.Helper()
	v.command(exitOK, "flush")
}
