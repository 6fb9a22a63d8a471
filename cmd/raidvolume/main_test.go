package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
)

type shell struct {
	t             *testing.T
	cluster       *local.Cluster
	config, cache string
}

func newShell(t *testing.T) *shell {
	dir := t.TempDir()
	// This name is too long for a socket's address.
	s := &shell{t: t, config: filepath.Join(dir, "config.yaml"), cache: filepath.Join(dir, strings.Repeat("long", 30))}
	var err error
	s.cluster, err = local.New(local.Options{Racks: []int{4, 4, 4, 4, 4}})
	if err == nil {
		err = os.WriteFile(s.config, fmt.Appendf(nil, "volumes: [{name: home, path: /volumes/home, cache_dir: %q}]", s.cache), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func (s *shell) run(ctx context.Context, line string) (_ cli.Exit, stdout, stderr string) {
	var out, errs strings.Builder
	exit := cli.Run(ctx, program, cli.Env{
		Stdout: &out, Stderr: &errs, Getenv: func(string) string { return s.config },
		Dial: func(context.Context, config.Cluster, func(context.Context) error) (store.Cluster, error) {
			return s.cluster, nil
		},
	}, strings.Fields(line))
	return exit, out.String(), errs.String()
}

func (s *shell) want(line string, want cli.Exit, text string) {
	s.t.Helper()
	exit, stdout, stderr := s.run(s.t.Context(), line)
	if exit != want || !strings.Contains(stdout+stderr, text) {
		s.t.Errorf("%s: exit %d, want %d and %q:\n%s%s", line, exit, want, text, stdout, stderr)
	}
	if strings.Contains(line, "--json") && (!json.Valid([]byte(stdout)) || strings.Contains(stdout, "null")) {
		s.t.Errorf("%s printed %s", line, stdout)
	}
}

// serve returns once the server answers.
func (s *shell) serve() (stop func()) {
	ctx, cancel := context.WithCancel(s.t.Context())
	ended := make(chan string, 1)
	go func() {
		exit, _, stderr := s.run(ctx, "serve home --nfs :0")
		ended <- fmt.Sprint("exit ", exit, "\n", stderr)
	}()
	for ; len(ended) == 0; time.Sleep(5 * time.Millisecond) {
		if conn, err := dialServer(s.cache); err == nil {
			conn.Close()
			break
		}
	}
	return func() {
		cancel()
		if log := <-ended; !strings.HasPrefix(log, "exit 0") || !strings.Contains(log, "address=127.0.0.1:") || !strings.Contains(log, "released") {
			s.t.Errorf("the server ended with %s", log)
		}
	}
}

func TestCommandsWorkWithAServerAndWithout(t *testing.T) {
	s := newShell(t)
	everything := func(served bool) {
		s.want("flush home", cli.OK, "home is in the cluster, as of commit 1")
		s.want("stats HOME", cli.OK, "in 1 inode")
		s.want("stats home --json", cli.OK, fmt.Sprint(`"served": `, served))
		s.want("gc --dry-run", cli.OK, "home: would reclaim 0 B")
		s.want("gc --all", cli.OK, "home: reclaimed 0 B")
		s.want("gc home --json", cli.OK, `"bytes_reclaimed": 0`)
		s.want("check --read --json", cli.OK, `"affected": []`)
		s.want("check --repair", cli.OK, "0 mended")
		s.want("recover home --json", cli.OK, `"read_only": false`)
	}
	stop := s.serve()
	everything(true)
	s.want("serve home --nfs :0", cli.Failed, "is being served")
	stop()
	everything(false)
}

func TestSnapshotsWithAServerAndWithout(t *testing.T) {
	s := newShell(t)
	everything := func() {
		s.want("snapshot list home --json", cli.OK, `"snapshots": []`)
		s.want("snapshot create home été", cli.OK, "home: took .snapshots/été")
		s.want("snapshot create home été", cli.Failed, "already")
		s.want("snapshot list home", cli.OK, "Z  été\n")
		s.want("stats home", cli.OK, "only in 1 snapshot")
		s.want("snapshot delete home été --json", cli.OK, `"name": "été"`)
		s.want("snapshot delete home été", cli.Failed, "see raidvolume snapshot list home")
	}
	stop := s.serve()
	everything()
	stop()
	everything()
	s.want("snapshot create home", cli.OK, "took .snapshots/2")
	for line, text := range map[string]string{
		"snapshot":                       "say create, list or delete",
		"snapshot make home":             "unknown command",
		"snapshot delete home":           "--help",
		"snapshot create home a/b":       "no name for a snapshot",
		"snapshot create home ..":        "no name for a snapshot",
		"snapshot create home daily-one": "belong to the schedule",
	} {
		s.want(line, cli.BadUsage, text)
	}
}

func TestLostMetadataIsLostData(t *testing.T) {
	s := newShell(t)
	s.serve()()
	var holders []store.NodeID
	s.cluster.Inspect(func(c local.Copy) { holders = append(holders, c.Node) })
	if err := s.cluster.Stop(holders...); err != nil {
		t.Fatal(err)
	}
	s.want("check", cli.Lost, "bring DataNodes back")
	s.want("recover home", cli.Lost, "bring DataNodes back")
}

func TestExtract(t *testing.T) {
	s := newShell(t)
	const journal = "../../volume/internal/tree/testdata/v1"
	out := filepath.Join(t.TempDir(), "out")
	s.want("extract home "+journal+" "+out+" --json", cli.OK, `"partial": []`)
	if got, err := os.ReadFile(filepath.Join(out, "gone")); string(got) != "s\x00\x00e by" {
		t.Errorf("got %q, %v", got, err)
	}
	if target, err := os.Readlink(filepath.Join(out, "dir", "link")); target != "../file" {
		t.Errorf("got %q, %v", target, err)
	}
	s.want("extract home "+journal+" "+out, cli.Failed, "does not exist yet")
	s.want("extract home "+out+" "+out+"2", cli.Failed, "has no journal")
}

func TestMistakes(t *testing.T) {
	s := newShell(t)
	occupied := t.TempDir()
	if err := os.WriteFile(filepath.Join(occupied, "stray"), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	for line, text := range map[string]string{
		"":                                     "name a command",
		"stats":                                "see raidvolume stats --help",
		"stats hmoe":                           "it has home",
		"gc hmoe":                              "it has home",
		"mount home " + s.cache + "/missing":   "is not a directory",
		"mount home " + filepath.Dir(s.cache):  "would hide the cache_dir",
		"serve home --nfs 2049":                "write host:port",
		"serve home --nfs 0.0.0.0:2049":        "list the clients with --allow",
		"serve home --allow pc7.example.com":   "use addresses or networks",
		"serve home --allow 192.0.2.0/24,10/8": "use addresses or networks",
		"mount home " + occupied:               `such as ["stray"]`,
	} {
		s.want(line, cli.BadUsage, text)
	}
	s.want("serve home --root-squash --no-root-squash", cli.BadUsage, "none of the others")
	for _, verb := range []string{"flush", "stats", "gc", "check", "recover"} {
		s.want(verb+" home", cli.Failed, "mount or serve makes one")
	}
}
