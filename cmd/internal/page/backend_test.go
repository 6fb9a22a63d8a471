package page_test

import (
	"context"
	"fmt"
	"io/fs"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/cmd/internal/api"
	"github.com/hdfsraid/hdfsraid/cmd/internal/page"
	"github.com/hdfsraid/hdfsraid/cmd/internal/web"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/group"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

const (
	token      = "0123456789abcdef0123456789abcdef"
	eventsPath = "/warehouse/events/2026-03-14/part-0007.orc"
	tib        = 1 << 40
)

// A backend answers with what the test last put in it.
type backend struct {
	api.Backend // The page calls nothing else.

	mu       sync.Mutex
	overview api.Overview
	err      error
	hung     chan error // If set, a lookup waits for its error.
	nodes    []api.Node
	files    map[string]*raidnode.Description
	trees    map[string]*raidnode.Usage
}

func (b *backend) change(do func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	do()
}

func (b *backend) Overview() (o api.Overview, err error) {
	b.change(func() { o, err = b.overview, b.err })
	return o, err
}

func (b *backend) Nodes(context.Context) ([]api.Node, error) { return b.nodes, nil }

func (b *backend) GoesBy(authority string) bool { return authority == "nn:8020" }

func (b *backend) Describe(ctx context.Context, path string) (*raidnode.Description, error) {
	var d *raidnode.Description
	var hung chan error
	b.change(func() { d, hung = b.files[path], b.hung })
	if hung != nil {
		select {
		case err := <-hung:
			return nil, err
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	if d != nil {
		return d, nil
	}
	return nil, fmt.Errorf("%s: %w", path, fs.ErrNotExist)
}

func (b *backend) Usage(_ context.Context, path string, _ int) (*raidnode.Usage, error) {
	if u, ok := b.trees[path]; ok {
		return u, nil
	}
	return nil, fmt.Errorf("%s: %w", path, fs.ErrNotExist)
}

// serve starts the real server, and returns its URL and a way to stop it early.
func serve(t *testing.T, b *backend, w config.Web) (url string, stop func()) {
	t.Helper()
	server, err := web.New(web.Options{Config: &config.Config{Web: w}, Backend: b, Token: token, Page: page.Handler()})
	must(t, err)
	ctx, stop := context.WithCancel(t.Context())
	l, err := web.Listen(ctx, "127.0.0.1:0")
	must(t, err)
	done := make(chan error)
	go func() { done <- server.Serve(ctx, l) }()
	t.Cleanup(func() {
		stop()
		must(t, <-done)
	})
	return "http://" + l.Addr().String() + "/", stop
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func healthy() api.Overview {
	return api.Overview{
		Group: group.Status{ID: "raid1", Role: group.Leader, Leader: "raid1", Members: []group.Member{
			{ID: "raid1", URL: "https://raid1.example.com"}, {ID: "raid2", URL: "https://raid2.example.com"}, {ID: "raid3"},
		}},
		Totals: catalog.Totals{Complete: true, FilesByState: map[string]int{"raided": 4210, "raiding": 3}, Tally: health.Tally{
			RaidedBytes: 40 * tib, StoredBytes: 56 * tib, ReplicatedBytes: 120 * tib, StripesByMargin: map[int]int{4: 32768},
		}},
		Status: raidnode.DaemonStatus{Ready: true, Health: health.NewSummary()},
	}
}

func underRepair() api.Overview {
	o := healthy()
	o.Totals.StripesByMargin = map[int]int{1: 1204, 2: 9630, 3: 7415, 4: 14519}
	o.Totals.DegradedStripes, o.Totals.LostBlocks, o.Status.DownNodes = 18249, 30287, 3
	o.Status.Health.Add(
		health.File{Path: eventsPath, Margin: 1, LostData: 25, LostParity: 9}.Concluded(),
		health.File{Path: "/warehouse/clicks/2026-02-02/part-0112.orc", Margin: 1, LostData: 8, LostParity: 3}.Concluded(),
	)
	o.Status.Health.AtLeast(health.Degraded, 2293)
	o.Status.Repair = blockfixer.QueueStatus{
		Queued: 2291, Running: 2, Done: 1480, Total: 3773, IncidentDone: 1480, IncidentLeft: 2293, BytesLeft: 30287 << 27, SecondsLeft: 2520,
		Active: []blockfixer.ActiveRepair{
			{Path: eventsPath, Margin: 1, LostBlocks: 34}, {Path: "/warehouse/clicks/2026-02-02/part-0112.orc", Margin: 1, LostBlocks: 11},
		},
	}
	return o
}

// lostRack raids a file on a local cluster of 18 nodes, and stops a rack. The nodes and the
// file's description are real; the overview is made up.
func lostRack(t *testing.T) *backend {
	b := &backend{overview: underRepair()}
	synctest.Test(t, func(t *testing.T) {
		w := world.New(t, 1, 3, 3, 3, 3, 3, 3)
		w.Write(eventsPath, 140)
		n := raidnode.New(w.Cluster, w.Config("policies: [{paths: [/warehouse]}]"), raidnode.Options{})
		w.Must(n.Raid(t.Context(), []string{eventsPath}, "", func(raidnode.Outcome) {}))
		nodes, err := w.Nodes(t.Context())
		w.Must(err)
		lost := nodes[9].Rack
		w.Must(w.Stop(w.NodesInRack(lost)...))
		time.Sleep(time.Minute)
		d, err := n.Describe(t.Context(), eventsPath)
		w.Must(err)
		b.files = map[string]*raidnode.Description{eventsPath: d}
		for _, node := range nodes {
			b.addNode(string(node.ID), node.Name, node.Rack, node.Rack == lost)
		}
	})
	return b
}

func (b *backend) addNode(uuid, name, rack string, down bool) {
	node := api.Node{UUID: uuid, Name: name, Rack: rack, State: "up", FreeBytes: tib, Blocks: 19114}
	if down {
		node.State = "down"
	}
	b.nodes = append(b.nodes, node)
}

// largeCluster has 1,000 nodes in 25 racks, of which one is down, and a file of 700 stripes.
func largeCluster() *backend {
	b := &backend{overview: underRepair()}
	for i := range 1000 {
		b.addNode(fmt.Sprint("uuid", i), fmt.Sprintf("dn%d.example.com:9866", i), fmt.Sprint("/dc1/rack", i/40), i/40 == 7)
	}
	b.nodes[500].State = "decommissioning"
	d := &raidnode.Description{Path: eventsPath, State: "raided", Code: "rs", Replication: 1, Length: 7000 << 27, StoredBytes: 9800 << 27}
	for s := range 700 {
		stripe := raidnode.StripeDescription{Index: s, Margin: 4}
		for m := range 14 {
			node := b.nodes[(s*13+m*71)%1000]
			member := raidnode.MemberDescription{Member: m, Parity: m >= 10, State: "ok"}
			if node.State == "down" {
				member.State, stripe.Margin = "lost", stripe.Margin-1
			} else {
				member.Replicas = []raidnode.ReplicaDescription{{Node: node.Name, UUID: node.UUID, Rack: node.Rack}}
			}
			stripe.Members = append(stripe.Members, member)
		}
		d.Stripes = append(d.Stripes, stripe)
	}
	b.files = map[string]*raidnode.Description{eventsPath: d}
	return b
}
