// Package yarncluster runs real YARN over a test cluster's HDFS: a ResourceManager or a pair of
// them, and two NodeManagers, each a JVM that listens only on loopback. It needs Linux.
//
// Containers run as the user of the test, and YARN's own user under Kerberos is yarn. The methods
// that start or stop daemons must not be called at the same time.
package yarncluster

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jcmturner/gokrb5/v8/client"

	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster/ports"
)

// NodeExpiry is how long a NodeManager may be silent before its containers count as lost.
const NodeExpiry = 12 * time.Second

// Options describes a cluster. Each NodeManager has 4 GiB, and the one queue is "default".
type Options struct {
	// HA runs two ResourceManagers that recover each other's applications. See Failover.
	HA bool
	// Conf overrides our settings in yarn-site.xml, of daemons and clients, and in
	// capacity-scheduler.xml. MapReduceConf does so in mapred-site.xml.
	Conf, MapReduceConf map[string]string
}

// A Cluster is running YARN.
type Cluster struct {
	hdfs            *testcluster.Cluster
	opts            Options
	dir, java       string
	reap            func() error
	client          settings
	login           *client.Client
	urls            []string
	managers, nodes []*daemon
	active          atomic.Int32
}

// Start launches YARN that ends with the test, and shows the end of its logs if the test fails.
func Start(t testing.TB, hdfs *testcluster.Cluster, opts Options) *Cluster {
	t.Helper()
	c, err := Launch(t.Context(), hdfs, opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(c.LogTail())
		}
		if err := c.Close(); err != nil {
			t.Error(err)
		}
	})
	return c
}

// Launch starts YARN, Kerberized if HDFS is, and adds yarn-site.xml and mapred-site.xml to that
// cluster's ConfDir. The context bounds only the start. YARN runs until Close, or until this
// process ends.
func Launch(ctx context.Context, hdfs *testcluster.Cluster, opts Options) (*Cluster, error) {
	dir, err := os.MkdirTemp(hdfs.Dir(), "yarn-")
	if err != nil {
		return nil, err
	}
	c := &Cluster{hdfs: hdfs, opts: opts, dir: dir}
	if err := c.start(ctx); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func (c *Cluster) start(ctx context.Context) (err error) {
	c.reap, err = c.startReaper()
	if err != nil {
		return err
	}
	if err := c.install(ctx); err != nil {
		return err
	}
	if c.hdfs.IsKerberized() {
		if err := c.logIn(ctx); err != nil {
			return err
		}
	}
	if err := errors.Join(c.configure(), c.makeSharedDirs()); err != nil {
		return err
	}
	return c.Restart(ctx)
}

func (c *Cluster) configure() (err error) {
	c.client, err = c.clientSettings()
	if err != nil {
		return err
	}
	errs := []error{c.writeClientConf()}
	for i := range c.urls {
		c.managers = append(c.managers, &daemon{name: rmID(i), class: resourceManagerClass})
		errs = append(errs, c.writeDaemonConf(rmID(i), "localhost", merged(c.spnegoSettings(), settings{"yarn.resourcemanager.ha.id": rmID(i)})))
	}
	dataNodes := c.hdfs.Nodes()
	if len(dataNodes) < 2 {
		return errors.New("each of the two NodeManagers is named after a DataNode; start at least two of those")
	}
	for _, name := range []string{dataNodes[0].Name, dataNodes[len(dataNodes)-1].Name} {
		port, err := ports.Next()
		if err != nil {
			return err
		}
		c.nodes = append(c.nodes, &daemon{name: name, class: nodeManagerClass})
		errs = append(errs, c.writeDaemonConf(name, name, settings{
			"yarn.resourcemanager.principal": principal + "@" + testcluster.Realm, // Here, _HOST would be its own name.
			"yarn.nodemanager.address":       fmt.Sprint(name, ":", port),
			"yarn.nodemanager.local-dirs":    c.path(name, "local"),
			"yarn.nodemanager.log-dirs":      c.path(name, "containers"),
		}))
	}
	return errors.Join(errs...)
}

// makeSharedDirs makes the directories that MapReduce expects of an administrator.
func (c *Cluster) makeSharedDirs() error {
	done := StagingDir + "/history/done_intermediate"
	return errors.Join(c.hdfs.Mkdir(done), c.hdfs.SetMode("/tmp", 0o1777), c.hdfs.SetMode(StagingDir, 0o1777), c.hdfs.SetMode(done, 0o1777))
}

// Restart starts the daemons that are not running, and waits until both NodeManagers take work.
// A lone ResourceManager forgets its applications.
func (c *Cluster) Restart(ctx context.Context) error {
	activate := c.opts.HA && c.managers[c.active.Load()].process == nil
	for _, d := range slices.Concat(c.managers, c.nodes) {
		if d.process == nil {
			if err := c.run(d); err != nil {
				return err
			}
		}
	}
	for _, url := range c.urls {
		if err := c.await(ctx, func() error { return c.get(ctx, url+"/ws/v1/cluster/info", new(any)) }); err != nil {
			return err
		}
	}
	if activate {
		if err := c.await(ctx, func() error { return c.transition(ctx, "-transitionToActive", int(c.active.Load())) }); err != nil {
			return err
		}
	}
	return c.await(ctx, func() error { return c.checkNodes(ctx) })
}

// checkNodes fails unless the ResourceManager has both NodeManagers, and not from before a restart.
func (c *Cluster) checkNodes(ctx context.Context) error {
	var answer struct {
		Nodes struct {
			Node []struct {
				NodeHostName     string
				LastHealthUpdate int64
			}
		}
	}
	if err := c.Get(ctx, "/ws/v1/cluster/nodes?states=RUNNING", &answer); err != nil {
		return err
	}
	fresh := 0
	for _, n := range answer.Nodes.Node {
		if slices.ContainsFunc(c.nodes, func(d *daemon) bool {
			return d.name == n.NodeHostName && n.LastHealthUpdate >= d.started.UnixMilli()
		}) {
			fresh++
		}
	}
	if fresh < len(c.nodes) {
		return fmt.Errorf("%d of %d NodeManagers have registered", fresh, len(c.nodes))
	}
	return nil
}

// await tries until check passes, and gives up early if a daemon ends by itself.
func (c *Cluster) await(ctx context.Context, check func() error) error {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
	defer cancel()
	for {
		err := check()
		if err == nil {
			return nil
		}
		for _, d := range slices.Concat(c.managers, c.nodes) {
			select {
			case <-d.ended:
				return fmt.Errorf("YARN's daemon %s ended:\n%s", d.name, testcluster.Tail(c.logOf(d)))
			default:
			}
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("wait for YARN: %w: %w\n%s", ctx.Err(), err, c.LogTail())
		case <-time.After(200 * time.Millisecond):
		}
	}
}

// Failover makes the other ResourceManager of a pair active, whether or not the first still runs.
func (c *Cluster) Failover(ctx context.Context) error {
	if !c.opts.HA {
		return errors.New("a failover needs two ResourceManagers; set Options.HA")
	}
	from := int(c.active.Load())
	if c.managers[from].process != nil {
		if err := c.transition(ctx, "-transitionToStandby", from); err != nil {
			return err
		}
	}
	c.active.Store(int32(1 - from))
	return c.transition(ctx, "-transitionToActive", 1-from, "--forceactive")
}

func (c *Cluster) transition(ctx context.Context, verb string, rm int, flags ...string) error {
	cmd := c.Command(ctx, "org.apache.hadoop.yarn.client.cli.RMAdminCLI", slices.Concat([]string{verb}, flags, []string{rmID(rm)})...)
	if c.hdfs.IsKerberized() {
		cache, err := c.hdfs.Kinit(principal)
		if err != nil {
			return err
		}
		cmd.Env = append(cmd.Env, "KRB5CCNAME="+cache)
	}
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("yarn rmadmin %s %s: %w\n%s", verb, rmID(rm), err, out)
	}
	return nil
}

