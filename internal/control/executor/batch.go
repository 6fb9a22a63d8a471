package executor

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"path"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/stripe/task"
)

const (
	// version is that of a map's input and output. A leader does not adopt a job of another.
	// It must rise when a task gains a field that no map may ignore, such as a bundle's files.
	version = 2
	// maxMapTasks keeps a map's input to a few MiB, however small the blocks are.
	maxMapTasks = 256
	tasksAtOnce = 2
	readsAtOnce = 8
)

// A batch is the input of one map.
type batch struct {
	Version   int     `json:"version"`
	Scratch   string  `json:"scratch"`
	Bandwidth int64   `json:"bandwidth"`
	Tasks     []keyed `json:"tasks"`
}

type keyed struct {
	Key string `json:"key"`
	task.Task
}

// An answer is the output of one map, by key.
type answer struct {
	Version int                    `json:"version"`
	Results map[string]task.Result `json:"results"`
}

func decode(text []byte, into any, found *int) error {
	if err := json.Unmarshal(text, into); err != nil || *found == version {
		return err
	}
	return fmt.Errorf("it has format %d, not %d; yarn.program must be of the RaidNode's release", *found, version)
}

// pack cuts tasks into maps that read up to so many bytes each. Tasks that suit one rack go together,
// and among them those that suit one node.
func pack(nodes *survey.Nodes, tasks []keyed, mapBytes int64) (packed [][]keyed) {
	home := map[string]string{}
	for _, t := range tasks {
		if best := bestNodes(nodes, t); len(best) > 0 {
			home[t.Key] = fmt.Sprint(nodes.Node(best[0]).Rack, best)
		}
	}
	slices.SortStableFunc(tasks, func(a, b keyed) int { return cmp.Compare(home[a.Key], home[b.Key]) })
	var bytes int64
	for _, t := range tasks {
		bytes += t.Reading()
		if len(packed) == 0 || bytes > mapBytes || len(packed[len(packed)-1]) == maxMapTasks {
			packed, bytes = append(packed, nil), t.Reading()
		}
		packed[len(packed)-1] = append(packed[len(packed)-1], t)
	}
	return packed
}

// RunMap is the mapper. A task that fails is a result like any other: only the leader can plan it anew.
func RunMap(ctx context.Context, cluster store.Cluster, input []byte, output io.Writer, advance func(int64)) error {
	var b batch
	if err := decode(input, &b, &b.Version); err != nil {
		return fmt.Errorf("read the map's input: %w", err)
	}
	slots := make(wait.Slots, readsAtOnce)
	env := task.Env{
		Survey: survey.New(cluster, "", nil), Reads: throttle.NewReads(cluster, b.Bandwidth), Advance: advance,
		Admit: func(ctx context.Context, _ []store.NodeID, work func() error) error { return slots.Do(ctx, work) },
	}
	a := answer{Version: version, Results: map[string]task.Result{}}
	var mu sync.Mutex
	var tasks errgroup.Group
	tasks.SetLimit(tasksAtOnce)
	for _, t := range b.Tasks {
		if t.Encode != nil { // Two attempts at one map must never share a file.
			for i := range t.Encode.Paths {
				t.Encode.Paths[i] = path.Join(b.Scratch, rand.Text())
			}
		}
		tasks.Go(func() error {
			result := task.Run(ctx, env, t.Task)
			mu.Lock()
			defer mu.Unlock()
			a.Results[t.Key] = result
			return context.Cause(ctx)
		})
	}
	if err := tasks.Wait(); err != nil {
		return err
	}
	return json.NewEncoder(output).Encode(a)
}
