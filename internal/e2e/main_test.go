// Package e2e tests the built raidnode and raidshell on real HDFS. Files are written and read
// back by Hadoop's own client, and layouts are judged from the NameNode's listing.
//
// Tests take turns at one cluster, through newScene. Time goes mostly on waiting for the
// NameNode, so each test takes all codes through its phases side by side.
package e2e

import (
	"context"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/testcluster"
)

const moduleRoot = "../.."

var (
	binDir string
	// shared is 20 DataNodes in 5 racks. It starts when a test first asks for it.
	shared *testcluster.Cluster
)

func TestMain(m *testing.M) {
	flag.Parse()
	code := m.Run()
	if shared != nil {
		if err := shared.Close(); err != nil {
			fmt.Fprintln(os.Stderr, err)
			code = 1
		}
	}
	if binDir != "" {
		_ = os.RemoveAll(binDir)
	}
	os.Exit(code)
}

var launchShared = sync.OnceValue(func() (err error) {
	shared, err = testcluster.Launch(context.Background(), testcluster.Options{})
	return err
})

var buildBinaries = sync.OnceValue(func() (err error) {
	if binDir, err = os.MkdirTemp("", "hdfsraid-e2e-"); err != nil {
		return err
	}
	build := exec.CommandContext(context.Background(), "go", "build", "-o", binDir, "./cmd/raidnode", "./cmd/raidshell")
	build.Dir = moduleRoot
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, out)
	}
	// go test reuses a result until a file that the test itself has looked at changes.
	return filepath.WalkDir(moduleRoot, func(path string, _ fs.DirEntry, err error) error {
		if filepath.Base(path) == ".git" {
			return fs.SkipDir
		}
		if strings.HasSuffix(path, ".go") {
			_, err = os.Stat(path)
		}
		return err
	})
})

// corpus is real content: the programs of the Go installation, end to end.
var corpus = sync.OnceValues(func() ([]byte, error) {
	out, err := exec.CommandContext(context.Background(), "go", "env", "GOTOOLDIR").Output()
	if err != nil {
		return nil, err
	}
	programs, err := filepath.Glob(filepath.Join(strings.TrimSpace(string(out)), "*"))
	var all []byte
	for _, program := range programs {
		data, err := os.ReadFile(program)
		if err != nil {
			return nil, err
		}
		all = append(all, data...)
	}
	return all, err
})