// URLs returns the address of each ResourceManager's REST API. The first is active at first.
func (c *Cluster) URLs() []string { return slices.Clone(c.urls) }

// KillResourceManager sends SIGKILL to the active ResourceManager.
func (c *Cluster) KillResourceManager() { c.managers[c.active.Load()].kill() }

// KillNodeManager sends SIGKILL to NodeManager 0 or 1. Its containers run on.
func (c *Cluster) KillNodeManager(i int) { c.nodes[i].kill() }

// Stop kills all daemons and containers, until Restart.
func (c *Cluster) Stop() (err error) {
	if err := c.killAll(); err != nil {
		return err
	}
	c.reap, err = c.startReaper()
	return err
}

func (c *Cluster) killAll() error {
	for _, d := range slices.Concat(c.managers, c.nodes) {
		d.kill()
	}
	reap := c.reap
	c.reap = nil
	if reap == nil {
		return nil
	}
	return reap()
}

// Close kills all daemons and containers, and deletes their files.
func (c *Cluster) Close() error {
	err := c.killAll()
	if c.login != nil {
		c.login.Destroy()
	}
	// YARN takes the write permission from the directories of what it has localized.
	_ = filepath.WalkDir(c.dir, func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.IsDir() {
			_ = os.Chmod(path, 0o700) // RemoveAll reports what remains.
		}
		return nil
	})
	return errors.Join(err, os.RemoveAll(c.dir))
}

// Dir returns the local directory that holds each daemon's daemon.log, and each NodeManager's
// containers/APP/CONTAINER/{syslog,stderr}.
func (c *Cluster) Dir() string { return c.dir }

// LogTail returns the end of each daemon's log, and of those of the last application's containers.
func (c *Cluster) LogTail() string {
	logs, _ := fs.Glob(os.DirFS(c.dir), "*/daemon.log") // The patterns are valid.
	last := ""
	apps, _ := fs.Glob(os.DirFS(c.dir), "*/containers/*")
	for _, app := range apps {
		last = max(last, filepath.Base(app))
	}
	for _, name := range []string{"*_000001/syslog", "*/stderr"} {
		more, _ := fs.Glob(os.DirFS(c.dir), "*/containers/"+last+"/"+name)
		logs = append(logs, more...)
	}
	var text strings.Builder
	for _, log := range logs {
		if tail := testcluster.Tail(c.path(log)); tail != "" {
			fmt.Fprintf(&text, "end of %s:\n%s", log, tail)
		}
	}
	return text.String()
}
