//go:build linux

// Package e2e tests and measures the built raidvolume on real HDFS, through the kernel's own
// clients. Tests take turns at one cluster, through newScene.
package e2e

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"sync"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

var (
	binDir string
	// shared is 20 DataNodes in 5 racks. It starts when a test first asks for it.
	shared *testcluster.Cluster
)

func TestMain(m *testing.M) {
	serveLoopbackIfAsked()
	code := rig.Run(m)
	if shared != nil {
		if err := shared.Close(); err != nil {
			fmt.Fprintln(os.Stderr, err)
			code = 1
		}
	}
	os.Exit(code)
}

var build = sync.OnceValue(func() error {
	if out, err := exec.Command("go", "build", "-o", binDir, "..").CombinedOutput(); err != nil {
		return fmt.Errorf("build raidvolume: %w\n%s", err, out)
	}
	return nil
})

var launchShared = sync.OnceValue(func() (err error) {
	if err := build(); err != nil {
		return err
	}
	shared, err = testcluster.Launch(context.Background(), testcluster.Options{})
	return err
})
