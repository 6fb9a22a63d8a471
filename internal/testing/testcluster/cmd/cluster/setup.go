package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/store/warehouse"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

const sampleDir, warehouseDir, zoneDir = "/data", "/warehouse", "/zone"

// warehouseBlocks is enough for several full bundles.
const warehouseBlocks, blockSize = 70, 1 << 20

const standInListen = "listen: 127.0.0.1:9876"

const configTemplate = `cluster:
  %s
state_dir: %q
stand_in:         # Stock clients read on while a DataNode is away.
  %s
placement:
  settle: 0s      # These DataNodes share one disk, so waiting for it gains nothing.
repair:
  grace: 10s
policies:
  - name: data
    paths: [%s]
    code: rs
    min_age: 0s   # Raid files at once, not after a day.
  - name: warehouse
    paths: [%s]
    code: auto
    bundle: true  # Small files share stripes.
    min_age: 0s
`

// writeConfig creates a config for the cluster where the options say, or else in its directory.
func writeConfig(c *testcluster.Cluster, opts options) (string, error) {
	file := cmp.Or(opts.config, filepath.Join(c.Dir(), "hdfsraid.yaml"))
	f, err := os.OpenFile(file, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	if err != nil {
		return "", fmt.Errorf("write the config: %w", err)
	}
	access := fmt.Sprintf("namenodes: [%q]\n  user: %q", c.NameNode(), c.Superuser())
	standIn := standInListen
	if opts.cluster.Kerberos {
		standIn += fmt.Sprintf("\n  keytab: %q", c.DaemonKeytab())
		access = fmt.Sprintf("hadoop_conf_dir: %q\n  keytab: %q\n  krb5_conf: %q\nwebhdfs:\n  keytab: %q",
			c.ConfDir(), c.Keytab(c.Superuser()), c.Krb5Conf(), c.Keytab(testcluster.HTTP))
	} else if len(c.NameNodes()) > 1 || c.KMS() != "" || opts.yarn {
		access = fmt.Sprintf("hadoop_conf_dir: %q\n  user: %q", c.ConfDir(), c.Superuser())
	}
	if opts.yarn {
		access += "\nexecutor: yarn"
	}
	_, err = fmt.Fprintf(f, configTemplate, access, filepath.Join(c.Dir(), "state"), standIn, sampleDir, warehouseDir)
	return file, errors.Join(err, f.Close())
}

// loadSamples puts programs of the Go installation into HDFS: real content, of odd sizes, that
// every user has. They are written as if from one DataNode, the hardest case for placement.
func loadSamples(c *testcluster.Cluster, out io.Writer) error {
	env, err := exec.Command("go", "env", "GOROOT", "GOTOOLDIR").Output()
	if err != nil {
		return fmt.Errorf("find sample files with go env: %w; pass -samples=false to do without", err)
	}
	root, tools, _ := strings.Cut(strings.TrimSpace(string(env)), "\n")
	for _, local := range []string{
		filepath.Join(tools, "compile"), filepath.Join(root, "bin", "go"), filepath.Join(tools, "link"),
	} {
		target := path.Join(sampleDir, filepath.Base(local))
		if err := c.PutFile(target, local, testcluster.PutOptions{Node: c.Nodes()[0].UUID}); err != nil {
			return fmt.Errorf("%w; pass -samples=false to do without sample files", err)
		}
		fmt.Fprintf(out, "Loaded %s from %s\n", target, local)
	}
	return nil
}

// loadWarehouse writes partitions of mostly small files.
func loadWarehouse(c *testcluster.Cluster, out io.Writer) error {
	source := rand.NewChaCha8([32]byte{})
	files := warehouse.Files(rand.New(source), warehouseDir, warehouseBlocks, blockSize)
	for _, f := range files {
		data := make([]byte, f.Size)
		_, _ = source.Read(data) // It never fails.
		if err := c.Put(f.Path, data, testcluster.PutOptions{BlockSize: blockSize}); err != nil {
			return fmt.Errorf("%w; pass -samples=false to do without sample files", err)
		}
	}
	fmt.Fprintf(out, "Loaded %d made-up files into %s, most of them of one or two blocks\n", len(files), warehouseDir)
	return nil
}
