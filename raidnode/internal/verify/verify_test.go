package verify_test

import (
	"errors"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
	"github.com/hdfsraid/hdfsraid/raidnode"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/verify"
)

func TestEachCheckFindsWhatItCan(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, w := t.Context(), world.New(t, 1)
		w.Write("/data/a", 20)
		w.Must(raidnode.New(w.Cluster, w.Config(""), raidnode.Options{}).Raid(ctx, []string{"/data"}, "", func(raidnode.Outcome) {}))
		w.Must(w.Flush())
		s := survey.New(w.Cluster, "/raid", nil)
		nodes, err := s.Nodes(ctx, 0)
		w.Must(err)
		p, err := s.Protection(ctx, w.File("/data/a"))
		w.Must(err)
		c := verify.Checker{Survey: s, Nodes: nodes}
		probes := verify.Probes(nodes, func(verify.Probe) bool { return true }, p.Current.Stripes...)
		w.Must(c.AgainstPublished(ctx, p))

		node := func(b store.Block) store.NodeID { return b.Replicas[0].Node }
		rotten, wrong := p.File.Blocks[2], p.File.Blocks[15]
		w.Must(w.FlipBit(rotten, node(rotten), 1))
		w.Must(w.Alter(wrong, node(wrong), 1))
		compared, err := c.Compare(ctx, probes)
		w.Must(err)
		if len(compared.Passed) != 27 || len(compared.Faults) != 1 || compared.Faults[0].Block().ID != wrong.ID {
			t.Errorf("comparing passed %d replicas, and found %v", len(compared.Passed), compared.Faults)
		}
		read, err := c.Read(ctx, probes)
		w.Must(err)
		if len(read.Faults) != 2 || read.HasPassed(verify.Replica{Block: rotten.ID, Node: node(rotten)}) || len(w.MissingBlocks()) > 0 {
			t.Errorf("reading found %v, and the NameNode was told of %v", read.Faults, w.MissingBlocks())
		}

		if err := c.Data(ctx, p.Current); !errors.Is(err, engine.ErrMismatch) || !strings.Contains(err.Error(), wrong.String()) {
			t.Errorf("wrong data gives %v", err)
		}
		if !w.File("/data/a").Blocks[15].Corrupt {
			t.Error("the wrong replica was not reported")
		}

		w.Must(w.Stop(node(p.File.Blocks[0])))
		silent, err := c.Compare(ctx, probes[:10])
		if _, unchecked := errors.AsType[*verify.UncheckedError](err); !unchecked || len(silent.Passed) != 9 || len(silent.Faults) > 0 {
			t.Errorf("with a silent node: %v, and %+v", err, silent)
		}
	})
}
