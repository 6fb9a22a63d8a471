// Package bench measures the built programs on a real HDFS cluster. docs/benchmarks.md has the method.
package bench

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

// A rig is a cluster, the programs, and a configuration that raids /data.
type rig struct {
	*testcluster.Cluster
	dir    string
	shrink int64 // Divides the sizes of blocks and files.
}

func must(b *testing.B, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

func start(b *testing.B) *rig { return startWith(b, nil) }

// startWith takes Hadoop settings.
func startWith(b *testing.B, conf map[string]string) *rig {
	return startRacks(b, []int{4, 4, 4, 4}, conf)
}

func startRacks(b *testing.B, racks []int, conf map[string]string) *rig {
	r := &rig{dir: b.TempDir(), shrink: shrinkage(b)}
	r.Cluster = testcluster.Start(b, testcluster.Options{Racks: racks, Conf: conf})
	if out, err := exec.CommandContext(b.Context(), "go", "build", "-o", r.dir, "../../../cmd/raidnode", "../../../cmd/raidshell").CombinedOutput(); err != nil {
		b.Fatalf("building the programs: %v\n%s", err, out)
	}
	r.configure(b, "rs")
	return r
}

func (r *rig) configure(b *testing.B, code string, settings ...string) {
	config := fmt.Sprintf(`cluster: {namenodes: [%q], user: %q}
state_dir: %q
policies: [{name: bench, paths: [/data], code: %s, min_age: 0s}]
`, r.NameNode(), r.Superuser(), filepath.Join(r.dir, "state"), code) + strings.Join(settings, "\n")
	must(b, os.WriteFile(filepath.Join(r.dir, "config.yaml"), []byte(config), 0o600))
}

func (r *rig) run(b *testing.B, stdout io.Writer, program string, args ...string) *os.ProcessState {
	b.Helper()
	args = append([]string{"--config", filepath.Join(r.dir, "config.yaml")}, args...)
	cmd := exec.CommandContext(b.Context(), filepath.Join(r.dir, program), args...)
	var stderr strings.Builder
	cmd.Stdout, cmd.Stderr = stdout, &stderr
	if err := cmd.Run(); err != nil {
		b.Fatalf("%s %v: %v\n%s", program, args, err, &stderr)
	}
	return cmd.ProcessState
}

// corpus writes a local file from the Go installation's sources, repeated as often as it takes.
func corpus(b *testing.B, size int64) (path, sum string) {
	root, err := exec.CommandContext(b.Context(), "go", "env", "GOROOT").Output()
	must(b, err)
	sources := os.DirFS(filepath.Join(strings.TrimSpace(string(root)), "src"))
	path = filepath.Join(b.TempDir(), "corpus")
	file, err := os.Create(path)
	must(b, err)
	hash := sha256.New()
	for size > 0 {
		must(b, fs.WalkDir(sources, ".", func(name string, entry fs.DirEntry, err error) error {
			if err != nil || size == 0 || !entry.Type().IsRegular() {
				return err
			}
			source, err := sources.Open(name)
			if err != nil {
				return err
			}
			defer source.Close()
			n, err := io.Copy(io.MultiWriter(file, hash), io.LimitReader(source, size))
			size -= n
			return err
		}))
	}
	must(b, file.Close())
	return path, hex.EncodeToString(hash.Sum(nil))
}

// wantRaided keeps a run that skipped the file, or harmed it, from counting.
func (r *rig) wantRaided(b *testing.B, path, sum string) testcluster.FileInfo {
	b.Helper()
	info, err := r.Stat(path)
	must(b, err)
	for _, block := range info.Blocks {
		if info.Replication != 1 || len(block.Nodes) != 1 {
			b.Fatalf("%s has replication %d, and block %d is on %v", path, info.Replication, block.ID, block.Nodes)
		}
	}
	if got, err := r.SHA256(path); err != nil || got != sum {
		b.Fatalf("%s hashes to %s, %v; want %s", path, got, err, sum)
	}
	return info
}

func (r *rig) empty(b *testing.B) {
	must(b, r.Delete("/data"))
	must(b, r.Delete("/raid"))
}

// shrinkage divides the sizes of blocks.
func shrinkage(b *testing.B) int64 {
	value := cmp.Or(os.Getenv("HDFSRAID_BENCH_SHRINK"), "1")
	n, err := strconv.ParseInt(value, 10, 64)
	if err != nil || n < 1 || 64%n != 0 {
		b.Fatalf("HDFSRAID_BENCH_SHRINK is %q; use 1, 2, 4, 8, 16, 32 or 64", value)
	}
	return n
}
