package upkeep_test

import (
	"context"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/packstore/upkeep"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/testing/ltpack"
)

// An owned cluster shows all under /v as another user's.
type owned struct {
	store.Cluster
	owner string
}

func (c *owned) Stat(ctx context.Context, name string) (store.File, error) {
	f, err := c.Cluster.Stat(ctx, name)
	if strings.HasPrefix(name, "/v") {
		f.Owner = c.owner
	}
	return f, err
}

func TestOnlyASuperusersDirectoryIsAVolume(t *testing.T) {
	t.Parallel()
	ctx, cfg := t.Context(), config.Default()
	base, err := local.New(local.Options{Racks: []int{4, 4, 4, 4, 4}})
	if err != nil {
		t.Fatal(err)
	}
	pack, err := ltpack.Put(ctx, base, "/v", 4000)
	if err != nil {
		t.Fatal(err)
	}
	cluster := &owned{base, "hdfs"}
	volumes := upkeep.Volumes{Cluster: cluster, Config: cfg, Roster: upkeep.NewRoster(cluster, func() *config.Config { return cfg })}
	want := func(why string, genuine bool) {
		t.Helper()
		fresh := upkeep.NewRoster(cluster, func() *config.Config { return cfg })
		if fresh.IsShard(ctx, pack) != genuine || fresh.KeepsReplicas(ctx, pack) != genuine {
			t.Errorf("%s: a volume should be recognised: %v", why, genuine)
		}
	}
	wantPacks := func(count int) {
		t.Helper()
		if r, err := volumes.Visit(ctx, upkeep.Options{Paths: []string{pack}}); err != nil || r.Packs != count {
			t.Errorf("want %d packs: %+v, %v", count, r, err)
		}
	}
	want("it is of the owner of /", true)
	wantPacks(1)

	cluster.owner = "alice"
	want("it is a user's", false)
	wantPacks(0) // Even for a roster that has just known a volume there.

	cluster.owner = "another superuser"
	v, err := vault.Look(ctx, cluster, "/v")
	if err == nil {
		err = v.Vouch(ctx, cfg.ParityRoot)
	}
	if err != nil {
		t.Fatal(err)
	}
	want("its server has vouched for it", true)

	cluster.owner = "alice"
	want("it was given to a user since", false)
}
