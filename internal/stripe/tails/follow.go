package tails

import (
	"context"
	"errors"
	"io/fs"
	"math"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const (
	// nodesAge is for the view that picks where pieces go. A failure is followed by a fresh one.
	nodesAge = 30 * time.Second
	// fullReplicas is how many replicas a piece has, and how many make one unneeded.
	fullReplicas = 3
)

// A state says when to look at a file again.
type state int

const (
	writing  state = iota
	waiting        // It is closed or gone, and some of its pieces are still needed.
	finished       // It has no pieces, and needs none.
)

// A follower looks after one file.
type follower struct {
	*Keeper
	inode uint64
	wake  wait.Signal
	// The Keeper's mutex guards these three.
	news      Change
	noticed   bool
	fromStart bool // It saw the first change since the file was encoded.

	encoding  encoding
	newsUntil time.Time // The news for this look has every change before this time.
	caughtUp  time.Time // When all that had been synced was last known to be saved.
	failed    time.Time // When the looks began to fail. Zero if the last one worked.
	tries     int       // Looks that have failed. It varies the choice of nodes.
	told      map[stranding]bool
	sighted   map[uint64]time.Time // When a look first found each stamp that it could not check.
}

// An encoding is what a follower must know of a file's newest parity.
type encoding struct {
	parity parity.Name
	// stamp is newer than those of all the blocks that were encoded, and older than any change to
	// them, since stamps come from one counter. So no manifest need be read to tell the two apart.
	stamp uint64
	last  parity.Member // Zero if its manifest could not be read.
}

func (f *follower) look(ctx context.Context, news Change) (state, error) {
	began := time.Now()
	if f.caughtUp.IsZero() {
		f.caughtUp = news.After
	}
	state, err := f.tend(ctx, news)
	if err == nil {
		f.caughtUp, f.failed, f.told, f.sighted = began, time.Time{}, nil, nil
		return state, nil
	}
	f.tries++
	if f.failed.IsZero() {
		f.failed = began
	}
	return state, err
}

func (f *follower) tend(ctx context.Context, news Change) (state, error) {
	pieces, err := f.survey.Parity.Pieces(ctx, f.inode)
	if err != nil {
		return writing, err
	}
	p, err := f.survey.ProtectionOf(ctx, f.inode)
	switch {
	case errors.Is(err, store.ErrOnlySnapshot):
		return f.release(ctx, &survey.Protection{File: new(store.File)}, nil, pieces)
	case errors.Is(err, fs.ErrNotExist):
		return finished, f.survey.Cluster.Delete(ctx, f.survey.Root.TailsOf(f.inode))
	case err != nil:
		return writing, err
	}
	age := nodesAge
	if time.Since(f.failed) < nodesAge {
		age = interval
	}
	nodes, err := f.survey.Nodes(ctx, age)
	if err == nil {
		err = f.learnEncoding(ctx, p.Marker, nodes)
	}
	if err != nil {
		return writing, err
	}
	exposed := exposedBlocks(p, f.encoding.stamp, pieces, nodes)
	var errs []error
	// The newest bytes go first, since the NameNode may be copying the other blocks already.
	for _, b := range slices.Backward(exposed) {
		s := &saving{follower: f, file: p.File, block: b, pieces: pieces, nodes: nodes, trusted: news.Appended && !news.Cut}
		errs = append(errs, s.run(ctx))
	}
	state, err := f.release(ctx, p, exposed, pieces)
	// While a quota keeps a file thin, its next block will have one replica too.
	if p.File.Open && (len(exposed) > 0 || p.File.Replication < 2 && p.Marker.Active()) {
		state = writing
	}
	return state, errors.Join(append(errs, err)...)
}

func (f *follower) learnEncoding(ctx context.Context, m *parity.Marker, nodes *survey.Nodes) error {
	m, err := f.survey.Bundles.OfLastBlock(ctx, m)
	if err != nil {
		return err
	}
	if m == nil || m.Generation == 0 {
		f.encoding = encoding{stamp: math.MaxUint64}
		return nil
	}
	// It is looked up each time, since pieces that build on parity are worthless once that has gone.
	file, err := f.survey.Cluster.Stat(ctx, f.survey.Root.Path(m.Name()))
	if errors.Is(err, fs.ErrNotExist) || err == nil && len(file.Blocks) == 0 {
		f.encoding = encoding{stamp: math.MaxUint64}
		return nil
	} else if err != nil {
		return err
	}
	if f.encoding.parity == m.Name() {
		return nil
	}
	f.encoding = encoding{stamp: file.Blocks[0].Stamp}
	last, err := f.survey.Parity.LastEncoded(ctx, m, file, nodes)
	if err == nil { // Otherwise the whole block is saved.
		f.encoding.parity, f.encoding.last = m.Name(), last
	}
	return nil
}

// exposedBlocks returns those with bytes that neither parity nor a second replica has.
func exposedBlocks(p *survey.Protection, encodedAt uint64, pieces survey.Pieces, nodes *survey.Nodes) []store.Block {
	if !p.Changed() || !p.Marker.Active() && p.File.Replication < 2 {
		return nil // In the second case, one replica is the owner's choice.
	}
	begun := map[uint64]bool{}
	for piece := range pieces.Files {
		begun[piece.Block] = true
	}
	return slices.DeleteFunc(slices.Clone(p.File.Blocks), func(b store.Block) bool {
		return len(nodes.Live(b)) > 1 || !b.Open && b.Stamp < encodedAt && !begun[b.ID]
	})
}
