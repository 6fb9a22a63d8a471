package codes

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// ErrUnknownFamily means that a spec names a family that is neither built in nor supplied.
var ErrUnknownFamily = errors.New("unknown code family")

// A Family is a kind of code that a program supplies.
type Family struct {
	// Standard is the code that the family's name stands for. Variants start from it, and can
	// have coefficients only if it has some.
	Standard Spec
	// New builds the code whose Spec is the one given, or says why there is none. Specs are read
	// from storage too: only Data and Parity have been checked, to be positive and to fit a Set.
	New func(Spec) (Code, error)
}

// A Catalog is the built-in families and a program's own. It is immutable. The zero value has
// just the built-in ones.
type Catalog struct{ own []family }

// familyName is what a config file can spell.
var familyName = regexp.MustCompile(`^[a-z0-9][a-z0-9_.-]{0,63}$`)

// NewCatalog adds families to the built-in ones. It refuses a name that is taken. Now and
// whenever such a family builds a code, an impossible Shape is refused, and so is a code that
// fails to decode a sample stripe.
func NewCatalog(own ...Family) (Catalog, error) {
	var c Catalog
	for _, f := range own {
		name := f.Standard.Family
		switch _, taken := c.find(name); {
		case !familyName.MatchString(name):
			return Catalog{}, fmt.Errorf("%.70q cannot name a code family; use up to 64 lower-case letters, digits, and _ . - after the first", name)
		case taken:
			return Catalog{}, fmt.Errorf("there is a code family called %s already; choose another name", name)
		case f.New == nil:
			return Catalog{}, fmt.Errorf("code family %s cannot build codes; set its New", name)
		}
		standard, err := f.build(f.Standard)
		if err != nil {
			return Catalog{}, fmt.Errorf("code family %s: %w", name, err)
		}
		c.own = append(c.own, family{standard: f.Standard.clone(), build: f.build, builtin: func() Code { return standard }})
	}
	return c, nil
}

func (f Family) build(spec Spec) (Code, error) {
	if err := spec.checkSize(); err != nil {
		return nil, err
	}
	code, err := f.New(spec.clone())
	if err == nil {
		err = vet(code, spec)
	}
	if err != nil {
		return nil, err
	}
	return code, nil
}

func (c Catalog) all() []family { return slices.Concat(families, c.own) }

func (c Catalog) find(name string) (family, bool) {
	for _, f := range c.all() {
		if f.standard.Family == name {
			return f, true
		}
	}
	return family{}, false
}

// New returns the code that a spec describes, as the function New does for built-in families.
func (c Catalog) New(spec Spec) (Code, error) {
	f, ok := c.find(spec.Family)
	if !ok {
		return nil, fmt.Errorf("%w %.40q; use one of %s", ErrUnknownFamily, spec.Family, strings.Join(c.IDs(), ", "))
	}
	return f.variant(spec)
}

// Standard returns the code that a family's name stands for, if there is such a family.
func (c Catalog) Standard(id string) (Code, bool) {
	f, ok := c.find(id)
	if !ok {
		return nil, false
	}
	return f.builtin(), true
}

// IDs lists the families' names, the built-in ones first.
func (c Catalog) IDs() []string {
	var ids []string
	for _, f := range c.all() {
		ids = append(ids, f.standard.Family)
	}
	return ids
}
