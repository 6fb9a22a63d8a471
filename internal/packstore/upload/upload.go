// Package upload writes a stream into the cluster as an ordinary file, with its replicas spread like
// those of a new pack.
package upload

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// A block size is a multiple of MinBlock, which is the least that HDFS accepts. The embedded store
// keeps a block in memory while it is written.
const (
	MinBlock = 1 << 20
	MaxBlock = 1 << 30
)

const (
	usualBlock = 128 << 20
	nodesAge   = 30 * time.Second
	tidyWait   = 30 * time.Second
)

// BlockSizeFor cuts a file into about whole stripes of k blocks, since parity is as long as a stripe's
// longest block. A size of zero is unknown, as a pipe's is.
func BlockSizeFor(size int64, k int) int64 {
	if size == 0 {
		return usualBlock
	}
	divideUp := func(a, b int64) int64 { return (a + b - 1) / b }
	blocks := int64(k) * divideUp(size, int64(k)*usualBlock)
	return MinBlock * divideUp(size, blocks*MinBlock)
}

// A File is one to write.
type File struct {
	Path      string
	From      io.Reader
	BlockSize int64
}

// Write builds the file in a directory beside it, and then gives it its name and returns its length.
// It never overwrites: it gives fs.ErrExist. After any other error the file is whole or absent.
func Write(ctx context.Context, s *survey.Surveyor, f File) (int64, error) {
	d := &draft{File: f, survey: s, cluster: s.Cluster, dir: path.Join(path.Dir(f.Path), "._put_"+rand.Text())}
	err := d.publish(ctx)
	if errors.Is(err, fs.ErrExist) {
		return 0, fmt.Errorf("put %s: %w, and is never overwritten; choose another name", f.Path, fs.ErrExist)
	} else if err != nil {
		return 0, fmt.Errorf("put %s: %w", f.Path, err)
	}
	return d.length, nil
}

// A draft is a file under way.
type draft struct {
	File
	survey  *survey.Surveyor
	cluster store.Cluster
	dir     string
	length  int64

	media    store.StoragePolicy
	nodes    *survey.Nodes
	spreader *vault.Spreader
	replicas int // Due, whether or not that many nodes answer now.
}

func (d *draft) publish(ctx context.Context) error {
	// The rename is what protects an existing file. This only saves copying in vain.
	if _, err := d.cluster.Stat(ctx, d.Path); err == nil {
		return fs.ErrExist
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := d.cluster.Mkdir(ctx, d.dir); err != nil {
		return errors.New(err.Error()) // A file in a parent's place must not pass for the target.
	}
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), tidyWait)
		defer cancel()
		if err := d.cluster.Delete(ctx, d.dir); err != nil {
			d.survey.Log.Warn("a temporary directory is left", "path", d.dir, "error", err)
		}
	}()
	dir, err := d.cluster.Stat(ctx, d.dir)
	if err == nil {
		d.media, err = d.cluster.StoragePolicy(ctx, dir.StoragePolicy)
	}
	if err != nil {
		return err
	}
	whole := path.Join(d.dir, "whole")
	if err := d.assemble(ctx, whole); err != nil {
		return err
	}
	file, err := d.cluster.Stat(ctx, whole)
	if err == nil && (file.Length != d.length || file.Open) {
		err = fmt.Errorf("the cluster has %d of its %d bytes", file.Length, d.length)
	}
	if err == nil && file.Replication < d.replicas {
		err = d.cluster.SetReplication(ctx, file.Inode, d.replicas)
	}
	if err != nil {
		return err
	}
	return d.cluster.Rename(ctx, whole, d.Path)
}

// assemble writes each block as a file, which is all that a store.Cluster can do, and joins them.
func (d *draft) assemble(ctx context.Context, whole string) error {
	from, next := bufio.NewReaderSize(d.From, MinBlock), path.Join(d.dir, "next")
	if err := d.writeBlock(ctx, whole, from); err != nil {
		return err
	}
	for {
		if _, err := from.Peek(1); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if err := d.writeBlock(ctx, next, from); err != nil {
			return err
		}
		if err := d.cluster.Concat(ctx, whole, []string{next}); err != nil {
			return err
		}
	}
}

func (d *draft) writeBlock(ctx context.Context, name string, from io.Reader) error {
	targets, err := d.targets(ctx)
	if err != nil {
		return err
	}
	w, err := d.cluster.Create(ctx, store.NewFile{Path: name, BlockSize: d.BlockSize, Targets: targets})
	if err != nil {
		return err
	}
	defer w.Abort()
	n, err := io.CopyBuffer(w, io.LimitReader(from, d.BlockSize), make([]byte, MinBlock))
	if err != nil {
		return err
	}
	d.length += n
	return w.Commit()
}

func (d *draft) targets(ctx context.Context) ([]store.Replica, error) {
	nodes, err := d.survey.Nodes(ctx, nodesAge)
	if err != nil {
		return nil, err
	}
	if nodes != d.nodes {
		serving := slices.DeleteFunc(slices.Clone(nodes.All), func(n store.Node) bool { return n.Admin != store.InService })
		d.nodes, d.replicas = nodes, min(config.UsualReplication, len(serving))
		d.spreader = vault.NewSpreader(nodes.All, d.media, config.UsualReplication)
	}
	return d.spreader.Pick(d.BlockSize, "")
}
