package raidnode_test

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/testing/ltpack"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// A program has what the docs give one: a Node from Open. Its embedded store has a volume with an
// LT pack and a record, under a policy that would raid the record and restore the shards. Its config
// omits the volume.
type program struct {
	*raidnode.Node
	t            *testing.T
	dir          string
	pack, record string
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openProgram(t *testing.T, damage func(c *local.Cluster, shards []store.File)) *program {
	p := &program{t: t, dir: t.TempDir()}
	c, err := local.Open(p.dir)
	must(t, err)
	p.pack, err = ltpack.Put(t.Context(), c, "/vol/home", 4000)
	must(t, err)
	p.record = path.Join(p.pack, "../../records/00000000000000000001.checkpoint")
	must(t, c.Put(p.record, bytes.NewReader(make([]byte, 160<<10)), local.PutOptions{BlockSize: 16 << 10}))
	damage(c, p.shards(c))
	must(t, c.Close())
	// This takes the place of the store's socket, which would keep the test's clock from running.
	must(t, os.MkdirAll(filepath.Join(p.dir, "host", "socket"), 0o700))
	must(t, os.WriteFile(filepath.Join(p.dir, "host", "socket", "obstacle"), nil, 0o600))
	file := filepath.Join(t.TempDir(), "hdfsraid.yaml")
	must(t, os.WriteFile(file, fmt.Appendf(nil, `
cluster: {embedded_dir: %q}
policies: [{paths: [/vol], min_age: 0s, restore_thin: 3}]`, p.dir), 0o600))
	p.Node, err = raidnode.Open(t.Context(), file, raidnode.Options{})
	must(t, err)
	return p
}

func (p *program) shards(c store.Cluster) (shards []store.File) {
	for f, err := range c.List(p.t.Context(), path.Dir(p.pack), "") {
		must(p.t, err)
		shards = append(shards, f)
	}
	return shards
}

// finish checks that the pack is whole, and that no policy has touched the volume's files.
func (p *program) finish() {
	p.t.Helper()
	scrubbed, err := p.Fixer().Scrub(p.t.Context(), blockfixer.ScrubOptions{})
	if err != nil || scrubbed.Packs != 1 || len(scrubbed.BadReplicas) > 0 || scrubbed.Verdict() != health.Healthy {
		p.t.Errorf("the last scrub gave %+v, %v", scrubbed, err)
	}
	must(p.t, p.Close())
	c, err := local.Open(p.dir)
	must(p.t, err)
	defer c.Close()
	if record, err := c.Stat(p.t.Context(), p.record); err != nil || record.Replication != 3 {
		p.t.Errorf("the record has replication %d, %v", record.Replication, err)
	}
	if slices.ContainsFunc(p.shards(c), func(f store.File) bool { return f.Replication != 1 }) {
		p.t.Error("a shard was restored")
	}
}

func (p *program) runDaemon(d time.Duration) raidnode.DaemonStatus {
	ctx, stop := context.WithCancel(p.t.Context())
	daemon := raidnode.NewDaemon(p.Node)
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	running.Go(func() { _ = daemon.Run(ctx) })
	time.Sleep(d)
	return daemon.Status()
}

func TestOpenLooksAfterVolumes(t *testing.T) {
	lose := func(t *testing.T, count int) func(*local.Cluster, []store.File) {
		return func(c *local.Cluster, shards []store.File) {
			for _, f := range shards[:count] {
				must(t, c.RemoveReplica(f.Blocks[0], f.Blocks[0].Replicas[0].Node))
			}
		}
	}
	rot := func(t *testing.T) func(*local.Cluster, []store.File) {
		return func(c *local.Cluster, shards []store.File) {
			must(t, c.FlipBit(shards[0].Blocks[0], shards[0].Blocks[0].Replicas[0].Node, 0))
		}
	}
	wantMended := func(p *program, m *raidnode.Mended, err error) {
		p.t.Helper()
		if err != nil || len(m.PackRepairs) != 1 || len(m.Degraded)+len(m.Unrecoverable)+len(m.Failures)+m.ThinFiles > 0 {
			p.t.Errorf("got %+v, %v", m, err)
		}
		p.finish()
	}
	ignore := func(raidnode.Outcome) {}
	for name, test := range map[string]func(*testing.T){
		"Check and Repair": func(t *testing.T) {
			p := openProgram(t, lose(t, 2))
			r, err := p.Fixer().Check(t.Context())
			if err != nil || len(r.Degraded) != 1 || r.Degraded[0].Path != p.pack || len(r.Unrecoverable)+r.ThinFiles > 0 {
				t.Errorf("the check gave %+v, %v", r, err)
			}
			mended, err := p.Repair(t.Context(), nil, ignore)
			wantMended(p, mended, err)
		},
		"Pass and Raid": func(t *testing.T) {
			p := openProgram(t, lose(t, 2))
			must(t, p.Raid(t.Context(), []string{"/vol"}, "", ignore))
			mended, err := p.Pass(t.Context(), ignore)
			wantMended(p, mended, err)
		},
		"Scrub": func(t *testing.T) {
			p := openProgram(t, rot(t))
			s, err := p.Fixer().Scrub(t.Context(), blockfixer.ScrubOptions{RepairPacks: true})
			if err != nil || len(s.BadReplicas) != 1 || len(s.PackRepairs) != 1 {
				t.Errorf("got %+v, %v", s, err)
			}
			p.finish()
		},
		"the daemon repairs": func(t *testing.T) {
			p := openProgram(t, lose(t, 2))
			if s := p.runDaemon(time.Hour); s.Health.Verdict != health.Healthy {
				t.Errorf("the health is %+v", s.Health)
			}
			p.finish()
		},
		"the daemon scrubs": func(t *testing.T) {
			p := openProgram(t, rot(t))
			if s := p.runDaemon(time.Minute); s.Scrub.Files != 1 || s.Scrub.BadReplicas != 1 {
				t.Errorf("the scrubber did %+v", s.Scrub)
			}
			p.finish()
		},
		"the daemon tells of a lost pack": func(t *testing.T) {
			p := openProgram(t, lose(t, 15))
			defer p.Close()
			s := p.runDaemon(time.Minute)
			if s.Health.Verdict != health.Unrecoverable || s.Repair.Failed != 1 || !slices.Equal(s.Repair.Unrecoverable, []string{p.pack}) {
				t.Errorf("the status has %+v and %+v", s.Health, s.Repair)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, test)
		})
	}
}

