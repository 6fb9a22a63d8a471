package main

import (
	"context"
	"errors"
	"time"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/volume"
)

// cacheWaitLimit outlasts most processes that have the cache and do not answer: those that are
// starting, stopping, or running one command.
const cacheWaitLimit = 30 * time.Second

func find(s *cli.Session, name string) (config.Volume, error) {
	settings, err := volume.Find(s.Config, name)
	if err != nil && s.ConfigText == nil {
		return settings, cli.Usagef("there are no volumes; give --config FILE or set $HDFSRAID_CONFIG")
	} else if err != nil {
		return settings, cli.Usagef("%w", err)
	}
	return settings, nil
}

func connect(ctx context.Context, s *cli.Session) (volume.Setup, error) {
	err := s.Connect(ctx)
	return volume.Setup{Cluster: s.Cluster, Config: s.Config, Log: s.Log}, err
}

// whenFree tries again while another process has the cache.
func whenFree(ctx context.Context, try func() error) error {
	for began := time.Now(); ; {
		if err := try(); !errors.Is(err, volume.ErrInUse) || time.Since(began) > cacheWaitLimit {
			return err
		}
		if err := wait.Poll(ctx, began); err != nil {
			return err
		}
	}
}

// ask has the volume's server carry out a request, or else opens the volume for it.
func ask(ctx context.Context, s *cli.Session, name string, r request) (a answer, _ error) {
	settings, err := find(s, name)
	if err != nil {
		return a, err
	}
	err = whenFree(ctx, func() (err error) {
		a, err = send(ctx, settings.CacheDir, r)
		if errors.Is(err, errNoServer) {
			a, err = doHere(ctx, s, name, r)
		}
		return err
	})
	return a, judged(err)
}

func doHere(ctx context.Context, s *cli.Session, name string, r request) (answer, error) {
	setup, err := connect(ctx, s)
	if err != nil {
		return answer{}, err
	}
	var v *volume.Volume
	if r.onlyLooks() {
		v, err = volume.Inspect(ctx, setup, name)
	} else {
		v, err = volume.Open(ctx, setup, name, volume.Options{Recover: r.Verb == verbRecover, AcceptLoss: r.AcceptLoss})
	}
	if err != nil {
		return answer{}, err
	}
	a, err := r.do(ctx, v)
	closeErr := v.Close(context.WithoutCancel(ctx))
	// Recover and check report lost bytes themselves.
	reported := (r.Verb == verbRecover || r.Verb == verbCheck) && errors.Is(closeErr, volume.ErrBytesLost)
	if err == nil && !reported {
		err = closeErr
	}
	return a, err
}

// judged gives lost metadata and lost bytes the exit code of lost data.
func judged(err error) error {
	if errors.Is(err, volume.ErrLost) || errors.Is(err, volume.ErrBytesLost) {
		return cli.AsLost(err)
	}
	return err
}

// askEach is ask for the volumes named, or else for all. One that fails does not stop the others.
func askEach(ctx context.Context, s *cli.Session, names []string, r request, got func(answer)) error {
	if len(names) == 0 {
		for _, v := range s.Config.Volumes {
			names = append(names, v.Name)
		}
	}
	if len(names) == 0 {
		return cli.Usagef("there are no volumes; list some under volumes, in the file that --config names")
	}
	var errs []error
	for _, name := range names {
		a, err := ask(ctx, s, name, r)
		if err == nil {
			got(a)
		}
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}
