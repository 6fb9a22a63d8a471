// Package backend reaches the cluster that a config names: HDFS, or the embedded store.
package backend

import (
	"context"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/embedded"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
)

// Dial connects, to look after the cluster. beforeCall, which may be nil, runs before each call to a NameNode of HDFS.
func Dial(ctx context.Context, c config.Cluster, beforeCall func(context.Context) error) (store.Cluster, error) {
	opts := hdfs.OptionsFor(c)
	opts.BeforeCall, opts.MintTokens = beforeCall, true
	return dial(ctx, c, opts)
}

// DialToRead connects for a user who has no business with the superuser's keys.
func DialToRead(ctx context.Context, c config.Cluster) (store.Cluster, error) {
	return dial(ctx, c, hdfs.OptionsFor(c))
}

func dial(ctx context.Context, c config.Cluster, opts hdfs.Options) (store.Cluster, error) {
	if c.EmbeddedDir != "" {
		return embedded.Open(ctx, c.EmbeddedDir)
	}
	cluster, err := hdfs.Dial(ctx, opts)
	if err != nil {
		return nil, err
	}
	return cluster, nil
}
