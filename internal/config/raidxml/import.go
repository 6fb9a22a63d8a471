// Package raidxml turns the raid.xml of Facebook's HDFS-RAID into hdfsraid's YAML.
package raidxml

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/config/xmlfile"
)

const (
	maxBytes    = 1 << 20
	maxPolicies = 1000 // Keeps the result within what a config may hold.
)

// Import reads a raid.xml of any dialect. The YAML is a config that loads, and the notes name what
// it leaves out or changes.
func Import(path string) (yaml string, notes []string, _ error) {
	root, err := (&xmlfile.Loader{MaxBytes: maxBytes}).Load(path)
	if errors.Is(err, xmlfile.ErrNotXML) {
		return "", nil, fmt.Errorf("%w; give the file that raid.config.file names, in its XML form and not as JSON", err)
	} else if err != nil {
		return "", nil, err
	}
	yaml, notes, err = translate(root)
	if err != nil {
		err = fmt.Errorf("%s: %w", path, err)
	}
	return yaml, notes, err
}

func translate(root *xmlfile.Element) (yaml string, notes []string, _ error) {
	tidy(root)
	if root.Name != "configuration" {
		return "", nil, fmt.Errorf("it begins with <%.40s> and not <configuration>; give the file that raid.config.file names", root.Name)
	}
	r := &reader{named: map[string]oldPolicy{}}
	r.read(root, "")
	if len(r.named) == 0 {
		return "", nil, errors.New("it has no <policy>; give the file that raid.config.file names")
	} else if len(r.policies) > maxPolicies {
		return "", nil, fmt.Errorf("it has over %d policies; join their paths with wildcards", maxPolicies)
	}
	var converted, kept []policy
	for _, old := range r.policies {
		converted = append(converted, r.convert(old))
	}
	names := map[string]bool{"": true}
	for _, p := range r.arrange(converted) {
		if !r.accept(&p) {
			continue
		}
		for base, i := p.name, 2; names[p.name]; i++ {
			p.name = fmt.Sprintf("%s-%d", base, i)
		}
		names[p.name], kept = true, append(kept, p)
	}
	yaml = render(kept)
	_, err := config.Parse("the result", []byte(yaml))
	return yaml, r.notes, err
}

// accept never takes on a risk for the operator: replication that is too low becomes the code's.
func (r *reader) accept(p *policy) bool {
	refusal := p.refusal()
	if refusal == "" {
		return true
	}
	p.replication, p.parityReplication = 0, 0
	for i := range p.later {
		p.later[i].replication, p.later[i].parityReplication = 0, 0
	}
	if still := p.refusal(); still != "" {
		r.notef("policy %q is left out: %s", p.name, still)
		return false
	}
	r.notef("policy %q: its replication is left to its code: %s", p.name, refusal)
	return true
}

func (p policy) refusal() string {
	p.name = "a"
	_, err := config.Parse("", []byte(render([]policy{p})))
	if mistake, ok := errors.AsType[*config.Error](err); ok {
		return mistake.Cause + "; " + mistake.Next
	}
	return ""
}

// render quotes as Go does, which YAML reads alike.
func render(policies []policy) string {
	if len(policies) == 0 {
		return "policies: []\n"
	}
	var b strings.Builder
	defined := map[string]string{}
	stage := func(p policy, first, indent string) {
		fmt.Fprintf(&b, "%scode: %q\n%smin_age: %s\n", first, p.code, indent, spell(p.age))
		if p.replication > 0 {
			fmt.Fprintf(&b, "%sreplication: %d\n", indent, p.replication)
		}
		if p.parityReplication > 0 {
			fmt.Fprintf(&b, "%sparity_replication: %d\n", indent, p.parityReplication)
		}
		family, length, _ := strings.Cut(p.code, "-")
		if n, err := strconv.Atoi(length); err == nil {
			defined[p.code] = fmt.Sprintf("{family: %q, data: %d}", family, n)
		}
	}
	b.WriteString("policies:\n")
	for _, p := range policies {
		var exclude []string
		for _, pattern := range p.exclude {
			exclude = append(exclude, strconv.Quote(pattern))
		}
		fmt.Fprintf(&b, "  - name: %q\n    paths: [%q]\n    exclude: [%s]\n", p.name, p.path, strings.Join(exclude, ", "))
		stage(p, "    ", "    ")
		if p.trial {
			b.WriteString("    trial: true\n")
		}
		if len(p.later) > 0 {
			b.WriteString("    later:\n")
		}
		for _, later := range p.later {
			stage(later, "      - ", "        ")
		}
	}
	if len(defined) > 0 {
		b.WriteString("codes:\n")
	}
	for _, id := range slices.Sorted(maps.Keys(defined)) {
		fmt.Fprintf(&b, "  %q: %s\n", id, defined[id])
	}
	return b.String()
}

func spell(d time.Duration) string {
	for i, unit := range []time.Duration{24 * time.Hour, time.Hour, time.Minute, time.Second} {
		if d%unit == 0 {
			return fmt.Sprintf("%d%c", d/unit, "dhms"[i])
		}
	}
	return fmt.Sprintf("%dms", d.Milliseconds())
}
