package site

import (
	"context"
	"errors"
	"fmt"

	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// Mark writes a file's marker, and puts it in p. If the file is gone, survey.Vanished says so of
// the error.
func (s *Site) Mark(ctx context.Context, p *survey.Protection, m parity.Marker) error {
	if m.State != parity.Raiding {
		m.Thinned, m.PinnedReplication, m.PinnedAt = false, 0, ""
	}
	if p.Changed() && !p.IsBundle() {
		s.Changed(p)
	}
	value, err := m.Encode()
	if err == nil {
		err = s.MayAct(ctx)
	}
	if err == nil {
		err = s.Cluster.SetAttr(ctx, p.File.Inode, parity.MarkerAttr, value)
	}
	if err != nil {
		return fmt.Errorf("marking the file: %w", err)
	}
	p.Marker = &m
	return nil
}

// Raise gives a file at least so many replicas. It never lowers replication: a user may have asked
// for more than the file once had. It needs no claim, since more replicas harm nobody.
func (s *Site) Raise(ctx context.Context, p *survey.Protection, replicas int) error {
	if p.File.Replication >= replicas && !p.IsBundle() || p.Marker != nil && p.Marker.State == parity.Trial {
		return nil
	}
	return s.SetReplicas(ctx, p, replicas)
}

// SetReplicas is Raise whatever p says of the file's replication. It sees to it that nobody takes
// the change for the owner's wish to unraid the file.
func (s *Site) SetReplicas(ctx context.Context, p *survey.Protection, replicas int) error {
	ours := p.Marker.Active() && !p.UnraidAsked()
	if ours {
		s.UnmarkThin(ctx, p)
	}
	if p.IsBundle() {
		return s.raiseBundled(ctx, p.Bundle)
	}
	err := s.Cluster.SetReplication(ctx, p.File.Inode, replicas)
	if err != nil || !ours {
		return err
	}
	// That write may have failed, or whoever has the file's claim may have marked it since.
	if now, err := s.Survey.ProtectionOf(ctx, p.File.Inode); err == nil && now.Raised() {
		s.UnmarkThin(ctx, now)
	}
	return nil
}

// raiseBundled gives each file that relies on a bundle its own replicas back.
func (s *Site) raiseBundled(ctx context.Context, b *survey.Bundle) error {
	var errs []error
	for _, f := range b.Files {
		p, err := s.Survey.MarkerOf(ctx, f.Inode)
		if err == nil && p.Marker.Shares() && p.Marker.Bundle == b.Inode {
			err = s.Raise(ctx, p, p.Marker.Original)
		}
		if !survey.Vanished(err) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// UnmarkThin has the marker no longer say that we left the file thin. The replicas matter more,
// so a failure here stops nothing.
func (s *Site) UnmarkThin(ctx context.Context, p *survey.Protection) {
	if !p.Marker.LeftThin() {
		return
	}
	m := *p.Marker
	m.State, m.Thinned = parity.Raiding, false
	if value, err := m.Encode(); err == nil {
		_ = s.Cluster.SetAttr(ctx, p.File.Inode, parity.MarkerAttr, value)
	}
}
