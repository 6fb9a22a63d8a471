// Package standin tests the stand-in on real HDFS, with the built binaries and stock clients.
package standin

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"slices"
	"syscall"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster/ports"
)

func TestMain(m *testing.M) { os.Exit(rig.Run(m)) }

const bundling = "  - {paths: [/warehouse], code: small, bundle: true, min_age: 0s}\n"

// A scene is a RaidNode that stands in, with the default graces.
type scene struct {
	*rig.Small
	whole   *testing.T // Processes outlive the step that starts them.
	address string
	daemon  *rig.Process
	files   []rig.File
}

func newScene(t *testing.T, c *testcluster.Cluster, clusterKeys, standInKeys string) *scene {
	s := &scene{whole: t, address: ports.Address(t)}
	s.Small = rig.NewSmall(t, c, clusterKeys, fmt.Sprintf("%sstand_in: {listen: %q, %s}", bundling, s.address, standInKeys))
	return s
}

// putBundled writes small files, which one bundle will have.
func (s *scene) putBundled(t *testing.T) {
	for i := range 4 {
		s.files = append(s.files, rig.Put(t, s.Cluster, fmt.Sprint("/warehouse/part", i), 900_000+i))
	}
	rig.Must(t, s.Cluster.AllowSnapshot("/warehouse"))
}

func (s *scene) start(t *testing.T) {
	s.daemon = s.StartDaemon(s.whole)
	s.awaitRegistered(t)
}

func (s *scene) stop(t *testing.T) {
	rig.Must(t, s.daemon.Cmd.Process.Signal(syscall.SIGTERM))
	s.daemon.WantExit(t, 0)
}

// The JSON is spelled out here, as in a user's script, so that a renamed field fails a test.
type status struct {
	StandIn struct {
		NameNodes []struct {
			Registered bool
			Problem    string
		}
		Offered     int `json:"offered_blocks"`
		BytesServed int `json:"bytes_served"`
		Failed      int
	} `json:"stand_in"`
	Health struct{ Verdict string }
	Repair struct {
		Rebuilt int `json:"blocks_repaired"`
	}
	Nodes int
}

func statusAt(t *testing.T, listen string) (s status) {
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+listen+"/api/v1/status", nil)
	rig.Must(t, err)
	if reply, err := http.DefaultClient.Do(request); err == nil { // It may not be listening yet.
		defer reply.Body.Close()
		_ = json.NewDecoder(reply.Body).Decode(&s)
	}
	return s
}

func (s *scene) await(t *testing.T, what string, holds func(status) bool) {
	t.Helper()
	rig.Await(t, rig.WaitLimit/2, func() string {
		if now := statusAt(t, s.Listen); !holds(now) {
			return fmt.Sprintf("no sign of %s in %+v", what, now)
		}
		return ""
	})
}

func (s *scene) awaitRegistered(t *testing.T) {
	t.Helper()
	s.await(t, "a registration with every NameNode", func(now status) bool {
		for _, nn := range now.StandIn.NameNodes {
			if !nn.Registered || nn.Problem != "" {
				return false
			}
		}
		return len(now.StandIn.NameNodes) == len(s.Cluster.NameNodes())
	})
}

func (s *scene) awaitListed(t *testing.T, standIns int) {
	t.Helper()
	rig.Await(t, rig.WaitLimit/3, func() string {
		if all, err := s.HDFS.StandIns(t.Context()); len(all) < standIns {
			return fmt.Sprintf("the NameNode lists %+v, %v", all, err)
		}
		return ""
	})
}

func standIns(b testcluster.Block) (count int) {
	for _, node := range b.Nodes {
		if store.NodeID(node).IsStandIn() {
			count++
		}
	}
	return count
}

func realNodes(b testcluster.Block) []string {
	return slices.DeleteFunc(slices.Clone(b.Nodes), func(node string) bool { return store.NodeID(node).IsStandIn() })
}

// awaitOffers waits until the stock client sees so many stand-ins for exactly the blocks that are away.
func (s *scene) awaitOffers(t *testing.T, each int, away ...string) {
	t.Helper()
	rig.Await(t, rig.WaitLimit/2, func() string {
		for _, f := range s.files {
			for _, b := range s.Stat(t, f.Path).Blocks {
				want := each
				if slices.ContainsFunc(realNodes(b), func(node string) bool { return !slices.Contains(away, node) }) && !b.Corrupt {
					want = 0
				}
				if standIns(b) != want {
					return fmt.Sprintf("with %v away, %s has the block %+v", away, f.Path, b)
				}
			}
		}
		return ""
	})
}

// awaitCalm waits until nothing is on offer and all is well.
func (s *scene) awaitCalm(t *testing.T) {
	t.Helper()
	s.awaitOffers(t, 1)
	s.await(t, "health", func(now status) bool { return now.Health.Verdict == "healthy" && now.StandIn.Offered == 0 })
}

func (s *scene) holder(t *testing.T, f rig.File, block int) string {
	return realNodes(s.Stat(t, f.Path).Blocks[block])[0]
}

func (s *scene) rackOf(node string) string {
	nodes := s.Cluster.Nodes()
	return nodes[slices.IndexFunc(nodes, func(n testcluster.Node) bool { return n.UUID == node })].Rack
}

func (s *scene) wantStockReads(t *testing.T) {
	t.Helper()
	for _, f := range s.files {
		rig.WantStockRead(t, f.Writer, f.Path, f.Data)
	}
}

func (s *scene) written(t *testing.T) int64 {
	bytes, err := s.Cluster.BytesWritten()
	rig.Must(t, err)
	return bytes
}
