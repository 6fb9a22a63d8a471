package volume

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/volume/internal/index"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
	"github.com/hdfsraid/hdfsraid/volume/internal/record"
)

const (
	// A checkpoint is due after this many commits, or once they are twice its size and not tiny.
	maxCommits     = 100
	minCommitBytes = 4 << 20
)

// A recorder keeps the volume's records in the cluster, and the index level with them.
type recorder struct {
	path    string // The volume's, for messages.
	vault   *vault.Vault
	index   *index.Index
	scratch string
	flushed func() error // Is called once a layer of the journal is committed.

	// writing is held from the first look at the index until the commit, so that no chunk is
	// collected while a flush counts on it.
	writing    wait.Slots
	unfinished *sealedCommit // Guarded by writing.
}

// A sealedCommit may be in the cluster already, so it is tried again, unchanged, until it is, or
// is withdrawn.
type sealedCommit struct {
	*model.Commit
	encoded []byte
}

// commit gives c the next number, publishes it, and applies it. The caller holds writing.
func (rec *recorder) commit(ctx context.Context, c *model.Commit) error {
	c.Head.Seq = rec.index.Head().Seq + 1
	var encoded bytes.Buffer
	err := record.Write(&encoded, c)
	// Invariant: a published commit applies, or nobody could open the volume again. The index takes
	// what a recovery would read, so the two cannot differ.
	if err == nil {
		c, err = record.Read(bytes.NewReader(encoded.Bytes()))
	}
	if err == nil {
		err = rec.index.Validate(c)
	}
	if err != nil {
		return err
	}
	rec.unfinished = &sealedCommit{c, encoded.Bytes()}
	return rec.finishCommit(ctx)
}

func (rec *recorder) finishCommit(ctx context.Context) error {
	c := rec.unfinished
	if c == nil {
		return nil
	}
	err := rec.vault.Publish(ctx, c.Head.Seq, false, bytes.NewReader(c.encoded), int64(len(c.encoded)))
	if vault.IsFull(err) {
		err = rec.withdraw(ctx, c, err)
	}
	if errors.Is(err, fs.ErrExist) {
		err = rec.confirm(ctx, c)
	}
	if err != nil {
		return err
	}
	flushes := c.Head.Layer > rec.index.Head().Layer
	if err := rec.index.Apply(c.Commit); err != nil {
		return err
	}
	rec.unfinished = nil
	if flushes {
		return rec.flushed()
	}
	return nil
}

// withdraw gives up a commit that has no room, since it would stand in the way of those that make
// some. It gives fs.ErrExist if an earlier try has published it after all.
func (rec *recorder) withdraw(ctx context.Context, c *sealedCommit, cause error) error {
	// With the temporary files gone, no rename that is still on its way can land after the look.
	if err := rec.vault.Tidy(ctx); err != nil {
		return err
	}
	h, err := rec.history(ctx)
	if err != nil {
		return err
	}
	if h.last() >= c.Head.Seq {
		return fs.ErrExist
	}
	rec.unfinished = nil
	return cause
}

// confirm proves that an earlier try has published the commit.
func (rec *recorder) confirm(ctx context.Context, c *sealedCommit) error {
	return rec.readRecord(ctx, vault.Record{Seq: c.Head.Seq}, func(from io.Reader) error {
		stored, err := io.ReadAll(io.LimitReader(from, int64(len(c.encoded))+1))
		if err == nil && !bytes.Equal(stored, c.encoded) {
			err = errors.New("it is not the one that this server wrote; stop it, and run raidvolume recover")
		}
		return err
	})
}

// write runs change when no other does, and the index is level with the cluster.
func (rec *recorder) write(ctx context.Context, change func() error) error {
	return rec.writing.Do(ctx, func() error {
		if err := rec.finishCommit(ctx); err != nil {
			return err
		}
		return change()
	})
}

// condense replaces the commits by a checkpoint if that is due, or asked for. The caller holds writing.
func (rec *recorder) condense(ctx context.Context, now bool) error {
	h, err := rec.history(ctx)
	if err != nil {
		return err
	}
	var size int64
	for _, r := range h.commits {
		size += r.Size
		now = now || r.Lost
	}
	if h.checkpoint.Lost && len(h.commits) == 0 { // Its successor needs a number.
		if err := rec.commit(ctx, &model.Commit{Head: rec.index.Head()}); err != nil {
			return err
		}
	}
	if h.checkpoint.Lost || len(h.commits) > 0 && (now || len(h.commits) >= maxCommits || size > max(2*h.checkpoint.Size, minCommitBytes)) {
		if err := rec.publishCheckpoint(ctx); err != nil {
			return err
		}
		h, err = rec.history(ctx)
		if err != nil {
			return err
		}
	}
	if h.checkpoint.Thin { // The NameNode has yet to make it as safe as what it replaces.
		return nil
	}
	for _, r := range h.obsolete {
		if err := rec.vault.DeleteRecord(ctx, r); err != nil {
			return err
		}
	}
	return nil
}

func (rec *recorder) publishCheckpoint(ctx context.Context) error {
	f, err := os.CreateTemp(rec.scratch, "checkpoint-")
	if err != nil {
		return err
	}
	defer f.Close()
	if err := os.Remove(f.Name()); err != nil {
		return err
	}
	if err := rec.index.Checkpoint(f); err != nil {
		return err
	}
	size, err := f.Seek(0, io.SeekCurrent)
	if err != nil {
		return err
	}
	// It is about to be the only account of the volume, and it comes from a local disk.
	err = rec.rebuilds(func(x *index.Index) error {
		if err := x.Restore(io.NewSectionReader(f, 0, size)); err != nil {
			return err
		}
		problems, err := x.Verify(ctx)
		if err == nil && len(problems) > 0 {
			err = fmt.Errorf("the index is damaged: %s; run raidvolume recover", problems[0])
		}
		return err
	})
	if err != nil {
		return err
	}
	return rec.vault.Publish(ctx, rec.index.Head().Seq, true, f, size)
}
