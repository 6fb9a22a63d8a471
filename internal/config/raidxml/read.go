package raidxml

import (
	"fmt"
	"maps"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/config/xmlfile"
)

// An oldPolicy is a policy's tags and properties, by their names in lower case, with its parent's.
type oldPolicy struct {
	name     string
	settings map[string]string
}

// A reader gathers the policies of any dialect, and notes what will not carry over.
type reader struct {
	policies []oldPolicy
	named    map[string]oldPolicy
	notes    []string
}

func (r *reader) notef(format string, args ...any) {
	r.notes = append(r.notes, fmt.Sprintf(format, args...))
}

// tidy puts names in lower case, as HDFS-RAID ignored their case, and trims values.
func tidy(e *xmlfile.Element) {
	attrs := map[string]string{}
	for name, value := range e.Attrs {
		attrs[strings.ToLower(name)] = strings.TrimSpace(value)
	}
	e.Name, e.Text, e.Attrs = strings.ToLower(e.Name), strings.TrimSpace(e.Text), attrs
	for _, child := range e.Children {
		tidy(child)
	}
}

// read takes the prefix of the srcPath that the element is in: before November 2011, that
// enclosed the policies.
func (r *reader) read(e *xmlfile.Element, prefix string) {
	switch e.Name {
	case "policy":
		r.policy(e, prefix)
		return
	case "srcpath":
		prefix = e.Attrs["prefix"]
	case "configuration":
	default:
		r.notef("<%s> is left out: it is no part of a policy", e.Name)
		return
	}
	for _, child := range e.Children {
		r.read(child, prefix)
	}
}

func (r *reader) policy(e *xmlfile.Element, prefix string) {
	p := oldPolicy{e.Attrs["name"], map[string]string{}}
	if prefix != "" {
		p.settings["srcpath"] = prefix
	}
	for _, child := range e.Children {
		switch child.Name {
		case "srcpath":
			p.settings[child.Name] = child.Attrs["prefix"]
		case "erasurecode":
			p.settings["codecid"] = child.Text
		case "property":
			fields := map[string]string{}
			for _, field := range child.Children {
				fields[field.Name] = field.Text
			}
			p.settings[strings.ToLower(fields["name"])] = fields["value"]
		default:
			p.settings[child.Name] = child.Text
		}
	}
	if name, has := p.settings["parentpolicy"]; has {
		parent, known := r.named[name]
		if !known {
			r.notef("policy %q: its parent %q does not come before it, so it inherits nothing", p.name, name)
		}
		own := p.settings
		p.settings = map[string]string{}
		maps.Copy(p.settings, parent.settings)
		maps.Copy(p.settings, own)
	}
	r.named[p.name] = p
	if list := p.settings["filelist"]; list != "" {
		r.notef("policy %q: fileList %q is left out; list the files under paths, or give them to raidshell raid", p.name, list)
	}
	if p.settings["srcpath"] != "" {
		r.policies = append(r.policies, p)
	}
}
