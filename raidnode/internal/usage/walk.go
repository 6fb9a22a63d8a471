package usage

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/convert"
)

const (
	nodesAge = 2 * time.Second
	// Files are looked at in batches, several at once, so that the tally still gets them in order.
	batchSize   = 256
	looksAtOnce = 8
	// Concealed stands for the words of an error that the superuser met, which may name others' files.
	Concealed = "it could not be looked at; the RaidNode's log says why"
)

// A Query says what to add up.
type Query struct {
	Path  string
	Depth int // How many levels of directories below Path get a row.
	// User, if set, is the connection of a user who is not the superuser. The report then has only
	// what the NameNode lists for that user.
	User store.Cluster
}

// Measure walks the tree. A file costs no call of its own unless it may have parity, or a policy
// would raid it now.
func Measure(ctx context.Context, c convert.Converter, q Query) (*Report, error) {
	if c.Survey.Root.Holds(q.Path) {
		return nil, fmt.Errorf("%s is parity, which is charged to the files that it protects; name those: %w", q.Path, fs.ErrInvalid)
	}
	lister := c.Cluster
	if q.User != nil {
		lister = q.User
	}
	if _, err := lister.Stat(ctx, q.Path); err != nil {
		return nil, err
	}
	a, err := newAssessor(ctx, c, q.User)
	if err != nil {
		return nil, err
	}
	w := walk{assessor: a, tally: newTally(q.Path, q.Depth)}
	// A Surveyor of its own also walks what other programs protect, which takes space like the rest.
	for file, err := range survey.New(lister, c.Config.ParityRoot, c.Log).Walk(ctx, q.Path, nil) {
		if err != nil {
			w.tally.fail(file.Path, err.Error())
			continue
		}
		w.batch = append(w.batch, file)
		if len(w.batch) == batchSize {
			w.flush(ctx)
		}
		if ctx.Err() != nil {
			break
		}
	}
	w.flush(ctx)
	report := w.tally.finish()
	guards, err := guardsUnder(ctx, c.Site, a.charger, q.Path)
	if err != nil {
		w.fail(ctx, q.Path, err)
	}
	report.Guards = append(report.Guards, guards...)
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	return report, nil
}

// A walk carries files from their listing to the tally.
type walk struct {
	assessor *assessor
	tally    *tally
	batch    []store.File
}

func (w *walk) flush(ctx context.Context) {
	entries, errs := make([]entry, len(w.batch)), make([]error, len(w.batch))
	var looks errgroup.Group
	looks.SetLimit(looksAtOnce)
	for i, file := range w.batch {
		looks.Go(func() error {
			entries[i], errs[i] = w.assessor.assess(ctx, file)
			return nil
		})
	}
	_ = looks.Wait() // Each file has its own error.
	for i, err := range errs {
		if err == nil {
			w.tally.add(entries[i])
		} else if !errors.Is(err, errVanished) {
			w.fail(ctx, w.batch[i].Path, err)
		}
	}
	w.assessor.Meter.Files.Add(int64(len(w.batch)))
	w.batch = w.batch[:0]
}

// fail is for an error that the superuser met.
func (w *walk) fail(ctx context.Context, path string, err error) {
	if w.assessor.charger.user == nil {
		w.tally.fail(path, err.Error())
		return
	}
	if ctx.Err() == nil && len(w.tally.report.Failures) < maxRows {
		w.assessor.Log.Warn("a user's usage leaves something out", "path", path, "error", err)
	}
	w.tally.fail(path, Concealed)
}
