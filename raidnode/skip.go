package raidnode

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/controls"
	"github.com/hdfsraid/hdfsraid/internal/parity"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/survey"
)

// unreadableAttr is how a user forbids even the superuser to read a file. The call that we
// read with does not enforce it.
const unreadableAttr = "security.hdfs.unreadable.by.superuser"

// unsuited says why a policy passes over a file, from what a listing shows.
func unsuited(f store.File, p *config.Policy, anyAge bool) string {
	switch age := time.Since(f.Modified); {
	case survey.InSnapshot(f.Path):
		return "it is in a snapshot, which cannot be changed"
	case strings.Contains(f.Path, "/.Trash/"):
		return "it is in the trash"
	case f.Open:
		return "it is open for writing"
	case f.Striped:
		return "it uses HDFS's own erasure coding"
	case f.Length == 0:
		return "it is empty"
	case len(f.Blocks) < p.MinBlocks:
		return fmt.Sprintf("it has %d of the %d blocks that min_blocks asks for", len(f.Blocks), p.MinBlocks)
	case !anyAge && p.MinAge > 0 && age < p.MinAge:
		return fmt.Sprintf("it was modified %v ago, and min_age is %v", age.Round(time.Second), p.MinAge)
	case !anyAge && p.MinIdle > 0 && time.Since(f.Accessed) < p.MinIdle:
		return fmt.Sprintf("it was read %v ago, and min_idle is %v", time.Since(f.Accessed).Round(time.Second), p.MinIdle)
	}
	return ""
}

// storedAfter estimates the bytes of all replicas once the file is raided.
func storedAfter(draft *survey.Cover, f store.File, t parity.Terms) int64 {
	total := f.Length * int64(t.Replication)
	for _, s := range draft.Stripes {
		payload := s.Parity()[0].Length
		block := payload + parity.TypicalTrailer(len(s.Members)-s.Zero.Len(), payload)
		total += block * int64(len(s.Parity())*t.ParityReplication)
	}
	return total
}

// cannotEncode says why no parity should be written for the file.
func (j *job) cannotEncode(ctx context.Context, d *decision) (string, error) {
	f := *j.File
	if f.Open {
		return "it is open for writing", nil
	}
	if slices.ContainsFunc(f.Blocks, func(b store.Block) bool { return b.Length > parity.MaxBlockSize }) {
		return fmt.Sprintf("it has blocks of over %d GiB", parity.MaxBlockSize>>30), nil
	}
	if lost := j.nodes.LostBlocks(f); len(lost) > 0 || f.Length == 0 {
		return fmt.Sprintf("%d of its %d blocks cannot be read", len(lost), len(f.Blocks)), nil
	}
	forbidden, err := j.cluster.Attr(ctx, f.Inode, unreadableAttr)
	if forbidden != nil {
		return "its owner forbids the superuser to read it (" + unreadableAttr + ")", nil
	}
	if err != nil || d.urgent {
		return "", err
	}
	draft := survey.Draft(parity.Name{Inode: f.Inode}, d.code, j.File)
	if before, after := f.Length*int64(d.original), storedAfter(draft, f, d.terms); after >= before {
		return fmt.Sprintf("it would not shrink: %.2fx with %s, against %dx with replicas",
			float64(after)/float64(f.Length), d.terms.CodeID, d.original), nil
	}
	if reason, err := j.cannotThin(ctx, d); reason != "" || err != nil || !j.counted(d) {
		return reason, err
	}
	spent, err := j.controls.ConvertedToday(ctx)
	if limit := j.cfg.Raid.MaxBytesPerDay; f.Length > limit {
		return "it is larger than raid.max_bytes_per_day; raise that, or use raidshell raid", nil
	} else if f.Length > limit-spent {
		return string(errSpent), nil
	}
	return "", err
}

const errSpent = postponed("converting it today would exceed raid.max_bytes_per_day")

// counted reports whether the daily cap applies. It never holds up new parity for lost parity.
func (j *job) counted(d *decision) bool {
	return j.cfg.Raid.MaxBytesPerDay > 0 && !j.byHand && !d.urgent
}

