// Package conf reads a cluster's XML configuration files as Hadoop does.
package conf

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/config/xmlfile"
)

const (
	maxSubstitutions = 20 // In one value, as in Hadoop.
	maxValueBytes    = 1 << 20
	maxBytes         = 16 << 20 // Of all the files of one Load.
)

// A Conf maps the names of properties to their values, trimmed and with variables filled in.
type Conf map[string]string

// Load reads core-site.xml, hdfs-site.xml and then any more files from a directory. It skips
// those that are absent. A later value replaces an earlier one that is not final. A key that
// was renamed is found under its new name.
func Load(dir string, more ...string) (Conf, error) {
	if _, err := os.Stat(dir); err != nil {
		return nil, err
	}
	loader := xmlfile.Loader{MaxBytes: maxBytes, Dir: dir} // Hadoop looks on its class path first.
	p := properties{values: Conf{}, final: map[string]bool{}}
	for _, name := range append([]string{"core-site.xml", "hdfs-site.xml"}, more...) {
		path := filepath.Join(dir, name)
		if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
			continue
		}
		root, err := loader.Load(path)
		if errors.Is(err, xmlfile.ErrNotXML) {
			return nil, fmt.Errorf("%w; copy it from the cluster again", err)
		} else if err != nil {
			return nil, err
		}
		p.gather(root)
	}
	return p.values.expanded()
}

// Bool reports whether a property is true.
func (c Conf) Bool(name string) bool { return strings.EqualFold(c[name], "true") }

// List splits a property at its commas.
func (c Conf) List(name string) []string {
	var items []string
	for item := range strings.FieldsFuncSeq(c[name], func(r rune) bool { return r == ',' || r == '\n' }) {
		item = strings.TrimSpace(item)
		if item != "" {
			items = append(items, item)
		}
	}
	return items
}

func (c Conf) expanded() (Conf, error) {
	out, total := make(Conf, len(c)), 0
	for name, value := range c {
		value = c.expand(value)
		total += len(value)
		if len(value) > maxValueBytes || total > maxBytes {
			return nil, fmt.Errorf("the value of %.100s passes the limit of %d MiB, or of %d MiB for all; check its variables",
				name, maxValueBytes>>20, maxBytes>>20)
		}
		out[name] = strings.TrimSpace(value)
	}
	return out, nil
}

var variable = regexp.MustCompile(`\$\{[^}$ ]+\}`)

// expand stops at a variable that has no value, as Hadoop does. A cycle is left in place, since
// it must not keep us from the other properties.
func (c Conf) expand(written string) string {
	value := written
	for range maxSubstitutions {
		at := variable.FindStringIndex(value)
		if at == nil || len(value) > maxValueBytes {
			break
		}
		filling, ok := c.lookup(value[at[0]+2 : at[1]-1])
		if !ok {
			break
		}
		if strings.Contains(filling, value[at[0]:at[1]]) {
			return written
		}
		value = value[:at[0]] + filling + value[at[1]:]
	}
	return value
}

func (c Conf) lookup(name string) (string, bool) {
	if name, ok := strings.CutPrefix(name, "env."); ok {
		name, fallback, hasFallback := strings.Cut(name, "-")
		name, evenIfEmpty := strings.CutSuffix(name, ":")
		value, set := os.LookupEnv(name)
		if hasFallback && (!set || evenIfEmpty && value == "") {
			return fallback, true
		}
		if set {
			return value, true
		}
	}
	switch name { // Java's own properties.
	case "user.name":
		if me, err := user.Current(); err == nil {
			return me.Username, true
		}
	case "user.home":
		return os.LookupEnv("HOME")
	}
	value, ok := c[currentName(name)]
	return value, ok
}
