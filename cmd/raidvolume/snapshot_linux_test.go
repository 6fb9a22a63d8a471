package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
)

// mountForScripts gives a way to run bash in a mount that lasts as long as the test.
func (s *shell) mountForScripts() (sh func(script string)) {
	t := s.t
	dir := t.TempDir()
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan string, 1)
	go func() {
		exit, _, stderr := s.run(ctx, "mount home "+dir)
		ended <- fmt.Sprint("exit ", exit, "\n", stderr)
	}()
	t.Cleanup(func() {
		cancel()
		if log := <-ended; !strings.HasPrefix(log, "exit 0") {
			t.Errorf("the server ended with %s", log)
		}
	})
	for ; len(ended) == 0; time.Sleep(5 * time.Millisecond) {
		if table, _ := os.ReadFile("/proc/self/mountinfo"); strings.Contains(string(table), " "+dir+" ") {
			break
		}
	}
	return func(script string) {
		t.Helper()
		const start = `cd "$1"; export LC_ALL=C; refused() { ! "$@" 2>"$said" && grep -q 'Read-only file system' "$said"; }; said=$2; `
		cmd := exec.CommandContext(t.Context(), "bash", "-eux", "-c", start+script, "bash", dir, filepath.Join(t.TempDir(), "said"))
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v:\n%s", err, out)
		}
	}
}

func TestCpUndoesRmInAMount(t *testing.T) {
	if testing.Short() {
		t.Skip("needs FUSE")
	}
	s := newShell(t)
	sh := s.mountForScripts()
	// The kernel must remember neither that there is no such snapshot, nor later that there is.
	sh(`mkdir -p work/sub; seq 100000 >work/sub/file; ln work/sub/file work/twin; ln -s twin work/link; chmod 640 work/twin
		[ ! -e .snapshots/before ]; [ -z "$(ls .snapshots)" ]`)
	s.want("snapshot create home before", cli.OK, "took")
	sh(`[ "$(ls .snapshots)" = before ]; [ "$(ls -A)" = work ]; [ "$(du -a . | wc -l)" = 5 ]
		[ ! work/twin -ef .snapshots/before/work/twin ]
		chmod 600 work/twin; echo spoilt >work/twin
		refused sh -c ': >>.snapshots/before/work/twin'
		refused rm .snapshots/before/work/twin
		refused mkdir .snapshots/mine
		find . -mindepth 1 -delete; [ -z "$(ls -A)" ]`)
	s.want("gc home", cli.OK, "")
	sh(`cp -a .snapshots/before/. .
		seq 100000 | cmp - work/link; [ work/twin -ef work/sub/file ]; [ "$(stat -c %a work/twin)" = 640 ]
		(cd .snapshots/before/work/sub; [ "$(env pwd -P)" = "$1/.snapshots/before/work/sub" ])
		echo newer >work/twin`)
	s.want("snapshot delete home before", cli.OK, "deleted")
	sh(`[ ! -e .snapshots/before ]; [ "$(stat -c %h .snapshots)" = 2 ]`)
	s.want("snapshot create home before", cli.OK, "took")
	sh(`[ "$(cat .snapshots/before/work/twin)" = newer ]`)
	s.want("check --read", cli.OK, "healthy")
}
