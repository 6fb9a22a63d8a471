package volume

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
)

func TestWhatIsUnflushedShowsWithoutTheNameNode(t *testing.T) {
	scenario(t, "", "idle: 1m", func(r *rig) {
		m := r.machine()
		s := m.open()
		s.put("flushed", r.Bytes(1000))
		s.flush()
		s.put("f", r.Bytes(mib))
		m.cutOff()
		time.Sleep(2 * time.Minute)
		got, err := s.Stats(r.t.Context())
		if err != nil || got.Incomplete == "" || got.FlushError == "" || got.UnflushedBytes < mib || got.UnflushedSeconds != 120 || got.Packs != 1 {
			r.t.Errorf("got %+v, %v", got, err)
		}
		if now := s.Status(); now.FlushFailures < 2 {
			r.t.Errorf("got %+v", now)
		}

		s.kill()
		if left := LeftUnflushed(s.settings); left < mib {
			r.t.Errorf("a killed server left %d bytes", left)
		}
		s = m.open()
		s.flush()
		if now := s.Status(); now.FlushError != nil || now.UnflushedBytes != 0 || now.UnflushedAge != 0 {
			r.t.Errorf("after a flush, got %+v", now)
		}
		s.close()
		if left := LeftUnflushed(s.settings); left != 0 || s.Status().UnflushedBytes != 0 {
			r.t.Errorf("a clean stop left %d bytes", left)
		}
	})
}

func TestStatsDoNotWaitOutASilentNameNode(t *testing.T) {
	scenario(t, "", "", func(r *rig) {
		m := r.machine()
		setup := m.setup()
		var silent atomic.Bool
		setup.Cluster = faulty.Wrap(m.Cluster, faulty.Hooks{Before: func(ctx context.Context, _ faulty.Call) error {
			if silent.Load() {
				<-ctx.Done()
			}
			return ctx.Err()
		}})
		v, err := Open(r.t.Context(), setup, "v", Options{Create: true})
		r.Must(err)
		s := &server{v, m}
		defer s.kill()
		s.put("f", r.Bytes(1000))
		silent.Store(true)
		began := time.Now()
		got, err := s.Stats(r.t.Context())
		if took := time.Since(began); err != nil || got.Incomplete == "" || got.UnflushedBytes < 1000 || took > statsPatience {
			r.t.Errorf("got %+v, %v after %v", got, err, took)
		}
	})
}
