package main

import (
	"cmp"
	"net"
	"path"
	"slices"
	"strings"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const suggestedNames = 3

// An outage is what the operator would stop. Words followed one flag or the other.
type outage struct{ nodes, racks, words []string }

// namedNodes is what one name turned out to mean.
type namedNodes struct {
	Name  string   `json:"name"`
	Rack  bool     `json:"rack"`
	Nodes []string `json:"nodes"`

	ids []store.NodeID
}

// A naming lists what a node may be called.
type naming func(store.Node) []string

func nodeNames(n store.Node) []string {
	host, port, _ := net.SplitHostPort(n.Name)
	hosts := []string{host, n.IP}
	if short, _, ok := strings.Cut(host, "."); ok && net.ParseIP(host) == nil {
		hosts = append(hosts, short)
	}
	names := []string{string(n.ID), n.Name}
	for _, h := range hosts {
		if h != "" {
			names = append(names, h, net.JoinHostPort(h, port))
		}
	}
	return names
}

// rackNames includes the levels above the rack, such as /site of /site/rack.
func rackNames(n store.Node) (names []string) {
	for at := path.Join("/", n.Rack); at != "/"; at = path.Dir(at) {
		names = append(names, at, at[1:])
	}
	return names
}

func fitting(all []store.Node, name string, names naming) (found []store.Node) {
	name = strings.TrimSuffix(strings.TrimSpace(name), "/")
	for _, n := range all {
		if slices.ContainsFunc(names(n), func(known string) bool { return strings.EqualFold(known, name) }) {
			found = append(found, n)
		}
	}
	return found
}

func (o outage) resolve(all []store.Node) ([]namedNodes, error) {
	type group struct {
		kind  string
		names naming
		given []string
	}
	groups := []group{{"DataNode", nodeNames, o.nodes}, {"rack", rackNames, o.racks}}
	switch {
	case len(o.racks) == 0:
		groups[0].given = slices.Concat(o.nodes, o.words)
	case len(o.nodes) == 0:
		groups[1].given = slices.Concat(o.racks, o.words)
	default:
		either := func(n store.Node) []string { return append(nodeNames(n), rackNames(n)...) }
		groups = append(groups, group{"DataNode or rack", either, o.words})
	}
	var resolved []namedNodes
	for _, g := range groups {
		for _, name := range g.given {
			found := fitting(all, name, g.names)
			if len(found) == 0 {
				return nil, cli.Usagef("no %s is called %q; the nearest are %s", g.kind, name, nearestNames(all, name, g.names))
			}
			named := namedNodes{Name: name, Rack: g.kind != "DataNode" && len(fitting(all, name, rackNames)) > 0}
			for _, n := range found {
				named.Nodes, named.ids = append(named.Nodes, n.Name), append(named.ids, n.ID)
			}
			resolved = append(resolved, named)
		}
	}
	return resolved, nil
}

// nearestNames ranks by what two names share at their ends, as a slip changes only one place.
func nearestNames(all []store.Node, name string, names naming) string {
	var known []string
	for _, n := range all {
		known = append(known, names(n)...)
	}
	name = strings.ToLower(name)
	distance := func(k string) int {
		a, b := name, strings.ToLower(k)
		for a != "" && b != "" && a[0] == b[0] {
			a, b = a[1:], b[1:]
		}
		for a != "" && b != "" && a[len(a)-1] == b[len(b)-1] {
			a, b = a[:len(a)-1], b[:len(b)-1]
		}
		return len(a) + len(b)
	}
	slices.SortFunc(known, func(a, b string) int { return cmp.Or(distance(a)-distance(b), cmp.Compare(a, b)) })
	known = slices.Compact(known)
	return cmp.Or(strings.Join(known[:min(len(known), suggestedNames)], ", "), "none: the cluster has no DataNodes")
}
