package vault

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
)

const (
	// recordReplicas outlast any four nodes, as a stripe of rs does.
	recordReplicas = 5
	recordBlock    = 64 << 20
)

// A Record is a commit, or a checkpoint that sums up the commits to its number.
type Record struct {
	Seq          uint64
	Checkpoint   bool
	Size, Stored int64
	Lost         bool // Some block of it has no replica on a node that answers.
	Thin         bool // Some block of it has fewer there than it is due.
}

// Records lists them in order. A checkpoint follows the commit of the same number.
func (v *Vault) Records(ctx context.Context) ([]Record, error) {
	nodes, err := v.survey.Nodes(ctx, nodesAge)
	if err != nil {
		return nil, err
	}
	var all []Record
	err = v.In(ctx, records, func(dir string) error {
		all = nil
		for f, err := range v.cluster.List(ctx, dir, "") {
			if err != nil {
				return err
			}
			if r, ok := parseRecord(path.Base(f.Path)); ok {
				r.Size, r.Stored, r.Lost = f.Length, f.Length*int64(f.Replication), len(nodes.LostBlocks(f)) > 0
				r.Thin = slices.ContainsFunc(f.Blocks, func(b store.Block) bool { return len(nodes.Live(b)) < min(f.Replication, len(nodes.All)) })
				all = append(all, r)
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	slices.SortFunc(all, func(a, b Record) int {
		return cmp.Or(cmp.Compare(a.Seq, b.Seq), oneIf(a.Checkpoint)-oneIf(b.Checkpoint))
	})
	return all, nil
}

// OpenRecord streams a record until the context ends. It gives fs.ErrNotExist for one that was
// deleted, and a read gives packstore.ErrLost if no replica will do.
func (v *Vault) OpenRecord(ctx context.Context, r Record) (io.ReadCloser, error) {
	return v.openAmongRecords(ctx, r.name())
}

func (v *Vault) openAmongRecords(ctx context.Context, name string) (io.ReadCloser, error) {
	var file *reader.File
	discard := func() {
		if file != nil {
			file.Close()
		}
	}
	err := v.In(ctx, records, func(dir string) (err error) {
		discard()
		file, err = reader.Open(ctx, v.survey, path.Join(dir, name), reader.Options{Failures: &v.failures, Unlock: v.cluster.Unlock})
		return err
	})
	if err != nil {
		discard()
		return nil, err
	}
	return recordReader{file}, nil
}

type recordReader struct{ io.ReadCloser }

func (r recordReader) Read(p []byte) (int, error) {
	n, err := r.ReadCloser.Read(p)
	if errors.Is(err, reader.ErrLost) {
		err = lostError{err}
	}
	return n, err
}

// A lostError keeps the reader's words, since a record is no pack.
type lostError struct{ error }

func (e lostError) Unwrap() []error { return []error{e.error, packstore.ErrLost} }

// Publish writes a record. It never overwrites: it gives fs.ErrExist. After any other error the
// record is whole or absent.
func (v *Vault) Publish(ctx context.Context, seq uint64, checkpoint bool, from io.ReaderAt, size int64) error {
	name := Record{Seq: seq, Checkpoint: checkpoint}.name()
	err := v.Write(ctx, Upload{
		Dir: records, Name: name, From: from, Replicas: recordReplicas, unraided: true,
		Plan: func(nodes []store.Node) (parts []Part, _ error) {
			policy, err := v.StoragePolicy(ctx)
			for left := size; err == nil && (left > 0 || parts == nil); left -= recordBlock {
				p := Part{Size: min(left, recordBlock)}
				p.Targets, err = NewSpreader(nodes, policy, recordReplicas).Pick(p.Size, "")
				parts = append(parts, p)
			}
			return parts, err
		},
	})
	if err != nil {
		return fmt.Errorf("publishing record %d: %w", seq, err)
	}
	return nil
}

// DeleteRecord is no error for a record that is not there.
func (v *Vault) DeleteRecord(ctx context.Context, r Record) error {
	return v.Change(ctx, records, func(dir string) error { return v.cluster.Delete(ctx, path.Join(dir, r.name())) })
}
