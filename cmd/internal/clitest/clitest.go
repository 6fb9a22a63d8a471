// Package clitest runs transcripts of a command, in process, against the local back end.
//
// Beside testscript's own commands, a script has:
//
//	NAME [-exit N] [-stdout closed|full] [-interrupt] ARG...   the program; N is 0 unless given
//	cluster NODES...          a new cluster with so many nodes in each rack; the first is 5 racks of 4
//	domains N                 deals the nodes out among the upgrade domains ud0, ud1 and so on
//	put PATH BYTES [COPY]     a file of random bytes in blocks of 16 KiB, and a local copy
//	put-text PATH FILE        a file with a local file's content
//	lt-pack PATH BYTES        an LT pack in the volume at PATH; sets $PACK to its path and $VAULT to the volume's directory
//	remember NAME             sets a variable to the last stdout
//	kill-rack RACK..., stop-rack RACK...
//	lose PATH BLOCK...        removes every replica of some blocks
//	alter PATH BLOCK          changes a replica and its checksums
//	delete PATH, append PATH, safemode, quota DIR BYTES
//	rot PATH BLOCK            flips a bit of a replica, and leaves its checksums
//	setrep PATH N, pause BRAKE..., upgrade   the last starts a rolling upgrade
//	serve FILE                answers every request at the default address with a local file
//	daemon ADDRESS FILE       a RaidNode's real server, with the config as it is now; FILE is its apitest.State
//	depose ADDRESS NEXT       has the first finish its next task's work, lose the lead, and NEXT take it
//	tasks ADDRESS N           checks how many tasks a RaidNode has begun
//	expand FILE...            replaces variables such as $WORK in local files
//	snapshot DIR NAME
//	deny PATH                 makes listing a directory fail
//	slice FILE FROM TO OUT    copies part of a local file
//	json stdout|stderr KEY=VALUE...   one document, with no null; a KEY is as in files.0.path
//
// In a PATH or an ARG, \n is a newline.
package clitest

import (
	"bytes"
	"context"
	"io"
	"io/fs"
	"iter"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/hdfsraid/hdfsraid/cmd/internal/api/apitest"
	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/backend"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
)

const blockSize = 16 << 10

// A world is the cluster of one script.
type world struct {
	*local.Cluster
	random *rand.ChaCha8
	denied string
	// unreadable blocks are listed, but their DataNodes fail to serve them.
	unreadable []uint64

	mu sync.Mutex // Guards servers.
	// servers has the real address for each that a config names.
	servers  map[string]string
	backends map[string]*apitest.Backend
}

func (w *world) List(ctx context.Context, dir, after string) iter.Seq2[store.File, error] {
	if dir == w.denied {
		return func(yield func(store.File, error) bool) { yield(store.File{}, fs.ErrPermission) }
	}
	return w.Cluster.List(ctx, dir, after)
}

func (w *world) ReadReplica(ctx context.Context, b store.Block, node store.NodeID, offset, length int64) (io.ReadCloser, error) {
	if slices.Contains(w.unreadable, b.ID) {
		return nil, syscall.EIO
	}
	return w.Cluster.ReadReplica(ctx, b, node, offset, length)
}

type worldKey struct{}

type command = func(ts *testscript.TestScript, neg bool, args []string)

// Run runs the scripts in testdata. $HDFSRAID_CONFIG starts as $WORK/config.yaml.
func Run(t *testing.T, name string, program cli.Program) {
	commands := map[string]command{}
	for verb, act := range map[string]func(script, []string){
		name:      func(s script, args []string) { s.run(program, args) },
		"cluster": script.newCluster,
		"put":     script.put,
		"put-text": func(s script, args []string) {
			s.Check(s.w.Put(args[0], strings.NewReader(s.ReadFile(args[1])), local.PutOptions{}))
		},
		"remember":  func(s script, args []string) { s.Setenv(args[0], strings.TrimSpace(s.ReadFile("stdout"))) },
		"lt-pack":   script.putFountain,
		"lose":      script.lose,
		"alter":     script.alter,
		"rot":       script.rot,
		"lt-rot":    script.rotShards,
		"lt-fail":   script.failShards,
		"setrep":    script.setReplication,
		"pause":     script.pause,
		"serve":     script.serve,
		"daemon":    script.daemon,
		"expand":    script.expand,
		"depose":    script.depose,
		"offer":     script.offer,
		"tasks":     script.tasks,
		"upgrade":   func(s script, _ []string) { s.w.SetRollingUpgrade(true) },
		"slice":     script.slice,
		"json":      script.json,
		"kill-rack": func(s script, racks []string) { s.Check(s.w.Kill(s.nodes(racks)...)) },
		"stop-rack": func(s script, racks []string) { s.Check(s.w.Stop(s.nodes(racks)...)) },
		"delete":    func(s script, args []string) { s.Check(s.w.Delete(s.ctx, args[0])) },
		"append":    func(s script, args []string) { s.Check(s.w.Append(args[0], strings.NewReader("more"))) },
		"quota":     func(s script, args []string) { s.Check(s.w.SetQuota(args[0], int64(s.number(args[1])))) },
		"domains":   func(s script, args []string) { s.w.SetUpgradeDomains(s.number(args[0])) },
		"safemode":  func(s script, _ []string) { s.w.SetSafeMode(true) },
		"snapshot":  func(s script, args []string) { s.Check(s.w.TakeSnapshot(args[0], args[1])) },
		"deny":      func(s script, args []string) { s.w.denied = args[0] },
	} {
		commands[verb] = func(ts *testscript.TestScript, neg bool, args []string) {
			if neg {
				ts.Fatalf("%s cannot be negated", verb)
			}
			words := make([]string, len(args))
			for i, arg := range args {
				words[i] = strings.ReplaceAll(arg, `\n`, "\n")
			}
			act(script{ts, t.Context(), ts.Value(worldKey{}).(*world)}, words)
		}
	}
	testscript.Run(t, testscript.Params{Dir: "testdata", Cmds: commands, Setup: func(env *testscript.Env) error {
		cluster, err := local.New(local.Options{Racks: []int{4, 4, 4, 4, 4}})
		env.Values[worldKey{}] = &world{Cluster: cluster, random: rand.NewChaCha8([32]byte{}), servers: map[string]string{}, backends: map[string]*apitest.Backend{}}
		env.Setenv("HDFSRAID_CONFIG", env.WorkDir+"/config.yaml")
		return err
	}})
}

