package raidnode_test

import (
	"context"
	"io/fs"
	"slices"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// An inspected cluster is set up as a test says.
type inspected struct {
	store.Cluster
	files               map[string]string
	modes               map[string]fs.FileMode
	confines            store.Confines
	zone, snapshottable string
	tokens, expires     bool
	keys                error
	denied              []string
}

func (c *inspected) Settings(context.Context) (store.Settings, error) {
	return store.Settings{Files: c.files, Dir: "/conf"}, nil
}

func (c *inspected) Guarded(store.Block) bool { return c.tokens }

func (c *inspected) Authentication() (string, bool) { return "somehow", c.expires }

func (c *inspected) CheckBlockKeys(context.Context) error { return c.keys }

func (c *inspected) Confines(context.Context, string) (store.Confines, error) { return c.confines, nil }

func (c *inspected) Enclosures(context.Context, string) (string, string, error) {
	return c.zone, c.snapshottable, nil
}

func (c *inspected) Stat(ctx context.Context, path string) (store.File, error) {
	f, err := c.Cluster.Stat(ctx, path)
	f.Mode |= c.modes[path]
	return f, err
}

func TestDoctor(t *testing.T) {
	const ok, unknown, warning, problem = raidnode.GradeOK, raidnode.GradeUnknown, raidnode.GradeWarning, raidnode.GradeProblem
	type example struct {
		check, yaml string
		setup       inspected
		want        raidnode.Grade
	}
	set := func(key, value, yaml string, want raidnode.Grade) example {
		return example{key, yaml, inspected{files: map[string]string{key: value}}, want}
	}
	const hasty, idle = "placement: {settle: 0s}", "policies: [{paths: [/data], min_idle: 2h}]"
	const bundling = "policies: [{paths: [/data], bundle: true}]"
	for _, e := range []example{
		{"dfs.namenode.replication.min", "", inspected{}, unknown},
		set("dfs.namenode.replication.min", " 1 ", "", ok),
		set("dfs.namenode.replication.min", "2", "", problem),
		set("dfs.namenode.replication.min", "${least}", "", unknown),
		{"dfs.datanode.synconclose", hasty, inspected{}, warning},
		set("dfs.datanode.synconclose", "TRUE", hasty, ok),
		set("dfs.namenode.accesstime.precision", "0", idle, warning),
		set("dfs.namenode.accesstime.precision", "3600000", idle, ok),
		set("dfs.heartbeat.interval", "3000ms", "", ok),
		set("dfs.heartbeat.interval", "10", "", warning),
		set("dfs.namenode.heartbeat.recheck-interval", "15000", "", warning),
		set("dfs.datanode.balance.bandwidthPerSec", "10m", "", warning),
		set("dfs.datanode.balance.bandwidthPerSec", "1G", "", ok),
		set("dfs.namenode.startup.delay.block.deletion.sec", "3600", "", warning),
		set("dfs.namenode.startup.delay.block.deletion.sec", "0", "", ok),
		set("dfs.datanode.block-pinning.enabled", "true", "", warning),
		set("dfs.data.transfer.protection", "privacy", "", ok),
		set("dfs.checksum.type", "NULL", "", problem),
		{"dfs.block.access.token.enable", "", inspected{tokens: true}, ok},
		{"block keys", "", inspected{tokens: true}, ok},
		{"block keys", "", inspected{tokens: true, keys: fs.ErrPermission}, problem},
		{"login", "", inspected{}, ok},
		{"login", "", inspected{expires: true}, warning},
		set("ipc.client.fallback-to-simple-auth-allowed", "true", "", warning),
		set("dfs.namenode.enable.retrycache", "false", "", warning),
		{"dfs.namenode.retrycache.expirytime.millis", "cluster: {timeout: 6m}", inspected{}, warning},
		{"parity root", "", inspected{}, ok},
		{"parity root", "", inspected{modes: map[string]fs.FileMode{"/raid": 0o055}}, problem},
		{"parity root: ancestors", "", inspected{modes: map[string]fs.FileMode{"/": 0o777}}, problem},
		{"parity root: ancestors", "", inspected{modes: map[string]fs.FileMode{"/": 0o777 | fs.ModeSticky}}, ok},
		{"parity root: encryption", "", inspected{zone: "/"}, problem},
		{"parity root: snapshots", "", inspected{snapshottable: "/"}, warning},
		set(store.OrderedDeletion, "true", bundling, problem),
		set(store.OrderedDeletion, "false", bundling, ok),
		{"copies", "", inspected{}, ok},
		{"parity root: quota", "", inspected{confines: store.Confines{Bytes: 9, SpaceQuota: 9}}, problem},
		{"scrubbing", "", inspected{confines: store.Confines{Bytes: 1 << 40}}, ok},
		{"scrubbing", "", inspected{confines: store.Confines{Bytes: 100 << 40}}, warning},
		{"edit stream", "", inspected{denied: []string{"Edits"}}, problem},
		{"trusted attributes", "", inspected{denied: []string{"AttrAt"}}, problem},
		{"data transfer", "", inspected{denied: []string{"ReadReplica"}}, problem},
		{"DataNodes", "", inspected{denied: []string{"Nodes"}}, unknown},
	} {
		scenario(t, e.check, func(r *rig) {
			r.Write("/data/a", 1)
			r.Must(r.Mkdir(r.t.Context(), "/raid"))
			e.setup.Cluster = faulty.Wrap(r.Cluster, faulty.Hooks{Before: func(_ context.Context, c faulty.Call) error {
				if c.Mutates {
					r.t.Errorf("%s changes something", c.Op)
				}
				if slices.Contains(e.setup.denied, c.Op) {
					return fs.ErrPermission
				}
				return nil
			}})
			r.via, r.yaml = &e.setup, e.yaml
			findings, err := r.node().Doctor(r.t.Context())
			r.Must(err)
			i := slices.IndexFunc(findings, func(f raidnode.Finding) bool { return f.Check == e.check })
			if i < 0 {
				r.t.Fatalf("no such check in %v", findings)
			}
			if f := findings[i]; f.Grade != e.want || (f.Remedy == "") != (e.want == ok) {
				r.t.Errorf("got %+v, want %s", f, e.want)
			}
		})
	}
}

func TestDoctorChecksWhatBundlesNeed(t *testing.T) {
	for _, c := range []struct {
		name, paths, snapshottable string
		want                       raidnode.Grade
		remedy                     string
	}{
		{"none", "/data/my table", "", raidnode.GradeProblem, "hdfs dfsadmin -allowSnapshot '/data/my table'"},
		{"above", "/data/my table", "/data", raidnode.GradeOK, ""},
		{"at", "/data", "/data", raidnode.GradeOK, ""},
		{"below", "/data", "/data/my table", raidnode.GradeWarning, "raidshell estimate /data "},
		{"above the parity", "/data", "/", raidnode.GradeProblem, "-disallowSnapshot / "},
		{"none, and the paths hold the parity", "/", "", raidnode.GradeProblem, "raidshell estimate / "},
	} {
		scenario(t, c.name, func(r *rig) {
			r.Write("/data/my table/a", 1)
			if c.snapshottable != "" {
				r.Must(r.AllowSnapshot(c.snapshottable))
			}
			r.yaml = "policies: [{name: p, bundle: true, paths: [" + c.paths + "]}]"
			findings, err := r.node().Doctor(r.t.Context())
			r.Must(err)
			i := slices.IndexFunc(findings, func(f raidnode.Finding) bool { return f.Check == "policy p: bundles" })
			if i < 0 || findings[i].Grade != c.want || !strings.Contains(findings[i].Remedy, c.remedy) {
				r.t.Errorf("want %s and %q in %+v", c.want, c.remedy, findings)
			}
		})
	}
}
