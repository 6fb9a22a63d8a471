package web

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/cmd/internal/api"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/group"
	"github.com/hdfsraid/hdfsraid/internal/pacing/progress"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

const progressEvery = 250 * time.Millisecond

func (s *Server) task(w http.ResponseWriter, r *http.Request) {
	task, err := s.admit(r)
	if err == nil && !s.tasks.TryAcquire(1) {
		err = refusef(http.StatusTooManyRequests, "%d tasks are running already; try again when one has ended", maxTasks)
	}
	if err != nil {
		s.fail(w, err)
		return
	}
	defer s.tasks.Release(1)
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()

	var out *stream
	var end api.End
	err = s.opts.Backend.Act(ctx, func(ctx context.Context, n *raidnode.Node) (err error) {
		s.opts.Log.Info("took a task", "kind", task.Kind, "paths", len(task.Paths), "peer", r.RemoteAddr)
		w.Header().Set("Content-Type", "application/x-ndjson")
		out = &stream{w: w, timeout: stallTimeout, abandon: cancel}
		defer out.follow(n.Meter)()
		end.Result, err = task.Run(ctx, n, func(o raidnode.Outcome) {
			// A file that fails because we are stopping is left to the next leader.
			if o.Result != raidnode.Failed || ctx.Err() == nil {
				out.send(api.Event{Outcome: &o})
			}
		})
		if ctx.Err() != nil {
			return ctx.Err()
		}
		return err
	})
	if out == nil {
		s.fail(w, err)
		return
	}
	if err != nil {
		end = api.End{Error: err.Error(), Cause: causeOf(err)}
		s.opts.Log.Warn("a task ended early", "kind", task.Kind, "error", err)
	}
	out.send(api.Event{End: &end})
}

func (s *Server) admit(r *http.Request) (task api.Task, _ error) {
	if err := readJSON(r, &task); err != nil {
		return task, err
	}
	if err := task.Check(); err != nil {
		return task, refusef(http.StatusBadRequest, "%v", err)
	}
	if _, err := s.leading(); err != nil {
		return task, err
	}
	if root := s.opts.Config.ParityRoot; task.Cluster.ParityRoot != root {
		return task, refusef(http.StatusPreconditionFailed, "the RaidNode's parity_root is %s, not %q", root, task.Cluster.ParityRoot)
	}
	for _, path := range task.Cluster.Volumes {
		if !slices.ContainsFunc(s.opts.Backend.Volumes(), func(v config.Volume) bool { return v.Path == path }) {
			return task, refusef(http.StatusPreconditionFailed, "the RaidNode's config has no volume at %q; add it there", path)
		}
	}
	ctx, cancel := context.WithTimeout(r.Context(), backendTimeout)
	defer cancel()
	nodes, err := s.opts.Backend.Nodes(ctx)
	if err != nil {
		return task, blameHDFS(err)
	}
	if !slices.ContainsFunc(nodes, func(n api.Node) bool { return slices.Contains(task.Cluster.DataNodes, n.UUID) }) {
		return task, refusef(http.StatusPreconditionFailed, "the RaidNode serves another cluster: it knows none of the task's DataNodes")
	}
	return task, nil
}

func causeOf(err error) api.Cause {
	switch {
	case errors.Is(err, group.ErrNotLeader), errors.Is(err, context.Canceled):
		return api.Interrupted
	case errors.Is(err, reader.ErrLost):
		return api.DataLost
	case errors.As(err, new(*config.Error)):
		return api.BadConfig
	}
	return ""
}

// A stream writes a task's events. A task may hold files that the daemon wants, so it is
// abandoned as soon as one write has waited for the timeout.
type stream struct {
	w       http.ResponseWriter
	timeout time.Duration
	abandon func()

	mu  sync.Mutex
	err error
}

func (s *stream) send(e api.Event) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil {
		return
	}
	control := http.NewResponseController(s.w)
	s.err = errors.Join(control.SetWriteDeadline(time.Now().Add(s.timeout)), json.NewEncoder(s.w).Encode(e), control.Flush())
	if s.err != nil {
		s.abandon()
	}
}

// follow sends readings of a meter until stop is called.
func (s *stream) follow(m *progress.Meter) (stop func()) {
	done := make(chan struct{})
	var follower sync.WaitGroup
	follower.Go(func() {
		for tick := time.Tick(progressEvery); ; {
			s.send(api.Event{Progress: &api.Progress{Files: m.Files.Load(), TotalBytes: m.Total.Load(), DoneBytes: m.Done.Load()}})
			select {
			case <-tick:
			case <-done:
				return
			}
		}
	})
	return func() { close(done); follower.Wait() }
}
