package striped

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// List implements packstore.Store. It names a deleted pack for as long as its parity is there.
func (s *Store) List(ctx context.Context) ([]packstore.ID, error) {
	var all []packstore.ID
	for _, subdirectory := range []string{vault.Packs, vault.Purges} {
		before := len(all)
		err := s.vault.In(ctx, subdirectory, func(dir string) error {
			all = all[:before]
			for f, err := range s.cluster.List(ctx, dir, "") {
				if err != nil {
					return err
				}
				if id, _, ok := parseName(path.Base(f.Path)); ok {
					all = append(all, id)
				}
			}
			return nil
		})
		if err != nil {
			return nil, fmt.Errorf("listing the packs: %w", err)
		}
	}
	slices.SortFunc(all, func(a, b packstore.ID) int { return slices.Compare(a[:], b[:]) })
	return slices.Compact(all), nil
}

// Delete implements packstore.Store. Parity that has to stay, for a snapshot or a brake, is no
// error: List goes on naming the pack, and a later Delete purges it.
func (s *Store) Delete(ctx context.Context, id packstore.ID) error {
	err := s.turns.do(ctx, id, func() error {
		defer s.files.forget(id)
		if err := s.vault.Change(ctx, vault.Packs, func(dir string) error { return s.unlink(ctx, dir, id) }); err != nil {
			return err
		}
		return s.vault.Change(ctx, vault.Purges, func(dir string) error { return s.purge(ctx, dir, id) })
	})
	if err != nil {
		return fmt.Errorf("deleting pack %v: %w", id, err)
	}
	return nil
}

// Sweep deletes the unfinished parity of servers that were killed.
func (s *Store) Sweep(ctx context.Context) error { return s.node.Sweep(ctx) }

// unlink first leaves a reminder. Parity is named by inode, and can be purged only after the pack
// has gone: a crash in between would leave nothing that leads to it.
func (s *Store) unlink(ctx context.Context, dir string, id packstore.ID) error {
	file, err := s.cluster.Stat(ctx, packPath(dir, id))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	generations, err := s.survey.Parity.Generations(ctx, file.Inode)
	if err == nil && len(generations) > 0 {
		err = s.remind(ctx, reminderName(id, file.Inode))
	}
	// A lack of room must not stop what frees some. Any purge of the whole cluster finds the parity too.
	full := errors.Is(err, store.ErrQuota) || errors.Is(err, vault.ErrNoRoom)
	if err == nil || full || errors.Is(err, fs.ErrExist) {
		err = s.cluster.Delete(ctx, file.Path)
	}
	if err == nil && full {
		_, err = s.purgeInode(ctx, file.Inode)
	}
	return err
}

func (s *Store) remind(ctx context.Context, name string) error {
	return s.vault.Write(ctx, vault.Upload{
		Dir: vault.Purges, Name: name, From: strings.NewReader(""),
		Plan: func(nodes []store.Node) ([]vault.Part, error) {
			media, err := s.vault.StoragePolicy(ctx)
			if err != nil {
				return nil, err
			}
			targets, err := vault.NewSpreader(nodes, media, config.UsualReplication).Pick(0, "")
			return []vault.Part{{Targets: targets}}, err
		},
	})
}

func (s *Store) purge(ctx context.Context, dir string, id packstore.ID) error {
	for f, err := range s.cluster.List(ctx, dir, id.String()) {
		if err != nil {
			return err
		}
		of, inode, ok := parseName(path.Base(f.Path))
		if !ok || of != id {
			break
		}
		gone, err := s.purgeInode(ctx, inode)
		if gone {
			err = s.cluster.Delete(ctx, f.Path)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) purgeInode(ctx context.Context, inode uint64) (gone bool, _ error) {
	var failures failures
	if err := s.node.PurgeInode(ctx, inode, failures.note); err != nil || failures != nil {
		return false, errors.Join(err, failures.err())
	}
	left, err := s.survey.Parity.Generations(ctx, inode)
	return err == nil && len(left) == 0, err
}
