package config

import (
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
)

// A Policy says which files to raid, and how.
type Policy struct {
	Name              string        `key:"name"`
	Paths             []string      `key:"paths" required:"true"`
	Exclude           []string      `key:"exclude"`
	Recursive         bool          `key:"recursive" default:"true"`
	CodeID            string        `key:"code" default:"rs" as:"id"`
	MinAge            time.Duration `key:"min_age" default:"24h"`
	MinIdle           time.Duration `key:"min_idle"`
	MinBlocks         int           `key:"min_blocks" default:"3" min:"1"`
	Replication       int           `key:"replication" min:"1" max:"512"`
	ParityReplication int           `key:"parity_replication" min:"1" max:"512"`
	Bundle            bool          `key:"bundle"`
	Trial             bool          `key:"trial"`
	RestoreThin       int           `key:"restore_thin" max:"512"`
	AcceptWeaker      bool          `key:"accept_weaker"`
	Later             []Stage       `key:"later"`
	TolerateNode      bool          `key:"tolerate" words:"rack,node"`

	Code codes.Code // The one that CodeID names.

	setsReplication, setsParityReplication bool
	parityRoot                             string // Never covered, whatever Paths says.
}

func (c *Config) finishPolicies(given givenKeys) *Error {
	named := map[string]bool{}
	patterns := patternChecker{given: given, parityRoot: c.ParityRoot}
	for i := range c.Policies {
		p, key := &c.Policies[i], index("policies", i)
		if err := patterns.policy(p, key); err != nil {
			return err
		}
		if p.Name == "" {
			p.Name = fmt.Sprintf("policy-%d", i+1)
		}
		if named[p.Name] {
			return mistake("another policy is called "+quote(p.Name), "give each its own name").at(given[key], key+".name")
		}
		named[p.Name] = true
		if !given.has(key + ".tolerate") {
			p.TolerateNode = c.Placement.TolerateNode
		}
		if p.Bundle && p.Trial {
			return given.blame(key+".bundle", mistake("cannot be combined with trial", "remove one of the two; raidshell estimate tells what bundling would save"))
		}
		if p.Bundle && !given.has(key+".min_blocks") {
			p.MinBlocks = 1
		}
		p.parityRoot = c.ParityRoot
		p.setsReplication, p.setsParityReplication = p.Replication != 0, p.ParityReplication != 0
		code, ok := c.findCode(p.CodeID)
		if !ok {
			return given.blame(key+".code", c.unknownCode(p.CodeID))
		}
		p.use(code)
		if err := c.finishStages(p, key, given); err != nil {
			return err
		}
	}
	return nil
}

func (p *Policy) use(code codes.Code) {
	p.Code = code
	if !p.setsReplication {
		p.Replication = code.Shape().Replication
	}
	if !p.setsParityReplication {
		p.ParityReplication = code.Shape().Replication
	}
}

// PolicyFor returns the first policy that covers a file.
func (c *Config) PolicyFor(filePath string) (Policy, bool) {
	for _, p := range c.Policies {
		if p.Matches(filePath) {
			return p, true
		}
	}
	return Policy{}, false
}

// DefaultPolicy is for a file that is named by hand and that no policy covers. It has no paths.
func (c *Config) DefaultPolicy() Policy {
	p := Policy{Name: "default", TolerateNode: c.Placement.TolerateNode, parityRoot: c.ParityRoot}
	setDefaults(&p)
	code, _ := codes.Builtin(p.CodeID)
	p.use(code)
	return p
}

// WithCode returns a policy with another code, at every age. Replication follows that code, unless the
// policy's entry in the file sets it.
func (c *Config) WithCode(p Policy, id string) (Policy, error) {
	code, err := c.Code(id)
	if err != nil {
		return Policy{}, err
	}
	p.CodeID, p.Later = strings.ToLower(id), nil
	p.use(code)
	return p, nil
}

// Matches reports whether the policy covers the file at an absolute path.
func (p Policy) Matches(filePath string) bool {
	return p.covers(filePath, func(m globMatch) bool { return m.self || m.parent || p.Recursive && m.ancestor })
}

// MayContain reports whether a walk must enter a directory to find all that the policy covers.
func (p Policy) MayContain(dirPath string) bool {
	return p.covers(dirPath, func(m globMatch) bool { return m.self || m.below || p.Recursive && m.ancestor })
}

func (p Policy) covers(target string, wanted func(globMatch) bool) bool {
	target = path.Clean(target)
	if !path.IsAbs(target) || p.parityRoot != "" && hdfspath.Within(target, p.parityRoot) {
		return false
	}
	names := strings.FieldsFunc(target, func(r rune) bool { return r == '/' })
	return anyGlob(p.Paths, names, wanted) && !anyGlob(p.Exclude, names, func(m globMatch) bool { return m.self || m.ancestor })
}

// Roots returns where walks start: the part of each path before any glob, sorted, and without
// those that lie in another. A root may be a file, or may not exist.
func (p Policy) Roots() []string {
	var all, roots []string
	for _, pattern := range p.Paths {
		all = append(all, literalRoot(pattern))
	}
	slices.Sort(all)
	for _, root := range all {
		if !slices.ContainsFunc(roots, func(outer string) bool { return hdfspath.Within(root, outer) }) {
			roots = append(roots, root)
		}
	}
	return roots
}
