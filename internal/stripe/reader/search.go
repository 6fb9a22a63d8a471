package reader

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// A search finds one source after another for a range of a block. It tries the replicas, then
// parity or else a RaidNode, then the replicas that have stalled or are bad, and then all again
// with new locations.
type search struct {
	file     *File
	opened   store.Block // As listed when the file was opened.
	from, to int64       // In the block.
	view     *view
	current  any        // Names the source last handed out.
	renewed  int64      // One past the offset at which tokens were last fetched again.
	ahead    *lookahead // Nil if the read may stop at any moment.
	guessed  bool       // The lookahead has had its one try.
	round
}

// A round is what was tried at one offset with one view.
type round struct {
	tried   map[any]bool
	causes  []error
	last    bool  // The view was taken after everything had failed, and no node is passed over.
	covered bool  // Some stripe has the block.
	blind   error // Why parity could not be looked for.
	relayed error // Why no RaidNode gave the bytes.
}

func (f *File) newSearch(b store.Block, from, to int64) *search {
	return &search{
		file: f, opened: b, from: from - b.Offset, to: to - b.Offset,
		view: f.views.current.Load(), round: round{tried: map[any]bool{}},
	}
}

// failed records the end of the current source, at an offset in the file.
func (s *search) failed(at int64, err error) {
	if from := at - s.opened.Offset; from > s.from {
		// Rot is local, so what failed further back may work here.
		s.from, s.round = from, round{tried: map[any]bool{s.current: true}}
	}
	s.causes = append(s.causes, err)
	if errors.Is(err, errors.ErrUnsupported) {
		s.blind = err
	}
}

// untried makes a source the current one, unless it has had its turn.
func (s *search) untried(name any) bool {
	if s.tried[name] {
		return false
	}
	s.tried[name], s.current = true, name
	return true
}

func (s *search) next() (source, error) {
	for s.file.ctx.Err() == nil {
		b, err := s.view.block(s.opened)
		if err != nil {
			return nil, err
		}
		if b.Group != nil {
			s.covered = true
			if s.untried(b.Group) {
				return s.file.openGroup(b, s.from, s.to)
			}
		} else {
			if src := s.replica(b, false); src != nil {
				return src, nil
			}
			// A block that has moved, or whose token has expired, is cheaper to find than to decode.
			if (s.tokenRefused() || s.view.doubtful()) && s.refresh(s.last) == nil {
				continue
			}
			if src := s.fallback(b); src != nil {
				return src, nil
			}
		}
		if s.last {
			return nil, s.verdict(b)
		}
		if err := s.refresh(true); err != nil {
			return nil, err
		}
	}
	return nil, context.Cause(s.file.ctx)
}

// tokenRefused reports, once for each offset, that a node would not take the block's token.
func (s *search) tokenRefused() bool {
	if s.renewed > s.from || !slices.ContainsFunc(s.causes, func(err error) bool { return errors.Is(err, fs.ErrPermission) }) {
		return false
	}
	s.renewed = s.from + 1
	return true
}

func (s *search) fallback(b store.Block) source {
	if s.ahead != nil && !s.guessed {
		s.guessed, s.current = true, s.ahead
		if src := s.ahead.decoder(s.view, b, s.from, s.to); src != nil {
			return src
		}
	}
	if src := s.decoder(b); src != nil {
		return src
	}
	if src := s.tail(b); src != nil {
		return src
	}
	if src := s.relay(b); src != nil {
		return src
	}
	if src := s.standIn(b); src != nil {
		return src
	}
	return s.replica(b, true)
}

func (s *search) refresh(last bool) error {
	v, err := s.file.refresh(s.view)
	if err == nil {
		s.view, s.round = v, round{tried: map[any]bool{}, last: last}
	}
	return err
}

// replica returns a stream from the next replica. Only as a last resort is that one which is
// known to be bad, or on a node that has stalled.
func (s *search) replica(b store.Block, lastResort bool) source {
	f := s.file
	for _, r := range f.failures.order(b.Replicas) {
		bad := b.Corrupt || f.knownBad(b, r.Node)
		if !lastResort && (bad || f.failures.stalled(r.Node)) || !s.untried(r.Node) {
			continue
		}
		var digest *parity.Digest
		if f.verify || bad {
			digest = s.digest(b)
		}
		// It may have been found bad by its manifest, and then HDFS's checksums prove nothing.
		if bad && digest == nil && (s.covered || s.blind != nil) {
			s.causes = append(s.causes, fmt.Errorf("the replica on %s is corrupt", r.Node))
			continue
		}
		src, err := f.openReplica(b, r.Node, digest, s.from, s.to)
		if err == nil {
			return src
		}
		s.causes = append(s.causes, err)
	}
	return nil
}

