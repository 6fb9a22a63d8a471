package webhdfs

import (
	"errors"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/pacing/memory"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

func TestFetches(t *testing.T) {
	const open = nameInURL + "?op=OPEN&user.name=alice"
	scenario(t, "each block once", func(f *fixture) {
		const blockSize = 320 << 10
		f.WriteWith(name, 10*blockSize, local.PutOptions{BlockSize: blockSize})
		f.Must(raidnode.New(f.Cluster, f.Config(""), raidnode.Options{}).Raid(f.t.Context(), []string{name}, "rs", func(raidnode.Outcome) {}))
		f.CheckFetches(name, func(int) float64 { return 10 }, func(cluster store.Cluster) []byte {
			f.server, f.backend.Superuser = New(Options{Buffers: memory.Limit(f.cfg.Memory).NewPool()}), cluster
			f.server.Attach(f.backend, f.cfg)
			return f.get(open).Body.Bytes()
		})
	})
	scenario(t, "none from a node that the RaidNode knows to be away", func(f *fixture) {
		away, failures := f.raid(name, "alice")[0][0].Replicas[0].Node, new(reader.Failures)
		failures.SetAway(away, true)
		f.server = New(Options{Failures: failures})
		f.server.Attach(f.backend, f.cfg)
		f.asSuperuser = func(c faulty.Call) error {
			if c.Node == away {
				f.t.Errorf("it called %+v", c)
				return errors.New("cut off")
			}
			return nil
		}
		f.wantBytes(f.get(open), f.Files[name])
	})
}
