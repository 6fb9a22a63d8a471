package blockfixer

import (
	"net"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/stripe/task"
)

var twoRacks = []store.Node{
	{ID: "a1", IP: "10.0.1.1", Rack: "/a"}, {ID: "a2", IP: "10.0.1.2", Rack: "/a"}, {ID: "unregistered", IP: "10.0.1.3"},
	{ID: "b1", IP: "10.0.2.1", Rack: "/b"}, {ID: "b2", IP: "fd00::2", Rack: "/b"}, {ID: "no network", Rack: "/b"},
}

func TestRackOfAHost(t *testing.T) {
	for host, want := range map[string]string{
		"10.0.2.1/16":                           "/b", // On a DataNode.
		"127.0.0.1/8 172.17.0.1/16 10.0.1.9/24": "/a", // Beside some.
		"10.0.1.9/24 10.0.2.1/16":               "/b",
		"fd00::9/64":                            "/b",
		"10.0.1.9/16":                           "", // The subnet spans racks.
		"10.0.3.9/24":                           "",
		"":                                      "",
	} {
		var addresses []net.Addr
		for text := range strings.FieldsSeq(host) {
			ip, subnet, err := net.ParseCIDR(text)
			if err != nil {
				t.Fatal(err)
			}
			addresses = append(addresses, &net.IPNet{IP: ip, Mask: subnet.Mask})
		}
		if got := rackOf(addresses, twoRacks); got != want {
			t.Errorf("a host at %q is in rack %q, want %q", host, got, want)
		}
	}
}

func TestTrafficIsCountedFromTheRackThatDecodes(t *testing.T) {
	work := &task.Rebuild{Targets: []task.Target{{To: store.Replica{Node: "b2"}}}}
	result := task.Result{Reads: []engine.Read{{Node: "a1", Bytes: 1}, {Node: "a2", Bytes: 2}, {Node: "b1", Bytes: 10}}}
	for _, c := range []struct {
		home   string
		remote bool
		want   int64
	}{{"/a", false, 10}, {"/b", false, 3}, {"", false, 3}, {"/a", true, 3}} {
		result.Remote = c.remote
		if got := traffic(work, result, survey.NewNodes(twoRacks), c.home); got.BytesRead != 13 || got.BytesCrossRack != c.want {
			t.Errorf("%+v: got %+v", c, got)
		}
	}
}
