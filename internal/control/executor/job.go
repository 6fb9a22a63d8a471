package executor

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/yarn"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/stripe/task"
)

const (
	pollInterval = time.Second
	// permitLife covers a job's wait in the queue and its run.
	permitLife = 6 * time.Hour
	// bulkQueueLimit is how long a job that is no repair may wait for room in the queue.
	bulkQueueLimit = time.Hour
	// slowestMap, in bytes a second, is the pace below which a map is taken to hang.
	slowestMap = 20 << 20
	// heirWait is how long an adopted job's results are kept for the files that are being resumed.
	heirWait      = time.Minute
	tidyTimeout   = 30 * time.Second
	sweepInterval = time.Hour
)

// A job is one batch on its way through YARN. Its status and over are guarded by the executor's lock.
type job struct {
	yarn.Job
	executor *YARN
	slots    []*slot
	heard    map[int]bool // The maps whose output has been read.
	status   JobStatus
	over     bool // It takes no more of the cluster.
}

// start needs the lock.
func (y *YARN) start(kind task.Kind, slots []*slot) {
	j := y.newJob(kind, slots, time.Now())
	y.busy.Go(func() {
		err := j.submit()
		if err == nil {
			err = j.follow()
		} else if y.ctx.Err() == nil {
			y.rest(err)
		}
		j.finish(err)
	})
}

func (y *YARN) newJob(kind task.Kind, slots []*slot, started time.Time) *job {
	j := &job{executor: y, slots: slots, heard: map[int]bool{}}
	j.status = JobStatus{Kind: kind, State: Waiting, Tasks: len(slots), Bytes: reading(slots), Started: started}
	for _, s := range slots {
		s.job = j
	}
	y.jobs = append(y.jobs, j)
	return j
}

func (j *job) submit() error {
	y := j.executor
	ctx, cancel := context.WithTimeout(y.ctx, y.Config.StartTimeout)
	defer cancel()
	prepared, err := y.Scheduler.Prepare(ctx)
	if err != nil {
		return err
	}
	y.locked(func() { j.Job, j.status.ID, j.status.URL = prepared, prepared.ID, prepared.URL })
	spec, err := j.spec(ctx)
	if err == nil && y.Ledger != nil { // First, so that no job runs of which the next leader knows nothing.
		err = y.Ledger.BeginBatch(ctx, catalog.Batch{ID: j.ID, URL: j.URL, Started: j.status.Started})
	}
	if err == nil {
		err = y.Scheduler.Submit(ctx, j.Job, spec)
	}
	if err == nil {
		y.locked(func() { y.totals.Submitted++ })
		y.Log.Info("submitted a job", "job", j.ID, "kind", j.status.Kind, "stripes", len(j.slots), "maps", len(spec.Maps), "url", j.URL)
	}
	return err
}

func (j *job) spec(ctx context.Context) (spec yarn.Spec, _ error) {
	y := j.executor
	all, err := y.Cluster.Nodes(store.WithoutVolumes(ctx))
	if err != nil {
		return spec, err
	}
	nodes := survey.NewNodes(all)
	tasks := make([]keyed, len(j.slots))
	for i, s := range j.slots {
		tasks[i], err = y.permitted(ctx, s.keyed)
		if err != nil {
			return spec, err
		}
	}
	packed := pack(nodes, tasks, y.Config.TaskBytes)
	spec = yarn.Spec{Name: fmt.Sprintf("hdfsraid %s: %d stripes", j.status.Kind, len(tasks)), Args: y.MapArgs, MaxRunning: y.Config.Tasks}
	b := batch{Version: version, Scratch: y.Scheduler.Scratch(j.Job), Bandwidth: y.mapBandwidth(len(packed))}
	for _, b.Tasks = range packed {
		var m yarn.Map
		m.Input, err = json.Marshal(b)
		if err != nil {
			return spec, err
		}
		for _, id := range bestNodes(nodes, b.Tasks...) {
			if host, _, err := net.SplitHostPort(nodes.Node(id).Name); err == nil && !slices.Contains(m.Hosts, host) {
				m.Hosts = append(m.Hosts, host)
			}
		}
		spec.Maps = append(spec.Maps, m)
	}
	return spec, nil
}

// mapBandwidth is the cap on each map of a job, or zero.
func (y *YARN) mapBandwidth(maps int) int64 {
	if y.Config.Bandwidth == 0 {
		return 0
	}
	return max(y.Config.Bandwidth/int64(y.Config.Jobs*min(maps, y.Config.Tasks)), 1)
}

// stallLimit is how long a job may go without finishing a map.
func (j *job) stallLimit(started bool) time.Duration {
	y := j.executor
	queueing := bulkQueueLimit
	if j.status.Kind == task.Repairing {
		queueing = y.Config.StartTimeout
	}
	if !started {
		return queueing
	}
	mapBytes := min(j.status.Bytes, max(y.Config.TaskBytes, j.status.Bytes/int64(j.status.Tasks)))
	pace := min(cmp.Or(y.mapBandwidth(j.status.Tasks)/2, slowestMap), slowestMap)
	return queueing + time.Duration(mapBytes/pace)*time.Second
}

// permitted returns a copy of a task, with a token for each block that it needs and for no other.
func (y *YARN) permitted(ctx context.Context, original keyed) (t keyed, _ error) {
	text, err := json.Marshal(original)
	if err == nil {
		err = json.Unmarshal(text, &t)
	}
	if err != nil {
		return t, err
	}
	read, written := t.Blocks()
	for i, b := range slices.Concat(read, written) {
		b.Token, err = y.Cluster.Permit(ctx, *b, i >= len(read), permitLife)
		if err != nil {
			return t, err
		}
	}
	return t, nil
}

