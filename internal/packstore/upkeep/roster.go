package upkeep

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const (
	// verdictAge is how long a directory is taken to be a volume, or not to be, with no new look.
	verdictAge = time.Minute
	// maxVerdicts bounds the memory that look-alikes can take.
	maxVerdicts = 4096
)

// A Roster knows the volumes: those of the config, and those that it has recognised in the paths
// that it was asked about. So whatever passes over a shard also has the shard's pack looked after.
// It is safe for concurrent use.
type Roster struct {
	cluster store.Cluster
	config  func() *config.Config
	news    atomic.Pointer[func()] // Is called when it has recognised another.

	mu         sync.Mutex
	verdicts   map[string]verdict
	recognised map[string]bool
}

type verdict struct {
	genuine bool
	at      time.Time
}

// NewRoster makes no call to the cluster. inForce gives the config.
func NewRoster(c store.Cluster, inForce func() *config.Config) *Roster {
	return &Roster{cluster: c, config: inForce, verdicts: map[string]verdict{}, recognised: map[string]bool{}}
}

// IsShard reports whether a path is in a volume's directory of LT packs. A shard has one replica
// by design, so it must not be checked, counted, raided or restored like a file.
func (r *Roster) IsShard(ctx context.Context, name string) bool {
	return r.inAny(ctx, name, vault.FountainDir)
}

// KeepsReplicas reports whether a path is a volume's, and must not be raided. That is all of its
// files but the striped packs.
func (r *Roster) KeepsReplicas(ctx context.Context, name string) bool {
	return r.inAny(ctx, name, vault.KeepsReplicas)
}

func (r *Roster) inAny(ctx context.Context, name string, in func(volumePath, filePath string) bool) bool {
	if slices.ContainsFunc(r.config().Volumes, func(v config.Volume) bool { return strings.HasPrefix(name, v.Path) && in(v.Path, name) }) {
		return true
	}
	at, alike := vault.Locate(name)
	if !alike || !in(at.Volume, name) {
		return false
	}
	r.mu.Lock()
	last, known := r.verdicts[at.Volume]
	r.mu.Unlock()
	if known && time.Since(last.at) < verdictAge {
		return last.genuine
	}
	// What cannot be judged keeps its last verdict, or else counts as ordinary files: that may
	// raise a false alarm, but hides nothing.
	genuine, err := r.judge(ctx, at.Volume)
	return genuine || err != nil && last.genuine
}

// judge looks at a directory that the config does not name.
func (r *Roster) judge(ctx context.Context, volumePath string) (bool, error) {
	genuine, err := vault.Genuine(ctx, r.cluster, volumePath, r.config().ParityRoot)
	if err != nil {
		return false, err
	}
	r.mu.Lock()
	if len(r.verdicts) >= maxVerdicts {
		clear(r.verdicts)
	}
	r.verdicts[volumePath] = verdict{genuine, time.Now()}
	wanted := genuine && !survey.InSnapshot(volumePath) // A snapshot's copy cannot be mended.
	isNew := wanted && !r.recognised[volumePath]
	if wanted {
		r.recognised[volumePath] = true
	} else {
		delete(r.recognised, volumePath)
	}
	r.mu.Unlock()
	if news := r.news.Load(); isNew && news != nil {
		(*news)()
	}
	return genuine, nil
}

// paths lists the volumes, those of the config first. It makes no call to the cluster.
func (r *Roster) paths() (all []string) {
	for _, v := range r.config().Volumes {
		all = append(all, v.Path)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(r.recognised)) {
		if !slices.Contains(all, name) {
			all = append(all, name)
		}
	}
	return all
}

// confirm is the last look before acting on a volume, whose place a look-alike may have taken.
func (r *Roster) confirm(ctx context.Context, volumePath string) (bool, error) {
	if slices.ContainsFunc(r.config().Volumes, func(v config.Volume) bool { return v.Path == volumePath }) {
		return true, nil
	}
	return r.judge(ctx, volumePath)
}
