package vault

import (
	"context"
	"errors"
	"io/fs"
	"path"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// makerAttr, on a volume's top directory, names its owner. Only a superuser can set it.
const makerAttr = "trusted.hdfsraid.volume"

// Genuine reports whether what looks like a volume is one. It must be closed to all but its owner,
// and that must be a superuser: an ordinary user can imitate the names, but cannot give a directory
// away, nor put anything into such a one.
func Genuine(ctx context.Context, c store.Cluster, volumePath, parityRoot string) (bool, error) {
	top, err := c.Stat(ctx, path.Join(volumePath, topName))
	if err != nil || !top.Mode.IsDir() || top.Mode.Perm()&0o077 != 0 {
		return false, unlessMissing(err)
	}
	// Whoever owns one of these is trusted with all parity already.
	for _, name := range []string{"/", parityRoot} {
		dir, err := c.Stat(ctx, name)
		if err == nil && dir.Owner == top.Owner {
			return true, nil
		}
		if err := unlessMissing(err); err != nil {
			return false, err
		}
	}
	maker, err := c.AttrAt(ctx, top.Path, makerAttr)
	return err == nil && string(maker) == top.Owner, unlessMissing(err)
}

func unlessMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// Vouch makes the volume Genuine, whichever superuser owns it.
func (v *Vault) Vouch(ctx context.Context, parityRoot string) error {
	if genuine, err := Genuine(ctx, v.cluster, v.path, parityRoot); genuine || err != nil {
		return err
	}
	top, err := v.cluster.Stat(ctx, path.Join(v.path, topName))
	if err != nil {
		return err
	}
	return v.cluster.SetAttr(ctx, top.Inode, makerAttr, []byte(top.Owner))
}
