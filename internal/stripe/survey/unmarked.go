package survey

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// AddUnmarked adds the parity of bundles that no marker of a deleted file names. A bundle is packed
// from a guard, so only the next guard has its files' markers, and that comes too late for a file
// that is deleted in between. This lists every record of the guarded directory, so it is a last resort.
func (s Bundles) AddUnmarked(ctx context.Context, p *Protection, nodes *Nodes) error {
	if p.Marker != nil || !InSnapshot(p.File.Path) {
		return nil
	}
	copies, err := s.survey.Snapshots.inGuards(ctx, *p.File)
	if err != nil || len(copies) == 0 {
		return err
	}
	newest := copies[len(copies)-1]
	guard, err := s.survey.Cluster.Stat(ctx, SnapshotRoot(newest.Path))
	var m *parity.Marker
	if err == nil {
		m, err = s.survey.Parity.Marker(ctx, newest)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	names, err := s.packedSince(ctx, guard.Inode, guard.Modified, p.File.Inode)
	if err != nil {
		return err
	}
	if m.Shares() { // Widen may have spared itself the search for this copy.
		more, err := s.survey.Parity.Generations(ctx, m.Bundle)
		if err != nil {
			return err
		}
		names = append(names, more...)
	}
	return s.survey.AddCovers(ctx, p, names, nodes)
}

// packedSince lists the parity of a directory's bundles that have the file and are no older than the given time.
func (s Bundles) packedSince(ctx context.Context, dir uint64, since time.Time, file uint64) (names []parity.Name, _ error) {
	for at, err := range s.Under(ctx, dir) {
		if err != nil {
			return nil, err
		}
		if at.Modified.Before(since) {
			continue
		}
		record, err := s.Record(ctx, at.Inode)
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, parity.ErrBadRecord) {
			continue
		} else if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(record.Files, func(f parity.BundledFile) bool { return f.Inode == file }) {
			more, err := s.survey.Parity.Generations(ctx, at.Inode)
			if err != nil {
				return nil, err
			}
			names = append(names, more...)
		}
	}
	return names, nil
}
