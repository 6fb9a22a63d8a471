package doctor

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/datanode"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const standInCheck = "stand-in"

// A registrar is a cluster with which a stand-in can register.
type registrar interface {
	StandInOptions(config.StandIn) (datanode.Options, error)
}

func (d *doctor) standIn(ctx context.Context) {
	cluster, can := d.Cluster.(registrar)
	if !can {
		return
	}
	all, err := d.Cluster.StandIns(ctx)
	if err != nil {
		d.unable(standInCheck, err)
		return
	}
	var names []string
	for _, s := range slices.DeleteFunc(all, func(s store.StandIn) bool { return s.Silent }) {
		names = append(names, s.Name+" in "+s.Rack)
	}
	switch {
	case len(names) > 0:
		d.ok(standInCheck, "registered: "+strings.Join(names, ", "))
	case d.Config.StandIn.Listen == "":
		d.note(standInCheck, GradeWarning, "off, so stock readers of a raided file fail while one of its DataNodes is stopped",
			"set stand_in.listen to 0.0.0.0:9876, or another address that the cluster's clients reach")
	default:
		d.note(standInCheck, GradeWarning, "none is registered", "start the RaidNode; if it is running, raidshell status says why")
	}
	if d.Config.StandIn.Listen != "" {
		d.registration(ctx, cluster, len(names) > 0)
	}
}

// registration tells what would happen to a stand-in on this host.
func (d *doctor) registration(ctx context.Context, cluster registrar, running bool) {
	const check = "registration"
	var node *datanode.Node
	var fit datanode.Fit
	options, err := cluster.StandInOptions(d.Config.StandIn)
	if err == nil {
		options.Log = d.Log
		node, err = datanode.New(options)
	}
	if err == nil {
		fit, err = node.Check(ctx)
	}
	if err != nil {
		d.note(check, GradeProblem, err.Error(), "mend that, or run doctor on the RaidNode's host if this is another")
		return
	}
	d.ok(check, fmt.Sprintf("every NameNode takes this host's calls as a DataNode's, and clients would be sent to %v", fit.Address))
	switch {
	case fit.Rack != "":
		d.ok("stand-in's rack", fit.Rack+", which has live DataNodes")
	case !running:
		d.note("stand-in's rack", GradeUnknown, "only the NameNode can tell",
			fmt.Sprintf("have the topology map %v to a rack that has DataNodes; in any other, the stand-in leaves at once", fit.Address.Addr()))
	}
	if hosts, _ := d.setting("dfs.hosts"); hosts != "" && !running {
		d.note("dfs.hosts", GradeUnknown, "the NameNode takes only the hosts in "+hosts,
			fmt.Sprintf("list %v there, and run hdfs dfsadmin -refreshNodes", fit.Address.Addr()))
	}
	if fit.Shares && !fit.Address.Addr().IsLoopback() {
		d.note("stand-in's host", GradeWarning, "a DataNode has the same IP address, so writers on it may not get their first replica there",
			"give the stand-in a host or an address of its own")
	}
	if policy, _ := d.setting("dfs.http.policy"); strings.Contains(strings.ToUpper(policy), "HTTPS") && d.Config.Web.TLSCert == "" {
		d.note("dfs.http.policy", GradeProblem, policy+": the NameNode would send some WebHDFS clients to the stand-in, which has no certificate",
			"set web.tls_cert and web.tls_key, and web.tls_ca to who signed the DataNodes' certificates")
	}
}
