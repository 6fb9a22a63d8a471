// Package doctor checks that a cluster and a config suit each other.
package doctor

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/convert"
)

// A Grade says how a check came out.
type Grade string

// The grades.
const (
	GradeOK      Grade = "ok"
	GradeUnknown Grade = "not known"
	GradeWarning Grade = "warning"
	GradeProblem Grade = "problem"
)

// A Finding is the result of one check. Unless it is ok, it has a remedy or a way to find out.
type Finding struct {
	Check  string `json:"check"`
	Grade  Grade  `json:"grade"`
	Detail string `json:"detail"`
	Remedy string `json:"remedy,omitempty"`
}

const (
	becomeSuperuser = "set cluster.user, or cluster.principal under Kerberos, to the user that runs the NameNode, or to one in dfs.permissions.superusergroup"
	// sampleDirs bounds the search for a block to read.
	sampleDirs = 200
)

// copiesAdvice is given to everyone, since nothing here shows that files go to another cluster.
const copiesAdvice = "a copy of a raided file gets its replicas back only within this cluster; " +
	"copy to another with hadoop distcp -update -pbugpct, since a bare -p or -pr leaves the copies with one replica and no parity"

// A doctor gathers the findings of one run.
type doctor struct {
	convert.Converter
	findings  []Finding
	inspector store.Inspector // Nil if the back end is none.
	settings  store.Settings
	observed  map[string]string // Settings that the cluster's behaviour has shown.
}

// Run makes every check. It changes nothing, and a check that cannot be made does not stop the
// others. The converter says what would fit the cluster.
func Run(ctx context.Context, c convert.Converter) ([]Finding, error) {
	d := &doctor{Converter: c, observed: map[string]string{}}
	d.inspector, _ = c.Cluster.(store.Inspector)
	if d.inspector != nil {
		var err error
		d.settings, err = d.inspector.Settings(ctx)
		if err != nil {
			d.unable("NameNode settings", err)
		}
	}
	d.privileges(ctx)
	nodes := d.dataNodes(ctx)
	d.dataTransfer(ctx, nodes)
	d.policies(ctx, nodes)
	d.parityRoot(ctx)
	d.state(ctx)
	if c.Config.Cluster.EmbeddedDir == "" {
		d.security(ctx)
		d.standIn(ctx)
		d.hadoopSettings()
		d.ok("copies", copiesAdvice)
	}
	return d.findings, context.Cause(ctx)
}

func (d *doctor) note(check string, grade Grade, detail, remedy string) {
	d.findings = append(d.findings, Finding{check, grade, detail, remedy})
}

func (d *doctor) ok(check, detail string) { d.note(check, GradeOK, detail, "") }

func (d *doctor) unable(check string, err error) {
	d.note(check, GradeUnknown, err.Error(), remedyFor(err))
}

func remedyFor(err error) string {
	if errors.Is(err, fs.ErrPermission) {
		return becomeSuperuser
	}
	return "see the NameNode's log, and run doctor again"
}

func (d *doctor) privileges(ctx context.Context) {
	judge := func(check string, err error, remedy string) {
		if err == nil {
			d.ok(check, "can be read")
		} else {
			d.note(check, GradeProblem, err.Error(), remedy)
		}
	}
	_, err := d.Cluster.Nodes(ctx)
	judge("node report", err, remedyFor(err))

	last, err := d.Cluster.LastEdit(ctx)
	if err == nil {
		_, err = d.Cluster.Edits(ctx, last)
	}
	judge("edit stream", err, remedyFor(err))

	_, err = d.Cluster.AttrAt(ctx, "/", parity.MarkerAttr)
	if err != nil && strings.Contains(err.Error(), xattrsKey) {
		d.observed[xattrsKey] = "false"
		judge("trusted attributes", err, "set "+xattrsKey+" to true, and restart the NameNode")
		return
	} else if err == nil {
		d.observed[xattrsKey] = "true"
	}
	judge("trusted attributes", err, remedyFor(err))
}

