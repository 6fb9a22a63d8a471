package main

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

func TestCatFetchesEachBlockOnce(t *testing.T) {
	const name, blockSize = "/data/f", 320 << 10
	file := filepath.Join(t.TempDir(), "config.yaml")
	synctest.Test(t, func(t *testing.T) {
		w := world.New(t, 1)
		w.Must(os.WriteFile(file, []byte("policies: [{paths: [/data]}]"), 0o600))
		w.WriteWith(name, 10*blockSize, local.PutOptions{BlockSize: blockSize})
		w.Must(raidnode.New(w.Cluster, w.Config(""), raidnode.Options{}).Raid(t.Context(), []string{name}, "rs", func(raidnode.Outcome) {}))
		w.CheckFetches(name, func(int) float64 { return 10 }, func(cluster store.Cluster) []byte {
			var out, log bytes.Buffer
			env := cli.Env{
				Stdout: &out, Stderr: &log, Getenv: func(string) string { return "" },
				Dial: func(context.Context, config.Cluster, func(context.Context) error) (store.Cluster, error) {
					return cluster, nil
				},
			}
			if exit := cli.Run(t.Context(), program, env, []string{"--config", file, "cat", name}); exit != cli.OK {
				t.Fatalf("exit code %d: %s", exit, &log)
			}
			return out.Bytes()
		})
	})
}