func TestPacksWaitForTheNodesOfAStartingNameNode(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		c, err := local.New(local.Options{Racks: []int{4, 4, 4, 4, 4}})
		must(t, err)
		_, err = ltpack.Put(t.Context(), c, "/v", 4000)
		must(t, err)
		cfg, err := config.Parse("c", []byte("{policies: [], repair: {grace: 5m}, volumes: [{name: v, path: /v}]}"))
		must(t, err)
		absent := c.NodesInRack("/rack1")
		must(t, c.Stop(absent...))
		c.RestartNameNode()
		daemon := raidnode.NewDaemon(raidnode.New(c, cfg, raidnode.Options{}))
		ctx, stop := context.WithCancel(t.Context())
		var running sync.WaitGroup
		defer running.Wait()
		defer stop()
		running.Go(func() { _ = daemon.Run(ctx) })
		after := func(d time.Duration, degraded int) {
			t.Helper()
			time.Sleep(d)
			if s := daemon.Status(); s.SafeMode != (degraded > 0) || s.Health.FilesByVerdict[health.Degraded] != degraded {
				t.Fatalf("safe mode is %v, and the health %+v", s.SafeMode, s.Health)
			}
		}
		after(4*time.Minute, 1)
		must(t, c.Restart(absent[0]))
		after(3*time.Minute, 1) // The node's arrival has started the grace again.
		must(t, c.Stop(absent[0]))
		after(time.Minute, 1)
		must(t, c.Restart(absent[0]))
		after(2*time.Minute, 0) // Its return has not. The shards that are rebuilt in place end safe mode.
	})
}
