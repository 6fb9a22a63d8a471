// Package rescue gives back the files of volumes from DataNodes' directories alone. It finds the
// records among the blocks, sorts them into volumes, replays each into an index, and writes its tree.
// It trusts nothing that it reads, and never writes to those directories.
package rescue

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/stripe/salvage"
	"github.com/hdfsraid/hdfsraid/volume/internal/index"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// unfinishedSuffix ends the name of a volume's directory until all of it is written and synced.
const unfinishedSuffix = ".unfinished"

// Options describe a run.
type Options struct {
	salvage.Options
	// Snapshot names the one to write in place of the last flush. Volumes that lack it are passed over.
	Snapshot string
}

// A Report is what a run did, or would do.
type Report struct {
	DryRun  bool     `json:"dry_run"`
	Volumes []Volume `json:"volumes"`
	// Unusable is the records and packs that may hold what no volume here has.
	Unusable []salvage.Problem `json:"unusable"`
	// Unreadable is the directories and block files that were passed over.
	Unreadable []salvage.Problem `json:"unreadable"`
	// Stale counts the records that later ones have replaced.
	Stale int `json:"stale_records"`
	// StrayPacks counts the striped packs that no volume's records name.
	StrayPacks int `json:"stray_packs"`
}

// A Volume is the outcome for one volume.
type Volume struct {
	Output string `json:"output"`         // Relative to the output directory.
	Path   string `json:"path,omitempty"` // In the cluster. Only the manifest of a raided pack tells it.
	Commit uint64 `json:"commit"`
	// Snapshots names all that it has, whichever tree was written.
	Snapshots []string `json:"snapshots"`
	Whole     int64    `json:"whole"` // How many names were given all that they had.
	Bytes     int64    `json:"bytes"`
	// Files has only those that are not whole.
	Files []File `json:"files"`
}

// The results that only a volume's files have.
const (
	Skipped  salvage.Result = "skipped"  // A device, a socket or a FIFO, none of which has content.
	Stripped salvage.Result = "stripped" // It has its content, but not all of its extended attributes.
)

// A File is one that could not be given back as it was.
type File struct {
	Path       string         `json:"path"` // In the volume.
	Result     salvage.Result `json:"result"`
	Output     string         `json:"output,omitempty"` // Where a partial file was kept, in the volume's directory.
	LostRanges []Range        `json:"lost_ranges,omitempty"`
	Error      string         `json:"error,omitempty"`
}

// A Range is bytes of a file.
type Range struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// Run salvages every volume that it finds. With an error, it may also report its work so far.
func Run(ctx context.Context, o Options) (*Report, error) {
	found, err := salvage.Scan(ctx, o.Options)
	if err != nil {
		return nil, err
	}
	scratch, err := os.MkdirTemp("", "raidvolume-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(scratch) //nolint:errcheck // What stays only takes space.

	report := &Report{DryRun: o.DryRun, Volumes: []Volume{}, Unusable: []salvage.Problem{}, Unreadable: found.Unreadable()}
	blocks := found.Unclaimed()
	packs := newPacks(blocks, found.Raided())
	s := &sorter{scratch: scratch, packs: packs, report: report}
	defer s.close()
	if err := s.sort(ctx, findRecords(ctx, blocks)); err != nil {
		return nil, err
	}
	s.replayJournals(ctx, findExcerpts(ctx, blocks))
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	packs.account(s.named, report)
	if len(s.all)+len(report.Unusable) == 0 {
		return report, errors.New("found no record of a volume; name the directories of all DataNodes at once, as a user who may read them")
	}
	taken := map[string]bool{}
	for _, l := range s.current() {
		v := Volume{Output: freeName(o.To, l, taken), Path: l.home.Volume, Commit: l.last().head.Seq, Files: []File{}}
		tree, err := chooseTree(l.index, o.Snapshot, &v)
		if err != nil {
			return report, err
		}
		if tree == nil {
			continue
		}
		err = (&walker{tree: tree, index: l.index, packs: packs, report: &v}).run(ctx, o.Options)
		report.Volumes = append(report.Volumes, v)
		if err != nil {
			return report, fmt.Errorf("write %s: %w", v.Output, err)
		}
	}
	if o.Snapshot != "" && len(report.Volumes) == 0 {
		return report, fmt.Errorf("no volume has the snapshot %q; a run with --dry-run and no --snapshot lists them", o.Snapshot)
	}
	return report, nil
}

// chooseTree gives nil if the volume lacks the snapshot. It lists those that it has in the report.
func chooseTree(x *index.Index, snapshot string, v *Volume) (tree model.Base, _ error) {
	if snapshot == "" {
		tree = x
	}
	all, err := x.Snapshots()
	v.Snapshots = []string{}
	for _, s := range all {
		v.Snapshots = append(v.Snapshots, s.Name)
		if s.Name == snapshot {
			tree = x.AsOf(s)
		}
	}
	return tree, err
}

// freeName picks a volume's directory, so that nothing in the output is overwritten or joined.
func freeName(to string, l *lineage, taken map[string]bool) string {
	base := path.Base(l.home.Volume)
	if strings.HasPrefix(base, ".") || strings.ContainsAny(base, "/\x00") || len(base) > model.MaxName/2 {
		base = fmt.Sprint("volume-", l.first.id())
	}
	exists := func(name string) bool {
		_, err := os.Lstat(path.Join(to, name))
		return err == nil || taken[name]
	}
	name := base
	for n := 2; exists(name) || exists(name+unfinishedSuffix); n++ {
		name = fmt.Sprint(base, ".", n)
	}
	taken[name] = true
	return name
}
