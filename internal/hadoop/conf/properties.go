package conf

import (
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/config/xmlfile"
)

type properties struct {
	values Conf
	final  map[string]bool
}

// gather takes a property from any depth.
func (p properties) gather(e *xmlfile.Element) {
	if e.Name != "property" {
		for _, child := range e.Children {
			p.gather(child)
		}
		return
	}
	name, final := e.Attrs["name"], e.Attrs["final"]
	value, hasValue := e.Attrs["value"]
	for _, field := range e.Children {
		switch {
		case field.Name == "final":
			final = field.Text
		case field.Text == "": // It leaves an earlier value in place, as an empty attribute does not.
		case field.Name == "name":
			name = strings.TrimSpace(field.Text)
		case field.Name == "value":
			value, hasValue = field.Text, true
		}
	}
	name = currentName(name)
	if name != "" && hasValue && !p.final[name] {
		p.values[name] = value
	}
	p.final[name] = p.final[name] || final == "true"
}
