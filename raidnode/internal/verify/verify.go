// Package verify checks replicas against their stripes' manifests: by the checksums that their
// nodes keep, which moves no data, or by reading them.
package verify

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const checksAtOnce = 8

// A Replica is one block on one node.
type Replica struct {
	Block uint64
	Node  store.NodeID
}

// A Probe is one replica to check.
type Probe struct {
	Stripe *survey.Stripe
	Member int
	Node   store.NodeID
}

// Replica names what is checked, in a form that outlasts the look at the stripe.
func (p Probe) Replica() Replica { return Replica{p.Stripe.Members[p.Member].ID, p.Node} }

// A Fault is a replica that failed its check.
type Fault struct {
	Stripe *survey.Stripe
	engine.Fault
}

// Block is the block whose replica failed.
func (f Fault) Block() store.Block { return f.Stripe.Members[f.Member].Block }

// Spare reports whether the replica is missing or rotten by its own node's word, while another of
// its block has passed. That says nothing against the manifest.
func (f Fault) Spare(passed func(Replica) bool) bool {
	b := f.Block()
	return !errors.Is(f.Cause, engine.ErrMismatch) &&
		slices.ContainsFunc(b.Replicas, func(r store.Replica) bool { return r.Node != f.Node && passed(Replica{b.ID, r.Node}) })
}

// A Result is what some checks found, in the order of their probes. It holds beside an error too.
type Result struct {
	Passed []Replica
	Faults []Fault
}

// HasPassed reports whether the replica is among those that passed.
func (r Result) HasPassed(replica Replica) bool { return slices.Contains(r.Passed, replica) }

// An UncheckedError is a replica that gave no answer. Its node may just be restarting.
type UncheckedError struct{ error }

func (e *UncheckedError) Unwrap() error { return e.error }

// A Checker checks replicas on the nodes that one view shows to be up.
type Checker struct {
	Survey *survey.Surveyor
	Nodes  *survey.Nodes
}

// Probes lists the live replicas of the stripes' intact members that pass a filter.
func Probes(nodes *survey.Nodes, wanted func(Probe) bool, stripes ...*survey.Stripe) []Probe {
	var list []Probe
	for _, s := range stripes {
		for i := range s.Matching(survey.Intact).All() {
			for _, r := range nodes.Live(s.Members[i].Block) {
				if p := (Probe{s, i, r.Node}); wanted(p) {
					list = append(list, p)
				}
			}
		}
	}
	return list
}

// Compare checks the checksums that each replica's node keeps. That finds a replica that is wrong
// in itself, but not one that has rotted.
func (c Checker) Compare(ctx context.Context, probes []Probe) (Result, error) {
	return c.run(ctx, probes, c.Survey.Replicas.Confirm)
}

// Read checks every byte of each replica.
func (c Checker) Read(ctx context.Context, probes []Probe) (Result, error) {
	return c.run(ctx, probes, c.Survey.Replicas.Verify)
}

// Report tells the NameNode of the faults that a fresh look shows to be damage.
func (c Checker) Report(ctx context.Context, faults ...Fault) error {
	for _, f := range faults {
		if _, err := c.Survey.Replicas.Report(ctx, f.Stripe, []engine.Fault{f.Fault}, c.Nodes); err != nil {
			return err
		}
	}
	return nil
}

// run reads a manifest for each run of probes of one stripe, and so holds few at a time.
func (c Checker) run(ctx context.Context, probes []Probe, check func(context.Context, *survey.Recipe, int, store.NodeID) error) (Result, error) {
	var checks errgroup.Group
	checks.SetLimit(checksAtOnce)
	var recipe *survey.Recipe
	var unread error
	errs := make([]error, len(probes))
	for i, p := range probes {
		if recipe == nil || recipe.Stripe != p.Stripe {
			recipe, unread = c.Survey.Recipe(ctx, p.Stripe, c.Nodes)
		}
		if unread != nil {
			probes, unread = probes[:i], fmt.Errorf("stripe %d: %w", p.Stripe.Index, unread)
			break
		}
		own := recipe
		checks.Go(func() error {
			errs[i] = check(ctx, own, p.Member, p.Node)
			return nil
		})
	}
	_ = checks.Wait() // Each check's error is in errs.
	var result Result
	var unchecked error
	for i, p := range probes {
		switch err := errs[i]; {
		case err == nil:
			result.Passed = append(result.Passed, p.Replica())
		case engine.Accuses(err):
			result.Faults = append(result.Faults, Fault{p.Stripe, engine.Fault{Member: p.Member, Node: p.Node, Cause: err}})
		case unchecked == nil:
			unchecked = &UncheckedError{fmt.Errorf("checking %v on %s: %w", p.Stripe.Members[p.Member].Block, c.Nodes.Node(p.Node).Name, err)}
		}
	}
	return result, errors.Join(unread, unchecked)
}
