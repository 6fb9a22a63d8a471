//go:build production

package production

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

const domain = "cluster.test"

// A host has its own name, address and mounts. Its one link leads to the router, which has none to
// the real machine, so nothing that runs on a host can reach or be reached from outside.
type host struct {
	name       string
	rack, slot int
	pid        int // Of the process that keeps its namespaces alive.
}

func (h *host) fqdn() string   { return h.name + "." + domain }
func (h *host) subnet() string { return fmt.Sprintf("10.%d.%d.", h.rack, h.slot) }
func (h *host) addr() string   { return h.subnet() + "2" }

// boot makes the host's namespaces, and runs a script of set-up in them.
func (h *host) boot(t *testing.T, script string) {
	t.Helper()
	// cat ends with its input, and so with the test, even if that is killed.
	cmd := exec.Command("unshare", "--net", "--uts", "--mount", "sh", "-ec", "ip link set lo up\n"+script+"\necho; exec cat")
	cmd.Stderr = os.Stderr
	tether, err := cmd.StdinPipe()
	rig.Must(t, err)
	ready, err := cmd.StdoutPipe()
	rig.Must(t, err)
	rig.Must(t, cmd.Start())
	t.Cleanup(func() {
		_ = tether.Close()
		_ = cmd.Wait()
	})
	if _, err := io.ReadFull(ready, make([]byte, 1)); err != nil {
		t.Fatalf("set up %s, which takes root: %v", h.name, err)
	}
	h.pid = cmd.Process.Pid
}

// plugInto links the host to the router.
func (h *host) plugInto(t *testing.T, router *host) {
	t.Helper()
	router.sh(t, fmt.Sprintf("ip link add %[1]s type veth peer name eth0 netns %[2]d; ip addr add %[3]s1/24 dev %[1]s; ip link set %[1]s up",
		h.name, h.pid, h.subnet()))
	h.sh(t, fmt.Sprintf("ip addr add %s/24 dev eth0; ip link set eth0 up; ip route add default via %s1", h.addr(), h.subnet()))
}

// drop has a router discard, with no answer, the packets that match any of the selectors of ip-rule.
func (h *host) drop(t *testing.T, selectors ...string) (mend func(*testing.T)) {
	t.Helper()
	apply := func(t *testing.T, verb string) {
		for _, selector := range selectors {
			h.sh(t, "ip rule "+verb+" "+selector+" blackhole")
		}
	}
	apply(t, "add")
	return func(t *testing.T) { apply(t, "del") }
}

// enter returns the words that run a command on the host as a user, with a clean environment.
func (h *host) enter(user string, command ...string) []string {
	return slices.Concat([]string{
		"nsenter", "--target", fmt.Sprint(h.pid), "--net", "--uts", "--mount",
		"setpriv", "--reuid", user, "--regid", user, "--init-groups", "--pdeathsig", "KILL",
		"env", "-i", "PATH=/usr/sbin:/usr/bin:/sbin:/bin", "HDFSRAID_CONFIG=" + configFile,
	}, command)
}

// start runs a command until the test ends, at the latest.
func (h *host) start(t *testing.T, user string, command ...string) *rig.Process {
	t.Helper()
	words := h.enter(user, command...)
	return rig.StartProgram(t, patience, words[0], words[1:]...)
}

// run returns what a command printed on standard output, if it ends with the exit code wanted.
func (h *host) run(t *testing.T, wantExit int, user string, command ...string) string {
	t.Helper()
	p := h.start(t, user, command...)
	if got := p.Wait(); got != wantExit {
		t.Fatalf("%s on %s: exit code %d, want %d\n%.2000q\n%s", command, h.name, got, wantExit, &p.Stdout, &p.Stderr)
	}
	return p.Stdout.String()
}

func (h *host) sh(t *testing.T, script string) {
	t.Helper()
	h.run(t, 0, "root", "sh", "-ec", script)
}

// A service is a daemon on a host, whose output goes to a file.
type service struct {
	host      *host
	user, log string
	command   []string
	process   *exec.Cmd
	ended     chan struct{}
}

func (s *service) start(t *testing.T) {
	t.Helper()
	log, err := os.OpenFile(s.log, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o644)
	rig.Must(t, err)
	defer log.Close()
	words := s.host.enter(s.user, s.command...)
	s.process = exec.Command(words[0], words[1:]...)
	s.process.Stdout, s.process.Stderr = log, log
	rig.Must(t, s.process.Start())
	s.ended = make(chan struct{})
	go func() {
		_ = s.process.Wait() // stop gives the exit code.
		close(s.ended)
	}()
}

// stop returns the exit code, or -1 if the signal itself ended the service.
func (s *service) stop(signal syscall.Signal) int {
	_ = s.process.Process.Signal(signal) // It may have ended already.
	<-s.ended
	return s.process.ProcessState.ExitCode()
}

// awaitPort waits until something on the host listens.
func (s *service) awaitPort(t *testing.T, port int) {
	t.Helper()
	await(t, func() string {
		select {
		case <-s.ended:
			t.Fatalf("%s ended on %s:\n%s", s.command, s.host.name, testcluster.Tail(s.log))
		default:
		}
		if s.host.run(t, 0, "root", "ss", "-Htln", fmt.Sprint("sport = ", port)) == "" {
			return fmt.Sprintf("nothing listens on %s:%d; see %s", s.host.name, port, s.log)
		}
		return ""
	})
}

// patience is longer than any wait that Hadoop's timers cause. It takes a node for dead after 10.5 minutes.
const patience = 15 * time.Minute

// await polls seldom, since most looks start a process.
func await(t *testing.T, objection func() string) {
	t.Helper()
	deadline := time.Now().Add(patience)
	for why := objection(); why != ""; why = objection() {
		if time.Now().After(deadline) {
			t.Fatalf("after %v: %s", patience, why)
		}
		time.Sleep(2 * time.Second)
	}
}

func writeFile(t *testing.T, path string, mode os.FileMode, lines ...string) {
	t.Helper()
	rig.Must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	rig.Must(t, os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), mode))
}

// local runs a command on the real machine.
func local(t *testing.T, command ...string) {
	t.Helper()
	rig.StartProgram(t, patience, command[0], command[1:]...).WantExit(t, 0)
}
