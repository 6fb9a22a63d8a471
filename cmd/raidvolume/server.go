package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/volume"
)

// runServer holds a volume for as long as front runs, and then flushes and releases it.
func runServer(ctx context.Context, s *cli.Session, name string, front func(v *volume.Volume, ready func()) error) error {
	settings, err := find(s, name)
	if err != nil {
		return err
	}
	var v *volume.Volume
	err = whenFree(ctx, func() error {
		if conn, err := dialServer(settings.CacheDir); err == nil {
			conn.Close()
			return fmt.Errorf("volume %s is being served from %s already; stop that server first", settings.Name, settings.CacheDir)
		}
		setup, err := connect(ctx, s)
		if err == nil {
			v, err = volume.Open(ctx, setup, name, volume.Options{Create: true})
		}
		return err
	})
	if err != nil {
		return judged(err)
	}
	metrics, err := listenForMetrics(s.Config, settings, s.Log)
	if err != nil {
		return errors.Join(err, v.Close(context.WithoutCancel(ctx)))
	}
	defer serveMetrics(metrics, settings.Name, v, s.Log)() // The last flush is worth watching too.
	stop, err := answerRequests(settings.CacheDir, v)
	if err == nil {
		err = front(v, func() { tellSystemd(s, daemon.SdNotifyReady) })
		tellSystemd(s, daemon.SdNotifyStopping)
		stop()
	}
	if closeErr := v.Close(context.WithoutCancel(ctx)); closeErr != nil {
		return judged(errors.Join(err, closeErr))
	}
	s.Log.Info("released", "volume", settings.Name)
	return err
}

// tellSystemd does nothing unless the process runs in a unit of Type=notify.
func tellSystemd(s *cli.Session, state string) {
	if _, err := daemon.SdNotify(false, state); err != nil {
		s.Log.Warn("cannot tell systemd how the server is doing", "state", state, "error", err)
	}
}
