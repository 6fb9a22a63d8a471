package vault

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A home keeps track of a volume's directory, whose name changes with its holder. It is safe for
// concurrent use.
type home struct {
	cluster store.Cluster
	path    string
	id      [16]byte
	lease   atomic.Pointer[lease] // The name under which the directory was last seen.
}

// open finds the directory for the first time.
func (h *home) open(ctx context.Context) (err error) {
	if err := h.checkVersion(ctx); err != nil {
		return err
	}
	h.id, err = only(ctx, h.cluster, path.Join(h.path, topName), parseID)
	if err != nil {
		return err
	}
	return h.find(ctx)
}

func (h *home) checkVersion(ctx context.Context) error {
	found := false
	for f, err := range h.cluster.List(ctx, h.path, versionPrefix) {
		if errors.Is(err, fs.ErrNotExist) {
			break
		} else if err != nil {
			return err
		}
		digits, ok := strings.CutPrefix(path.Base(f.Path), versionPrefix)
		if !ok {
			break
		}
		if n, err := strconv.ParseUint(digits, 10, 64); err == nil && n > version {
			return fmt.Errorf("the volume at %s has format %d, and this program knows only %d; use a newer hdfsraid", h.path, n, version)
		}
		found = found || path.Base(f.Path) == topName
	}
	if !found {
		return fmt.Errorf("there is no volume at %s: %w", h.path, fs.ErrNotExist)
	}
	return nil
}

// only returns the one entry of a directory whose name parses. Its errors are never
// fs.ErrNotExist, which would have a damaged volume taken for none.
func only[T any](ctx context.Context, c store.Cluster, dir string, parse func(string) (T, bool)) (one T, _ error) {
	count := 0
	for f, err := range c.List(ctx, dir, "") {
		if errors.Is(err, fs.ErrNotExist) {
			break
		} else if err != nil {
			return one, err
		}
		if parsed, ok := parse(path.Base(f.Path)); ok && f.Mode.IsDir() {
			one, count = parsed, count+1
		}
	}
	if count != 1 {
		return one, fmt.Errorf("%s should have one directory of a volume, and has %d; undo what was moved or copied there by hand", dir, count)
	}
	return one, nil
}

// find learns the directory's present name.
func (h *home) find(ctx context.Context) error {
	l, err := only(ctx, h.cluster, h.parent(), parseLease)
	if err == nil {
		h.lease.Store(&l)
	}
	return err
}

func (h *home) parent() string { return path.Join(h.path, topName, fmt.Sprintf("%x", h.id)) }

func (h *home) dir(l lease) string { return path.Join(h.parent(), l.String()) }

// exists says no only on the NameNode's word.
func (h *home) exists(ctx context.Context, name string) (bool, error) {
	_, err := h.cluster.Stat(ctx, name)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

func (h *home) rename(ctx context.Context, from, to lease) error {
	if err := h.cluster.Rename(ctx, h.dir(from), h.dir(to)); err != nil {
		if done, _ := h.exists(ctx, h.dir(to)); !done { // Or else only the reply was lost.
			return err
		}
	}
	h.lease.Store(&to)
	return nil
}

func (h *home) restless() error {
	return fmt.Errorf("the volume at %s keeps changing hands; stop all of its servers but one", h.path)
}