type script struct {
	*testscript.TestScript
	ctx context.Context
	w   *world
}

type brokenWriter struct{ err error }

func (b brokenWriter) Write([]byte) (int, error) { return 0, b.err }

func (s script) run(program cli.Program, args []string) {
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	env := cli.Env{
		Stdout: s.Stdout(), Stderr: s.Stderr(), Getenv: s.Getenv,
		DialWeb: s.w.dialWeb,
		Dial: func(ctx context.Context, c config.Cluster, _ func(context.Context) error) (store.Cluster, error) {
			if c.EmbeddedDir != "" {
				return backend.Dial(ctx, c, nil)
			}
			return s.w, nil
		},
	}
	want := cli.OK
	if len(args) > 1 && args[0] == "-exit" {
		want, args = cli.Exit(s.number(args[1])), args[2:]
	}
	if len(args) > 1 && args[0] == "-stdout" {
		env.Stdout, args = brokenWriter{map[string]error{"closed": syscall.EPIPE, "full": syscall.ENOSPC}[args[1]]}, args[2:]
	}
	if len(args) > 0 && args[0] == "-interrupt" {
		cancel()
		args = args[1:]
	}
	if got := cli.Run(ctx, program, env, args); got != want {
		s.Fatalf("exit code %d, want %d", got, want)
	}
}

func (s script) number(word string) int {
	n, err := strconv.Atoi(word)
	s.Check(err)
	return n
}

func (s script) newCluster(args []string) {
	var options local.Options
	for _, arg := range args {
		options.Racks = append(options.Racks, s.number(arg))
	}
	var err error
	s.w.Cluster, err = local.New(options)
	s.Check(err)
}

func (s script) put(args []string) {
	data := make([]byte, s.number(args[1]))
	_, err := io.ReadFull(s.w.random, data)
	s.Check(err)
	s.Check(s.w.Put(args[0], bytes.NewReader(data), local.PutOptions{BlockSize: blockSize}))
	if len(args) > 2 {
		s.Check(os.WriteFile(s.MkAbs(args[2]), data, 0o600))
	}
}

func (s script) nodes(racks []string) (ids []store.NodeID) {
	for _, rack := range racks {
		ids = append(ids, s.w.NodesInRack(rack)...)
	}
	return ids
}

func (s script) block(path, index string) store.Block {
	file, err := s.w.Stat(s.ctx, path)
	s.Check(err)
	return file.Blocks[s.number(index)]
}

func (s script) lose(args []string) {
	s.w.SetSafeMode(true) // Or the NameNode would copy the others as each replica goes.
	for _, index := range args[1:] {
		b := s.block(args[0], index)
		for _, r := range b.Replicas {
			s.Check(s.w.RemoveReplica(b, r.Node))
		}
	}
	s.w.SetSafeMode(false)
	s.Check(s.w.Flush())
}

func (s script) alter(args []string) {
	b := s.block(args[0], args[1])
	s.Check(s.w.Alter(b, b.Replicas[0].Node, 0))
}

func (s script) slice(args []string) {
	part := s.ReadFile(args[0])[s.number(args[1]):s.number(args[2])]
	s.Check(os.WriteFile(s.MkAbs(args[3]), []byte(part), 0o600))
}

// offer registers a stand-in, which offers just the blocks of the given files.
func (s script) offer(paths []string) {
	offers := s.w.RegisterStandIn("test")
	for _, path := range paths {
		f, err := s.w.Stat(s.ctx, path)
		s.Check(err)
		for _, b := range f.Blocks {
			offers.Change([]store.Offer{{ID: b.ID, Stamp: b.Stamp, Length: b.Length}}, nil)
		}
	}
}
