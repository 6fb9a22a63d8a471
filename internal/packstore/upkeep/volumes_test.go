package upkeep_test

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/packstore/fountain"
	"github.com/hdfsraid/hdfsraid/internal/packstore/upkeep"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/internal/testing/ltpack"
)

// A look between any two steps sees what a crash there would leave.
func TestAPackOnItsWayInOrOutIsNoDamage(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	cluster, err := local.New(local.Options{Racks: []int{4, 4, 4, 4, 4}})
	if err != nil {
		t.Fatal(err)
	}
	volumes := upkeep.Volumes{Cluster: cluster, Config: config.Default()}
	volumes.Config.Volumes = []config.Volume{{Name: "v", Path: "/v"}}
	volumes.Roster = upkeep.NewRoster(cluster, func() *config.Config { return volumes.Config })
	look := func(step string) int {
		r, err := volumes.Visit(ctx, upkeep.Options{})
		if err != nil || len(r.Unwell)+len(r.Failures) > 0 {
			t.Errorf("after %s: %+v, %v", step, r, err)
		}
		return r.Packs
	}
	watched := faulty.Wrap(cluster, faulty.Hooks{After: func(_ context.Context, call faulty.Call) error {
		if call.Mutates && call.Op != "Write" {
			look(call.Op + " " + call.Path)
		}
		return nil
	}})
	_, putErr := ltpack.Put(ctx, watched, "/v", 4000)
	v, err := vault.Take(ctx, watched, "/v", vault.TakeOptions{Cache: strings.Repeat("0", 32)})
	if err := errors.Join(putErr, err); err != nil {
		t.Fatal(err)
	}
	defer v.Close()
	packs := fountain.New(v, watched, volumes.Config, nil)
	ids, err := packs.List(ctx)
	if err != nil || look("the put") != 1 {
		t.Fatalf("the packs are %v, %v", ids, err)
	}
	if err := packs.Delete(ctx, ids[0]); err != nil || look("the deletion") != 0 {
		t.Errorf("the pack is still there: %v", err)
	}
}
