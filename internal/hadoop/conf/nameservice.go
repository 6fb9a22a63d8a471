package conf

import (
	"cmp"
	"fmt"
	"net"
	"slices"
	"strings"
)

const defaultPort = "8020"

// A Nameservice is one namespace, and the NameNodes that serve it.
type Nameservice struct {
	Name      string   // Empty if the files give it none.
	NameNodes []string // host:port
}

// Address reads a NameNode's address as host:port, even if fs.defaultFS spelled it.
func Address(name string) (string, error) {
	address := strings.TrimSuffix(strings.TrimPrefix(strings.TrimSpace(name), "hdfs://"), "/")
	if address == "" || strings.Contains(address, "/") {
		return "", fmt.Errorf("the NameNode address %q is not host:port", name)
	}
	if _, _, err := net.SplitHostPort(address); err != nil {
		address = net.JoinHostPort(strings.Trim(address, "[]"), defaultPort)
	}
	return address, nil
}

// Nameservice picks the one with the given name, or else that of the given NameNodes, or else
// that of fs.defaultFS, or else the only one that is the cluster's own. Given NameNodes replace
// those of the files. If nothing names a NameNode, the result has none.
func (c Conf) Nameservice(name string, namenodes []string) (Nameservice, error) {
	ns := Nameservice{Name: name}
	known := c.List("dfs.nameservices")
	if name != "" && !slices.Contains(known, name) {
		return ns, fmt.Errorf("dfs.nameservices lists [%s], and not %q; correct cluster.nameservice or cluster.hadoop_conf_dir",
			strings.Join(known, ", "), name)
	}
	var err error
	fromFiles := len(namenodes) == 0
	if fromFiles && name == "" {
		ns.Name, namenodes, err = c.defaultNameservice(known)
		if err != nil {
			return ns, err
		}
	}
	if fromFiles && ns.Name != "" {
		namenodes = c.namenodes(ns.Name)
		if len(namenodes) == 0 {
			return ns, fmt.Errorf("the nameservice %s has no NameNode; set dfs.ha.namenodes.%[1]s and dfs.namenode.rpc-address.%[1]s.*", ns.Name)
		}
	}
	for _, namenode := range namenodes {
		address, err := Address(namenode)
		if err != nil {
			return ns, err
		}
		if owners := c.owners(address); len(owners) > 0 && ns.Name == "" {
			ns.Name = owners[0]
		} else if len(owners) > 0 && !slices.Contains(owners, ns.Name) {
			return ns, fmt.Errorf("%s serves the nameservice %s, and not %s; list the NameNodes of only one", address, owners[0], ns.Name)
		}
		ns.NameNodes = append(ns.NameNodes, address)
	}
	return ns, nil
}

// defaultNameservice returns a name, or else the address of a NameNode that has none.
func (c Conf) defaultNameservice(known []string) (name string, namenodes []string, err error) {
	scheme, rest, ok := strings.Cut(c["fs.defaultFS"], "://")
	if !ok && !strings.Contains(scheme, "/") {
		scheme, rest = "hdfs", scheme // The old spelling: host:port.
	}
	authority, _, _ := strings.Cut(rest, "/")
	choose := "set cluster.nameservice to one of [" + strings.Join(known, ", ") + "], or set cluster.namenodes"
	scheme = strings.ToLower(scheme)
	internal := c.List("dfs.internal.nameservices") // The others are listed for copying to and from.
	switch {
	case scheme == "viewfs", scheme == "hdfs" && strings.Contains(c["fs.hdfs.impl"], ".View") && c.hasMounts(authority):
		return "", nil, fmt.Errorf("fs.defaultFS is %s, a ViewFs mount table, and hdfsraid works on one nameservice; %s", c["fs.defaultFS"], choose)
	case scheme == "hdfs" && authority != "":
		if logical := strings.TrimSuffix(authority, ":"+defaultPort); slices.Contains(known, logical) {
			return logical, nil, nil
		}
		address, err := Address(authority)
		if owners := c.owners(address); len(owners) > 0 {
			return owners[0], nil, err
		}
		return "", []string{address}, err
	case len(internal) == 1:
		return internal[0], nil, nil
	case len(known) == 1:
		return known[0], nil, nil
	case len(known) > 1:
		return "", nil, fmt.Errorf("there are several nameservices, and fs.defaultFS names none; %s", choose)
	}
	return "", c.List("dfs.namenode.rpc-address"), nil
}

func (c Conf) hasMounts(table string) bool {
	for name := range c {
		if strings.HasPrefix(name, "fs.viewfs.mounttable."+table+".link") {
			return true
		}
	}
	return false
}

func (c Conf) namenodes(nameservice string) []string {
	key := "dfs.namenode.rpc-address." + nameservice
	addresses := c.List(key)
	if ids := c.List("dfs.ha.namenodes." + nameservice); len(ids) > 0 {
		addresses = nil
		for _, id := range ids {
			addresses = append(addresses, c.List(key+"."+id)...)
		}
	}
	return addresses
}

// ServiceAddress returns the address at which one of a nameservice's NameNodes listens to DataNodes.
func (c Conf) ServiceAddress(nameservice, namenode string) (string, error) {
	if service := c.List("dfs.namenode.servicerpc-address" + c.suffix(nameservice, namenode)); len(service) > 0 {
		return Address(service[0])
	}
	return namenode, nil
}

// ForNameNode returns a key that may be set for one NameNode, for its nameservice or for all.
func (c Conf) ForNameNode(key, nameservice, namenode string) string {
	return cmp.Or(c[key+c.suffix(nameservice, namenode)], c[key+"."+nameservice], c[key])
}

// suffix returns the ending of one NameNode's own keys.
func (c Conf) suffix(nameservice, namenode string) string {
	if nameservice == "" {
		return ""
	}
	for _, id := range c.List("dfs.ha.namenodes." + nameservice) {
		suffix := "." + nameservice + "." + id
		if listed, err := Address(c["dfs.namenode.rpc-address"+suffix]); err == nil && strings.EqualFold(listed, namenode) {
			return suffix
		}
	}
	return "." + nameservice
}

// owners lists the nameservices that a NameNode serves. One may go by several names.
func (c Conf) owners(address string) []string {
	return slices.DeleteFunc(c.List("dfs.nameservices"), func(name string) bool {
		return !slices.ContainsFunc(c.namenodes(name), func(listed string) bool {
			listed, err := Address(listed)
			return err == nil && strings.EqualFold(listed, address)
		})
	})
}
