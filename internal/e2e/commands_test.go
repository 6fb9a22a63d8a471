package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// The exit codes that scripts rely on.
const (
	exitOK            = 0
	exitRepairable    = 3
	exitUnrecoverable = 4
)

// A process is one run of a binary. Its output may be read once done is closed.
type process struct {
	cmd            *exec.Cmd
	stdout, stderr bytes.Buffer
	done           chan struct{}
}

// start runs a binary with the scene's config, until the test ends at the latest.
func (s *scene) start(binary string, args ...string) *process {
	s.Helper()
	return s.startFor(patience, binary, args...)
}

func (s *scene) startFor(limit time.Duration, binary string, args ...string) *process {
	s.Helper()
	ctx, cancel := context.WithTimeout(s.Context(), limit)
	p := &process{done: make(chan struct{})}
	p.cmd = exec.CommandContext(ctx, filepath.Join(binDir, binary), append([]string{"--config", s.config}, args...)...)
	p.cmd.Stdout, p.cmd.Stderr = &p.stdout, &p.stderr
	if err := p.cmd.Start(); err != nil {
		cancel()
		s.Fatal(err)
	}
	go func() {
		defer close(p.done)
		defer cancel()
		_ = p.cmd.Wait() // Callers look at the exit code.
	}()
	s.Cleanup(func() { <-p.done })
	return p
}

// wait returns the exit code, or -1 after a signal.
func (p *process) wait() int {
	<-p.done
	return p.cmd.ProcessState.ExitCode()
}

func (p *process) ended() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

func (s *scene) wantExit(p *process, want int) *process {
	s.Helper()
	if got := p.wait(); got != want {
		stdout := p.stdout.String()
		if p.cmd.Args[3] == "cat" {
			stdout = ""
		}
		s.Fatalf("%s %s: exit code %d, want %d\n%s%s", filepath.Base(p.cmd.Path), strings.Join(p.cmd.Args[3:], " "), got, want, stdout, &p.stderr)
	}
	return p
}

func (s *scene) shell(wantExit int, args ...string) *process {
	s.Helper()
	return s.wantExit(s.start("raidshell", args...), wantExit)
}

// pass runs raidnode --once.
func (s *scene) pass() *process {
	s.Helper()
	return s.wantExit(s.start("raidnode", "--once"), exitOK)
}

func shellJSON[T any](s *scene, wantExit int, args ...string) (v T) {
	s.Helper()
	out := s.shell(wantExit, append(args, "--json")...).stdout.Bytes()
	if err := json.Unmarshal(out, &v); err != nil {
		s.Fatalf("raidshell %v: %v\n%s", args, err, out)
	}
	return v
}

// The JSON is spelled out here, as in a user's script, so that a renamed field fails a test.
type (
	status struct {
		State  string `json:"state"`
		Reason string `json:"reason"`
		Code   string `json:"code"`
		Parity string `json:"parity"`
	}
	repairs struct {
		BlocksRepaired int   `json:"blocks_repaired"`
		BytesRead      int64 `json:"bytes_read"`
		BadReplicas    []struct {
			Block string `json:"block"`
			Node  string `json:"node"`
		} `json:"bad_replicas"`
	}
)

func (s *scene) status(path string) status {
	s.Helper()
	return shellJSON[status](s, exitOK, "stat", path)
}

func (s *scene) repair(paths ...string) repairs {
	s.Helper()
	return shellJSON[repairs](s, exitOK, append([]string{"repair"}, paths...)...)
}

// fsck checks the exit code, and that stdout has the unrecoverable files and nothing else.
func (s *scene) fsck(wantExit int, path string, unrecoverable ...string) {
	s.Helper()
	var want strings.Builder
	for _, name := range unrecoverable {
		want.WriteString(name + "\n")
	}
	if got := s.shell(wantExit, "fsck", path).stdout.String(); got != want.String() {
		s.Fatalf("fsck %s printed\n%swant\n%s", path, got, &want)
	}
}

func (s *scene) wantCat(files ...*file) {
	s.Helper()
	for _, f := range files {
		if got := s.shell(exitOK, "cat", f.path).stdout.Bytes(); !bytes.Equal(got, f.data) {
			s.Fatalf("cat %s gave %d bytes that are not the file's %d", f.path, len(got), len(f.data))
		}
	}
}

// wantCatFails checks that cat gives right bytes only, and none from the lost block on.
func (s *scene) wantCatFails(f *file, lostBlock int) {
	s.Helper()
	p := s.shell(exitUnrecoverable, "cat", f.path)
	if !bytes.HasPrefix(f.data[:lostBlock*blockSize], p.stdout.Bytes()) {
		s.Fatalf("cat %s gave %d bytes, which are not a start of the %d before the loss", f.path, p.stdout.Len(), lostBlock*blockSize)
	}
	if !strings.Contains(p.stderr.String(), f.path) {
		s.Errorf("the error of cat does not name %s: %s", f.path, &p.stderr)
	}
}
