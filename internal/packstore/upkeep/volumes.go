// Package upkeep checks, scrubs and repairs the LT packs of volumes, whatever their
// storage is now. It needs no lease, cache or index. Volumes does that once, for a command, and a
// Keeper does it for a daemon.
//
// Each pack passes for a file whose path is what its shards' paths begin with, whose code is lt,
// and whose data blocks are its shards.
package upkeep

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"path"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/packstore/fountain"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const checksAtOnce = 8

// Volumes is those of one cluster.
type Volumes struct {
	Cluster store.Cluster
	Config  *config.Config
	Roster  *Roster
	Log     *slog.Logger
}

// Options say what a Visit does. The zero value checks every pack, and reads none.
type Options struct {
	Paths []string // Only the packs at or under these, or with a shard there.
	// Read checks every codeword, and tells the NameNode of bad shards.
	Read   bool
	Repair bool
	DryRun bool
}

// A Report tells how the packs stand after any repairs. Its lists are sorted by path, within a volume.
type Report struct {
	Packs int
	// Unwell is the packs that are unrecoverable, degraded or poorly spread.
	Unwell   []health.File
	Failures []Failure
	Repairs  []Repair
	Read     Reading
}

// A Failure is a pack or a volume that could not be checked or repaired.
type Failure struct {
	Path  string `json:"path"`
	Error string `json:"error"`
}

// A Repair is what was done for one pack, or would be.
type Repair struct {
	Path          string `json:"path"`
	ShardsWritten int    `json:"shards_written"`
	BytesRead     int64  `json:"bytes_read"`
}

// A Reading is what scrubbing has read.
type Reading struct {
	Packs, Replicas int
	Bytes           int64
	Bad             []survey.BadReplica
}

// Visit looks at each pack once. It fails only if the context ends.
func (v Volumes) Visit(ctx context.Context, o Options) (*Report, error) {
	packs, failures := v.list(ctx, o.Paths, o.DryRun)
	r := &Report{Failures: failures, Repairs: []Repair{}}
	repair := func(p *pack) {
		if o.Repair && p.mendable() && ctx.Err() == nil {
			p.mend(ctx)
		}
	}
	if o.Read {
		// Reading holds a whole pack in memory several times, so the packs take turns. Each is
		// mended at once, since the last may be days away.
		each(ctx, packs, 1, func(p *pack) {
			p.examine(ctx, true)
			r.Read.add(p.health)
			repair(p)
		})
	} else {
		each(ctx, packs, checksAtOnce, func(p *pack) { p.examine(ctx, false) })
		for _, p := range slices.SortedStableFunc(slices.Values(packs), func(a, b *pack) int { return a.priority() - b.priority() }) {
			repair(p)
		}
	}
	for _, p := range packs {
		r.add(p)
	}
	return r, context.Cause(ctx)
}

func (r *Report) add(p *pack) {
	if p.examined {
		r.Packs++
	}
	if p.unwell() {
		r.Unwell = append(r.Unwell, p.verdict())
	}
	if p.err != nil {
		r.Failures = append(r.Failures, Failure{p.path, p.err.Error()})
	}
	if p.repair.ShardsWritten > 0 {
		r.Repairs = append(r.Repairs, p.repair)
	}
}

func (r *Reading) add(h fountain.Health) {
	if h.ReplicasRead > 0 {
		r.Packs++
	}
	r.Replicas += h.ReplicasRead
	r.Bytes += h.BytesRead
	r.Bad = append(r.Bad, h.Bad...)
}

func each(ctx context.Context, packs []*pack, atOnce int, visit func(*pack)) {
	var visits errgroup.Group
	visits.SetLimit(atOnce)
	for _, p := range packs {
		if ctx.Err() != nil {
			break
		}
		visits.Go(func() error {
			visit(p)
			return nil
		})
	}
	_ = visits.Wait() // None fails.
}

// list returns the packs that the paths touch, and the volumes that could not be listed.
func (v Volumes) list(ctx context.Context, paths []string, dryRun bool) (packs []*pack, failures []Failure) {
	for _, name := range paths {
		v.Roster.IsShard(ctx, name) // A pack's own path is no file, so no walk has met it.
	}
	for _, volume := range v.Roster.paths() {
		if !touches(paths, volume) {
			continue
		}
		found, err := v.packsOf(ctx, volume, dryRun)
		if err != nil {
			failures = append(failures, Failure{volume, err.Error()})
		}
		for _, p := range found {
			isShard := func(name string) bool { return strings.HasPrefix(name, p.path+".") }
			if touches(paths, p.path) || slices.ContainsFunc(paths, isShard) {
				packs = append(packs, p)
			}
		}
	}
	return packs, failures
}

func (v Volumes) packsOf(ctx context.Context, volumePath string, dryRun bool) (packs []*pack, _ error) {
	if genuine, err := v.Roster.confirm(ctx, volumePath); !genuine {
		return nil, err
	}
	found, err := vault.Look(ctx, v.Cluster, volumePath)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil // It has yet to be made.
	} else if err != nil {
		return nil, err
	}
	var dir string
	err = found.In(ctx, vault.Fountain, func(now string) error {
		dir = now
		return nil
	})
	if err != nil {
		return nil, err
	}
	shards := fountain.New(found, v.Cluster, v.Config, v.Log)
	shards.DryRun = dryRun
	ids, err := shards.List(ctx)
	for _, id := range ids {
		packs = append(packs, &pack{Pack: packstore.Pack{ID: id}, store: shards, path: path.Join(dir, id.String())})
	}
	return packs, err
}

// touches reports whether any of the paths is dir, or above or below it. None stands for the root.
func touches(paths []string, dir string) bool {
	holds := func(above, below string) bool {
		return strings.HasPrefix(below+"/", strings.TrimSuffix(above, "/")+"/")
	}
	return len(paths) == 0 || slices.ContainsFunc(paths, func(p string) bool { return holds(p, dir) || holds(dir, p) })
}
