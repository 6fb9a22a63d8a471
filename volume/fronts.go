package volume

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"

	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/volume/internal/fusefs"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
	"github.com/hdfsraid/hdfsraid/volume/internal/nfs"
)

// Mount serves the volume through FUSE until the context ends, somebody unmounts it, or another
// server takes it. Only the last is an error. It calls ready once programs can use the mount.
func (v *Volume) Mount(ctx context.Context, dir string, allowOther bool, ready func()) error {
	return v.serve(ctx, func(ctx context.Context) error {
		mounted, err := fusefs.Mount(v.tree.WithSnapshots(v.index), dir, fusefs.Options{Name: v.settings.Name, AllowOther: allowOther, Log: v.Log})
		if err != nil {
			return err
		}
		v.Log.Info("mounted", "dir", dir)
		ready()
		select {
		case <-mounted.Done():
		case <-ctx.Done():
		}
		return mounted.Unmount()
	})
}

// CheckMountPoint refuses a directory with files that a mount would hide, as Mount does.
func CheckMountPoint(dir string) error { return fusefs.CheckBare(dir) }

// An Export says whom an NFS server believes. Its zero value is the strictest.
type Export struct {
	Allow     []netip.Prefix // Clients admitted beside loopback.
	AnyPort   bool           // A client need not call from a port that is reserved for root.
	TrustRoot bool           // A client's root is root here, and not nobody.
}

// ServeNFS is Mount for NFSv3.
func (v *Volume) ServeNFS(ctx context.Context, l net.Listener, e Export, ready func()) error {
	return v.serve(ctx, func(ctx context.Context) error {
		v.Log.Info("serving NFS", "address", l.Addr().String())
		if !e.TrustRoot && v.onlyRootCanBegin() {
			v.Log.Warn("no client can write yet, since the volume is empty and root's, and root is squashed; " +
				"serve it once with --no-root-squash, and give your users directories")
		}
		ready() // The listener queues whoever calls from now on.
		err := nfs.Serve(ctx, l, v.tree.WithSnapshots(v.index), nfs.Options{
			Name: v.settings.Name, VolumeID: v.vault.ID(), Allow: e.Allow, AnyPort: e.AnyPort, TrustRoot: e.TrustRoot, Log: v.Log,
		})
		if ctx.Err() != nil {
			return nil
		}
		return err
	})
}

func (v *Volume) onlyRootCanBegin() bool {
	files, _ := v.tree.Totals()
	top, err := v.tree.Getattr(model.Root)
	return err == nil && files == 1 && top.UID == 0 && top.Mode&0o022 == 0
}

func (v *Volume) serve(ctx context.Context, front func(context.Context) error) error {
	if v.tree == nil {
		return errInspecting
	}
	if v.readOnly.Load() {
		v.Log.Warn(errRecovering.Error())
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		select {
		case <-v.vault.Lost():
			cancel(vault.ErrFenced)
		case <-ctx.Done():
		}
	}()
	var schedule sync.WaitGroup
	schedule.Go(func() { v.keepSchedule(ctx) })
	err := front(ctx)
	cancel(nil)
	schedule.Wait()
	if errors.Is(context.Cause(ctx), vault.ErrFenced) {
		return errors.Join(fmt.Errorf("volume %s: %w", v.settings.Name, vault.ErrFenced), err)
	}
	return err
}
