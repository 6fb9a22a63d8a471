package blockfixer

import (
	"net"
	"slices"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// A home works out the rack of this host, once for each view of the nodes. The zero value is ready,
// and safe for concurrent use.
type home struct {
	mu    sync.Mutex
	asked time.Time
	found string
}

// rack is empty if nothing shows it.
func (h *home) rack(nodes *survey.Nodes) string {
	h.mu.Lock()
	defer h.mu.Unlock()
	if nodes.Asked.After(h.asked) {
		addresses, _ := net.InterfaceAddrs() // Without them the rack is unknown, which only costs traffic.
		h.found, h.asked = rackOf(addresses, nodes.All), nodes.Asked
	}
	return h.found
}

// rackOf returns the rack of the DataNodes that have one of a host's addresses, or else of those in
// one of its subnets. A subnet that spans racks shows nothing.
func rackOf(addresses []net.Addr, nodes []store.Node) string {
	var own, subnets []func(net.IP) bool
	for _, address := range addresses {
		if subnet, ok := address.(*net.IPNet); ok {
			own, subnets = append(own, subnet.IP.Equal), append(subnets, subnet.Contains)
		}
	}
	ips := make([]net.IP, len(nodes))
	for i, node := range nodes {
		ips[i] = net.ParseIP(node.IP)
	}
	for _, matches := range slices.Concat(own, subnets) {
		racks := map[string]bool{}
		var last string
		for i, node := range nodes {
			if node.Rack != "" && matches(ips[i]) { // A node that never registered has no rack.
				racks[node.Rack], last = true, node.Rack
			}
		}
		if len(racks) == 1 {
			return last
		}
	}
	return ""
}