// follow hands out results until the job ends, is of no more use, or shows no sign of life.
func (j *job) follow() error {
	y := j.executor
	var last yarn.Status
	for alive, answered := time.Now(), time.Now(); ; {
		// In this order, a job that has ended has no output that we miss.
		now, err := y.Scheduler.Poll(y.ctx, j.Job)
		news, outputErr := j.collect()
		if err != nil {
			now = last
		}
		now.Started = now.Started || last.Started
		if news || now.Started != last.Started || now.Progress > last.Progress {
			alive = time.Now()
		}
		last = now
		wanted, complete := j.update(now)
		err = errors.Join(err, outputErr)
		if err == nil {
			answered = time.Now()
		}
		switch {
		case complete && (now.Ended || time.Since(alive) > tidyTimeout), !complete && !wanted:
			return nil
		case now.Ended && outputErr == nil:
			return errors.New(cmp.Or(now.Failure, "some maps gave no result"))
		case time.Since(answered) > y.Config.StartTimeout, time.Since(alive) > j.stallLimit(now.Started):
			err = cmp.Or(err, fmt.Errorf("no map has finished for %v; the queue may be full", time.Since(alive).Round(time.Second)))
			y.rest(err)
			return err
		}
		if err := wait.For(y.ctx, pollInterval); err != nil {
			return err
		}
	}
}

func (j *job) collect() (news bool, _ error) {
	y := j.executor
	outputs, err := y.Scheduler.Outputs(y.ctx, j.Job, func(m int) bool { return j.heard[m] })
	results := map[string]task.Result{}
	for m, text := range outputs {
		var a answer
		j.heard[m] = true
		if err := decode(text, &a, &a.Version); err != nil {
			y.Log.Error("a map's output cannot be read", "job", j.ID, "map", m, "error", err)
			continue
		}
		for key, r := range a.Results {
			results[key] = r
		}
	}
	y.mu.Lock()
	defer y.mu.Unlock()
	for _, s := range j.slots {
		r, ok := results[s.Key]
		if !ok || s.result != nil {
			continue
		}
		if err := s.Check(r); err != nil {
			s.fail(fmt.Errorf("%w: %w", errGone, err))
			continue
		}
		r.Remote = true
		if r.Failure != nil {
			j.status.Error = r.Failure.Text
			r.Failure.Text = fmt.Sprintf("in %s: %s", j.ID, r.Failure.Text)
		}
		for _, read := range r.Reads {
			y.totals.Bytes += read.Bytes
		}
		j.status.Done++
		s.finish(r)
	}
	return len(outputs) > 0, err
}

func (j *job) update(now yarn.Status) (wanted, complete bool) {
	y := j.executor
	y.mu.Lock()
	defer y.mu.Unlock()
	j.status.Progress, j.status.Error = now.Progress, cmp.Or(now.Failure, j.status.Error)
	if now.Started {
		j.status.State, y.totals.Error = Running, ""
	}
	return slices.ContainsFunc(j.slots, func(s *slot) bool { return s.result == nil && !s.left }),
		!slices.ContainsFunc(j.slots, func(s *slot) bool { return s.result == nil })
}

func (y *YARN) rest(cause error) {
	y.locked(func() { y.resting, y.totals.Error = time.Now().Add(restAfterOutage), cause.Error() })
}

// finish fails the tasks that have no result, and tidies up once the others' parity is taken.
func (j *job) finish(cause error) {
	y := j.executor
	if y.ctx.Err() == nil {
		j.conclude(cause)
	}
	for ended := time.Now(); y.ctx.Err() == nil && j.inUse(time.Since(ended) < heirWait); {
		_ = wait.For(y.ctx, pollInterval/10) // The loop looks at the context.
	}
	if y.ctx.Err() != nil && y.Ledger != nil || j.ID == "" {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(y.ctx), tidyTimeout)
	defer cancel()
	if err := y.Scheduler.Finish(ctx, j.Job); err != nil {
		y.Log.Warn("a job could not be tidied away; a later sweep will", "job", j.ID, "error", err)
	}
	if y.Ledger != nil {
		_ = y.Ledger.EndBatch(ctx, j.ID) // The next leader would find the job gone.
	}
}

func (j *job) conclude(cause error) {
	y := j.executor
	y.mu.Lock()
	defer y.mu.Unlock()
	j.over, j.status.State = true, Succeeded
	switch {
	case cause != nil:
		j.status.State, j.status.Error = Failed, cause.Error()
		y.totals.Failed++
		y.Log.Error("a job failed", "job", j.ID, "kind", j.status.Kind, "url", j.URL, "error", cause)
	case j.status.Done < j.status.Tasks:
		j.status.State, cause = Cancelled, context.Canceled
	default:
		j.status.Progress = 1
	}
	for _, s := range j.slots {
		if s.result == nil {
			s.fail(fmt.Errorf("%w: %s: %s", errNotRun, cmp.Or(j.ID, "no job could start"), cause.Error()))
		}
	}
	y.wake.Raise()
}

// inUse forgets the job once nobody needs its directory.
func (j *job) inUse(awaitHeirs bool) bool {
	y := j.executor
	y.mu.Lock()
	defer y.mu.Unlock()
	if slices.ContainsFunc(j.slots, func(s *slot) bool { return s.waited && !s.left || !s.waited && awaitHeirs && s.result.Remote }) {
		return true
	}
	for _, s := range j.slots {
		if y.slots[s.Key] == s {
			delete(y.slots, s.Key)
		}
	}
	j.slots = nil
	y.trimJobs()
	return false
}