func (j *job) spend(ctx context.Context, d *decision) error {
	if !j.counted(d) {
		return nil
	}
	return j.spending.Do(ctx, func() error {
		granted, err := j.controls.Spend(ctx, j.File.Length, j.cfg.Raid.MaxBytesPerDay)
		if err == nil && !granted {
			return errSpent
		}
		return err
	})
}

// mayThin returns a postponed error unless the cluster is in a state to thin files in.
func (j *job) mayThin(ctx context.Context) error {
	if reason := j.silence(); reason != "" {
		return postponed(reason)
	}
	return j.unpaused(ctx, controls.Thinning, controls.Moves)
}

func (n *Node) unpaused(ctx context.Context, brakes ...controls.Brake) error {
	held, err := n.controls.Held(ctx, brakes...)
	if held != "" {
		return postponed(held)
	}
	return err
}

// asReason turns a postponed error back into a reason to skip.
func asReason(err error) (string, error) {
	if reason, ok := errors.AsType[postponed](err); ok {
		return string(reason), nil
	}
	return "", err
}

// cannotThin says why the file should keep its replicas.
func (j *job) cannotThin(ctx context.Context, d *decision) (string, error) {
	if d.weaker != "" {
		return d.weaker + "; accept_weaker: true in its policy accepts that", nil
	}
	layout, err := j.survey.Layout(ctx, *j.File, d.terms)
	if err != nil {
		return "", err
	}
	if slices.Contains(layout.Policy.Types, "RAM_DISK") || slices.Contains(layout.Policy.Types, "PROVIDED") {
		return fmt.Sprintf("its storage policy, %s, does not keep it on the DataNodes' disks", layout.Policy.Name), nil
	}
	if err := j.mayThin(ctx); err != nil {
		return asReason(err)
	}
	if reason := tooSmall(j.File, d.code, layout, j.nodes); reason != "" {
		return reason, nil
	}
	if j.File.Replication <= d.terms.Replication {
		return "", nil
	}
	at, err := j.pinnedAt(ctx, d.terms.Replication)
	if at != "" {
		return "a snapshot would keep its replicas: " + at, nil
	}
	return "", err
}

func tooSmall(f *store.File, code codes.Code, layout survey.Layout, nodes *survey.Nodes) string {
	first := survey.Draft(parity.Name{Inode: f.Inode}, code, f).Stripes[0]
	stripe := first.Plannable(layout, nodes)
	if err := nodes.Planner.Fits(stripe); err != nil {
		return err.Error()
	}
	// All the replicas must be spread before the drop, which can take more nodes than the survivors.
	if _, err := beforeParity(nodes.Planner, stripe); err != nil && f.Replication > layout.Replication {
		return err.Error()
	}
	return ""
}

// silence is a reason to wait: a file is briefly less tolerant while it is thinned, and the
// NameNode may choose to keep the replica on the silent node.
func (j *job) silence() string {
	if len(j.nodes.Silent) == 0 {
		return ""
	}
	return fmt.Sprintf("DataNode %s is silent; thinning waits until it is back or declared dead", j.nodes.Silent[0].Name)
}

// pinnedAt looks for the file in snapshots, at its present path and where it was last found.
// A snapshot from before a rename is only noticed after the drop.
func (j *job) pinnedAt(ctx context.Context, target int) (string, error) {
	snapshots, err := j.cluster.Snapshots(ctx)
	if err != nil {
		return "", err
	}
	paths := survey.InSnapshots(snapshots, j.File.Path)
	if j.Marker != nil && j.Marker.PinnedAt != "" {
		paths = append(paths, j.Marker.PinnedAt)
	}
	for _, p := range paths {
		copied, err := j.cluster.Stat(ctx, p)
		if err == nil && copied.Inode == j.File.Inode && copied.Replication > target {
			return p, nil
		} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return "", err
		}
	}
	return "", nil
}

// searchSnapshots finds the copy that pins a file which has been renamed since.
func (j *job) searchSnapshots(ctx context.Context, target int) (string, error) {
	snapshots, err := j.cluster.Snapshots(ctx)
	for _, root := range snapshots {
		for f, err := range j.survey.Walk(ctx, root, nil) {
			if err == nil && f.Inode == j.File.Inode && f.Replication > target {
				return f.Path, nil
			}
		}
	}
	return "", err
}
