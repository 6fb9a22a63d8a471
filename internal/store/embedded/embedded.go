// Package embedded lets any number of a user's processes use one embedded store.
//
// The first to open it is the host. It has the store in its memory, scrubs the disks, and answers the
// others, its guests, on a socket in the store's directory. When the host goes, the first guest to
// make a call takes its place. To the others that is much like a NameNode's restart.
package embedded

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
)

// hostWait outlasts a host that is starting or stopping, and so has the lock but no socket.
const hostWait = 30 * time.Second

// socketPath has a directory of its own, which only its owner may enter whatever the store's mode is.
func socketPath(dir string) string { return filepath.Join(dir, "host", "socket") }

// Open opens the store in dir, or joins the process that has it open.
func Open(ctx context.Context, dir string) (store.Cluster, error) {
	l, h, err := reach(ctx, dir)
	if err != nil {
		return nil, err
	} else if h != nil {
		return h, nil
	}
	return &guest{dir: dir, linking: make(wait.Slots, 1), idle: []*link{l}}, nil
}

// reach connects to the host, or else becomes it.
func reach(ctx context.Context, dir string) (*link, *host, error) {
	for began := time.Now(); ; {
		l, dialErr := dial(dir)
		if dialErr == nil {
			return l, nil, nil
		}
		cluster, err := local.Open(dir)
		switch {
		case err == nil:
			return nil, newHost(cluster, dir), nil
		case !errors.Is(err, local.ErrInUse):
			return nil, nil, err
		case time.Since(began) > hostWait:
			return nil, nil, fmt.Errorf("%w, and does not answer (%s); run this as that process's user, or stop it", err, dialErr.Error())
		}
		if err := wait.Poll(ctx, began); err != nil {
			return nil, nil, err
		}
	}
}
