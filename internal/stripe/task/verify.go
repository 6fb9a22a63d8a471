package task

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// Verify checks some replicas of a stripe against its manifest. Its result's Reads are those that
// it did check, whether they were good or bad.
type Verify struct {
	Stripe
	Replicas []engine.Read `json:"replicas"`
	// Quick compares the DataNodes' checksums, and moves no data.
	Quick bool `json:"quick,omitempty"`
}

func (v *Verify) run(ctx context.Context, env Env, code codes.Code, r *Result) error {
	recipe, err := v.recipe(ctx, env, code, r)
	r.Reads = nil
	if err != nil && len(recipe.Bad) > 0 {
		return nil // There is nothing to check against, but there is something to report.
	} else if err != nil {
		return err
	}
	replicas := survey.New(env.Reads, string(env.Survey.Root), nil).Replicas
	check := replicas.Verify
	if v.Quick {
		check = replicas.Confirm
	}
	errs := make([]error, len(v.Replicas))
	var mu sync.Mutex
	var reads sync.WaitGroup
	for i, replica := range v.Replicas {
		if slices.ContainsFunc(recipe.Bad, func(f engine.Fault) bool { return f.Member == replica.Member && f.Node == replica.Node }) {
			continue
		}
		reads.Go(func() {
			err := env.Admit(ctx, nil, func() error { return check(ctx, recipe, replica.Member, replica.Node) })
			env.Advance(replica.Bytes)
			if err != nil && !engine.Accuses(err) {
				errs[i] = fmt.Errorf("checking %v: %w", v.Members[replica.Member].Block, err)
				return
			}
			mu.Lock()
			defer mu.Unlock()
			r.Reads = append(r.Reads, replica)
			if err != nil {
				r.Bad = append(r.Bad, Fault{replica.Member, replica.Node, Fail(err)})
			}
		})
	}
	reads.Wait()
	return errors.Join(errs...)
}

func (v *Verify) fits() bool {
	return v.whole() && !slices.ContainsFunc(v.Replicas, func(r engine.Read) bool { return !v.has(r.Member) })
}

func (v *Verify) blocks() (read, written []*store.Block) { return v.readable(), nil }

func (v *Verify) size() (bytes int64) {
	for _, r := range v.Replicas {
		bytes += r.Bytes
	}
	return bytes
}

func (v *Verify) identity() string { return fmt.Sprint(v.name(), v.Replicas, v.Quick) }