// digest returns the manifest's sums for the block, if they can be had.
func (s *search) digest(b store.Block) *parity.Digest {
	if _, known := s.view.unverifiable.Load(b.ID); known && !s.covered {
		return nil
	}
	stripes, err := s.file.stripes(s.view, b, marked, s.nodes())
	for _, m := range stripes {
		s.ahead.probe(m.stripe.Parity())
		var recipe *survey.Recipe
		recipe, err = s.file.recipe(m.stripe, s.nodes())
		if err == nil {
			return &recipe.Manifest.Member(m.member).Digest
		}
	}
	if err != nil && !errors.Is(err, fs.ErrPermission) && s.file.ctx.Err() == nil {
		s.file.survey.Log.Warn("cannot check a block against its manifest", "path", s.file.info.Path, "block", b.String(), "error", err)
	}
	s.view.unverifiable.Store(b.ID, true)
	return nil
}

// decoder returns a stream from the next stripe that has the block, looking no further than needed.
func (s *search) decoder(b store.Block) source {
	for reach := marked; reach <= unmarked && s.blind == nil; reach++ {
		var stripes []membership
		stripes, s.blind = s.file.stripes(s.view, b, reach, s.nodes())
		for _, m := range stripes {
			s.covered = true
			if !s.untried(m.name()) {
				continue
			}
			s.ahead.probe(m.stripe.Members)
			recipe, err := s.file.recipe(m.stripe, s.nodes())
			if err == nil {
				return s.file.openDecoder(recipe, m.member, s.from, s.to, s.ahead)
			}
			if errors.Is(err, parity.ErrNewer) {
				s.blind = err
			}
			s.causes = append(s.causes, err)
		}
	}
	return nil
}

func (s *search) nodes() *survey.Nodes {
	if s.last {
		return nil
	}
	return s.file.failures.nodes()
}

// verdict quotes the causes and does not wrap them: an io.EOF among them must not end a copy.
func (s *search) verdict(b store.Block) error {
	var causes []string
	if len(b.Replicas) == 0 {
		causes = append(causes, "it has no replica")
	}
	for _, err := range s.causes {
		causes = append(causes, strings.Split(err.Error(), "\n")...)
	}
	if !s.covered && s.blind == nil {
		causes = append(causes, "no parity covers it")
	}
	const shown = 4
	causes = slices.Compact(causes)
	if len(causes) > shown {
		causes = append(causes[:shown], fmt.Sprintf("and %d more", len(causes)-shown))
	}
	where := fmt.Sprintf("at offset %d, in %v (%s)", s.opened.Offset+s.from, b, strings.Join(causes, "; "))
	switch {
	case survey.Vanished(s.blind), errors.Is(s.relayed, ErrChanged):
		return ErrChanged
	case errors.Is(s.relayed, ErrLost): // It can read parity, so its word stands.
	case errors.Is(s.blind, fs.ErrPermission) && s.file.relay != nil:
		return fmt.Errorf("neither a replica nor a RaidNode can be read %s, and only the HDFS superuser may read parity: %w; "+
			"ask an operator to start a RaidNode, or to run raidshell repair", where, fs.ErrPermission)
	case errors.Is(s.blind, fs.ErrPermission):
		return fmt.Errorf("no replica can be read %s, and only the HDFS superuser may read parity: %w; "+
			"name a RaidNode to read through, or ask an operator to run raidshell repair", where, fs.ErrPermission)
	case s.blind != nil:
		return fmt.Errorf("no replica can be read %s, and parity cannot be used: %w", where, s.blind)
	case slices.ContainsFunc(s.causes, func(err error) bool { return errors.Is(err, fs.ErrPermission) }):
		return fmt.Errorf("DataNodes would not let us read %s, so the bytes may well be there: %w; "+
			"check the clocks, and that Hadoop's security settings are the cluster's", where, fs.ErrPermission)
	}
	return fmt.Errorf("%w %s; bring dead DataNodes back or restore the file from a backup", ErrLost, where)
}