// dataNodes returns nil if they cannot be listed.
func (d *doctor) dataNodes(ctx context.Context) *survey.Nodes {
	const check = "DataNodes"
	nodes, err := d.Survey.Nodes(ctx, 0)
	if errors.Is(err, fs.ErrPermission) {
		d.unable(check, err)
		return nil
	} else if err != nil {
		d.note(check, GradeProblem, err.Error(), "let this host reach the NameNode and each DataNode's dfs.datanode.address")
		return nil
	}
	var down []string
	for _, node := range nodes.All {
		if node.Down && node.Admin != store.Decommissioned {
			down = append(down, node.Name)
		}
	}
	slices.Sort(down)
	switch {
	case nodes.InService() == 0:
		d.note(check, GradeProblem, "none is up and in service", "start the DataNodes")
	case len(down) > 0:
		const named = 5
		d.note(check, GradeWarning,
			fmt.Sprintf("%d of %d are dead or cannot be reached, such as %s", len(down), len(nodes.All), strings.Join(down[:min(len(down), named)], " ")),
			"start them, or let this host reach them, and run raidshell fsck; thinning waits while one is silent")
	default:
		d.ok(check, fmt.Sprintf("%d in service, and all answer", nodes.InService()))
	}
	return nodes
}

// dataTransfer reads a byte, since a node that accepts a connection may still want SASL.
func (d *doctor) dataTransfer(ctx context.Context, nodes *survey.Nodes) {
	const check = "data transfer"
	file, found := d.sample(ctx, nodes)
	if !found {
		d.note(check, GradeUnknown, "no block was found to read", "write a file near the root, and run doctor again")
		return
	}
	block := file.Blocks[0]
	if d.inspector != nil {
		d.observed[tokensKey] = fmt.Sprint(d.inspector.Guarded(block))
	}
	var err error
	for _, replica := range nodes.Live(block) {
		err = d.readByte(ctx, block, replica.Node)
		if err == nil {
			d.ok(check, "read from a replica of "+file.Path)
			return
		}
	}
	d.note(check, GradeProblem, fmt.Sprintf("%s: %v", file.Path, err),
		"run raidshell fsck on it; if it is whole, look at the network and at "+protectionKey)
}

func (d *doctor) readByte(ctx context.Context, b store.Block, node store.NodeID) error {
	r, err := d.Cluster.ReadReplica(ctx, b, node, 0, 1)
	if err != nil {
		return err
	}
	defer r.Close()
	_, err = io.ReadFull(r, make([]byte, 1))
	return err
}

func (d *doctor) sample(ctx context.Context, nodes *survey.Nodes) (store.File, bool) {
	usable := func(f store.File) bool {
		return len(f.Blocks) > 0 && !f.Striped && !f.Open && f.Blocks[0].Length > 0 && len(nodes.Live(f.Blocks[0])) > 0
	}
	dirs := 0
	for file, err := range d.Survey.Walk(ctx, "/", func(string) bool { dirs++; return dirs <= sampleDirs }) {
		if err != nil || !usable(file) {
			continue
		}
		// A listing has no tokens, and does not show who forbids reading.
		if forbidden, err := d.Forbidden(ctx, file); forbidden || err != nil {
			break
		}
		file, err = d.Cluster.Stat(store.Opening(ctx), file.Path)
		return file, err == nil && usable(file)
	}
	return store.File{}, false
}

func (d *doctor) state(ctx context.Context) {
	judge := func(check string, on bool, err error, detail, remedy string) {
		if err != nil {
			d.unable(check, err)
		} else if on {
			d.note(check, GradeWarning, detail, remedy)
		} else {
			d.ok(check, "off")
		}
	}
	safe, err := d.Cluster.SafeMode(ctx)
	judge("safe mode", safe, err, "on, so only repair works",
		"if blocks are missing, run raidshell repair; if it was entered by hand, hdfs dfsadmin -safemode leave")
	upgrading, err := d.Cluster.RollingUpgrade(ctx)
	judge("rolling upgrade", upgrading, err, "under way, so thinning waits", "when it is done, hdfs dfsadmin -rollingUpgrade finalize")
	brakes, err := d.Controls.Paused(ctx)
	judge("brakes", len(brakes) > 0, err, "paused: "+strings.Trim(fmt.Sprint(brakes), "[]"), "raidshell resume")
}
