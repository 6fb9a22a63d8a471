package hdfs

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/transfer"
)

// Directions lead a process on another host to the cluster and its DataNodes, with neither
// Hadoop's files nor the superuser's right to list nodes. They hold no secret.
type Directions struct {
	NameNodes   []string          `json:"namenodes"`
	Nameservice string            `json:"nameservice,omitempty"`
	Timeout     time.Duration     `json:"timeout"`
	Conf        map[string]string `json:"conf"`
	Nodes       [][]byte          `json:"nodes"` // As from NodeAddress.
}

// Origin returns the NameNodes' addresses, and the directory of Hadoop's files if one was read.
func (c *Cluster) Origin() (namenodes []string, nameservice, confDir string) {
	return slices.Clone(c.site.NameNodes), c.site.Nameservice, c.site.HadoopConfDir
}

// Directions lists every DataNode, which only the superuser may do.
func (c *Cluster) Directions(ctx context.Context) (Directions, error) {
	d := Directions{NameNodes: slices.Clone(c.site.NameNodes), Nameservice: c.site.Nameservice, Timeout: c.site.Timeout, Conf: c.Conf()}
	maps.DeleteFunc(d.Conf, func(name, _ string) bool { return !concernsClients(name) })
	nodes, err := c.nodes.report(ctx, pb.NodeFilter_ALL)
	if err != nil {
		return d, err
	}
	for _, n := range nodes {
		address, err := proto.Marshal(n)
		if err != nil {
			return d, err
		}
		d.Nodes = append(d.Nodes, address)
	}
	return d, nil
}

func concernsClients(setting string) bool {
	return slices.ContainsFunc([]string{
		"hadoop.security.authentication", "hadoop.security.auth_to_local", "hadoop.security.token.", "hadoop.rpc.", "ipc.client.",
		"dfs.ha.namenodes.", "dfs.namenode.kerberos.principal", "dfs.client.use.", "dfs.data.transfer.", "dfs.encrypt.data.",
	}, func(prefix string) bool { return strings.HasPrefix(setting, prefix) })
}

// Follow connects as a user, or under Kerberos only by a token in $HADOOP_TOKEN_FILE_LOCATION.
func (d Directions) Follow(ctx context.Context, user string) (*Cluster, error) {
	if len(d.NameNodes) == 0 || d.Timeout <= 0 {
		return nil, errors.New("the directions to HDFS lack a NameNode or a timeout")
	}
	s := site{
		Options: Options{NameNodes: d.NameNodes, Nameservice: d.Nameservice, User: user, Timeout: d.Timeout},
		conf:    d.Conf, known: true, directed: true,
	}
	if strings.EqualFold(d.Conf["hadoop.security.authentication"], "kerberos") {
		// Or else logIn would try whatever tickets this host has.
		if _, token, err := s.findToken(ctx); err != nil {
			return nil, err
		} else if token == nil {
			return nil, fmt.Errorf("$HADOOP_TOKEN_FILE_LOCATION holds no delegation token for %s", s.tokenServices(ctx)[0])
		}
	}
	c, err := s.dial(ctx)
	if err != nil {
		return nil, err
	}
	for _, address := range d.Nodes {
		if err := c.LearnNode(address); err != nil {
			c.Close()
			return nil, err
		}
	}
	return c, nil
}

// except lists the known nodes that are not targets.
func (a *addressBook) except(targets []transfer.Target) (others []*pb.Node) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for id, n := range a.nodes {
		if indexOf(targets, id) < 0 {
			others = append(others, n)
		}
	}
	return others
}
