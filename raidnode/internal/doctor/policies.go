package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/advice"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

// A policyChecker checks the policies against the cluster. Its remedies are the ones that estimate suggests.
type policyChecker struct {
	*doctor
	nodes         *survey.Nodes // Nil if they cannot be listed.
	snapshottable []string
	unlisted      error // Why snapshottable is not known.
}

func (d *doctor) policies(ctx context.Context, nodes *survey.Nodes) {
	c := policyChecker{doctor: d, nodes: nodes}
	c.snapshottable, c.unlisted = d.Cluster.Snapshottable(ctx)
	if len(d.Config.Policies) == 0 {
		d.note("policies", GradeWarning, "there are none, so raidnode would convert nothing",
			"name a config file with --config; raidshell estimate PATH prints a policy that suits this cluster")
	}
	for _, p := range d.Config.Policies {
		dirs := c.paths(ctx, p)
		c.size(ctx, p, dirs)
		if p.Bundle {
			c.bundles(p, dirs)
		}
	}
}

// paths returns, for each root that exists, the directory that it is or is in.
func (c policyChecker) paths(ctx context.Context, p config.Policy) (dirs []string) {
	check := "policy " + p.Name + ": paths"
	for _, root := range p.Roots() {
		f, err := c.Cluster.Stat(ctx, root)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			c.note(check, GradeWarning, root+" does not exist", "correct the policy's paths, or create it")
		case err != nil:
			c.unable(check, err)
		default:
			c.ok(check, root+" exists")
			if !f.Mode.IsDir() {
				root = path.Dir(root)
			}
			dirs = append(dirs, root)
		}
	}
	slices.Sort(dirs) // So that one comes before those that it holds.
	return slices.Compact(dirs)
}

func (c policyChecker) size(ctx context.Context, p config.Policy, dirs []string) {
	check := "policy " + p.Name + ": cluster size"
	if c.nodes == nil {
		c.note(check, GradeUnknown, "the DataNodes could not be listed", "mend that first, and run doctor again")
		return
	}
	reason, shape, err := c.fit(ctx, p)
	switch {
	case err != nil:
		c.unable(check, err)
	case reason.Kind != "":
		detail, remedy, _ := strings.Cut(reason.Error(), "; ")
		c.note(check, GradeProblem, detail, c.narrower(ctx, p, dirs)+cmp.Or(remedy, "add nodes, or choose a narrower code"))
	case p.Auto():
		c.ok(check, fmt.Sprintf("auto at replication %d fits, with stripes of up to %d+%d", p.Replication, shape.Data, shape.Parity))
	default:
		c.ok(check, fmt.Sprintf("%s at replication %d fits", p.CodeID, p.Replication))
	}
}

// fit says why the cluster is too small for a policy, if it is, and what its full stripes are like.
func (c policyChecker) fit(ctx context.Context, p config.Policy) (plan.Reason, codes.Shape, error) {
	media, err := c.Cluster.StoragePolicy(ctx, 0)
	if err != nil {
		return plan.Reason{}, codes.Shape{}, err
	}
	reason, err := c.TooSmallFor(ctx, &p, c.nodes)
	return reason, plan.CodeFor(p, c.nodes, media, codes.MaxMembers).Shape(), err
}

// narrower returns the first choice of a remedy if auto would fit, and otherwise nothing.
func (c policyChecker) narrower(ctx context.Context, p config.Policy, dirs []string) string {
	auto, err := c.Config.WithCode(p, config.Auto)
	if err != nil {
		return ""
	}
	reason, shape, err := c.fit(ctx, auto)
	if err != nil || reason.Kind != "" {
		return ""
	}
	text := fmt.Sprintf(`set "code: auto", which fits with stripes of up to %d+%d`, shape.Data, shape.Parity)
	if ordered, _ := c.setting(store.OrderedDeletion); !p.Bundle && !p.Trial && !strings.EqualFold(ordered, "true") {
		text += `, and for small files "bundle: true"`
		guards := advice.NewGuards(c.snapshottable, c.Config.ParityRoot)
		for _, dir := range dirs {
			if c.unlisted == nil && guards.Site(dir, dir) != "" {
				guards.Allow(dir)
				text += ", after " + advice.AllowSnapshot(dir)
			}
		}
	}
	return text + " (raidshell estimate says what that saves); or "
}

func (c policyChecker) bundles(p config.Policy, dirs []string) {
	check := "policy " + p.Name + ": bundles"
	if c.unlisted != nil {
		c.unable(check, c.unlisted)
		return
	}
	guards := advice.NewGuards(c.snapshottable, c.Config.ParityRoot)
	for _, dir := range dirs {
		above, usable := guards.Above(dir)
		below := slices.IndexFunc(c.snapshottable, func(s string) bool {
			return p.MayContain(s) && hdfspath.Within(s, dir) && !hdfspath.Within(c.Config.ParityRoot, s)
		})
		lower := "raidshell estimate " + advice.ShellWord(dir) + " names the directories below it to make snapshottable"
		switch {
		case usable:
			c.ok(check, fmt.Sprintf("%s is snapshottable, so %s can have a guard", above, dir))
		case above != "":
			c.note(check, GradeProblem, fmt.Sprintf("the snapshottable directory %s holds parity_root, so nothing in %s is bundled", above, dir),
				"delete its snapshots and run hdfs dfsadmin -disallowSnapshot "+advice.ShellWord(above)+" and then doctor again, or move parity_root out of it before anything is raided")
		case guards.Site(dir, dir) != "":
			c.note(check, GradeProblem, "no directory at or above "+dir+" is snapshottable, so nothing in it is bundled", advice.AllowSnapshot(dir))
		case below >= 0:
			c.note(check, GradeWarning, fmt.Sprintf("in %s, files are bundled only under snapshottable directories such as %s, and HDFS nests none", dir, c.snapshottable[below]), lower)
		default:
			c.note(check, GradeProblem, fmt.Sprintf("nothing in %s is bundled, and it cannot have a guard, since it holds parity_root or a snapshottable directory", dir), lower)
		}
	}
}
