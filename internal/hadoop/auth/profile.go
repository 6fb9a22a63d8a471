package auth

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/config/textfile"
)

const (
	maxKrb5Files = 100
	maxKrb5Depth = 32
)

var (
	includedName = regexp.MustCompile(`^[\w-]+$|^[^.].*\.conf$`)
	lineEnd      = regexp.MustCompile(`\r*\n|\r`)
	directive    = regexp.MustCompile(`^(include|includedir)\s+([^=\s].*)$`)
	opening      = regexp.MustCompile(`^\{\s*([#;].*)?$`)
	quoted       = regexp.MustCompile(`^"((?:[^"\\]|\\.)*)`)
	escaped      = regexp.MustCompile(`\\(.)`)
)

// A profile is krb5.conf and what it includes, in MIT's syntax. The library's parser follows no
// include, and refuses much that kinit accepts.
type profile struct {
	values map[string][]string // By profileKey, in the order read.
	// A name that is marked with a star hides its like in the later files of $KRB5_CONFIG. This
	// holds the place in that list of the first file to mark each.
	final       map[string]int
	place       int
	files, size int // The size is of the keys, each of which repeats the names above it.
}

func newProfile() *profile {
	return &profile{values: map[string][]string{}, final: map[string]int{}}
}

func profileKey(names ...string) string { return strings.Join(names, "\n") }

func (p *profile) all(names ...string) []string { return p.values[profileKey(names...)] }

// setting returns the first value in libdefaults, which is the one that counts.
func (p *profile) setting(name string) string {
	if values := p.all("libdefaults", name); len(values) > 0 {
		return values[0]
	}
	return ""
}

func (p *profile) read(path string) error {
	p.files++
	if p.files > maxKrb5Files {
		return fmt.Errorf("more than %d files are included", maxKrb5Files)
	}
	raw, err := readFile(path)
	if err != nil {
		return err
	}
	return p.parse(path, textfile.Decode(raw))
}

func (p *profile) readDir(dir string) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if err == nil && !entry.IsDir() && includedName.MatchString(entry.Name()) {
			err = p.read(filepath.Join(dir, entry.Name()))
		}
	}
	return err
}

func (p *profile) parse(path, text string) error {
	var open []string // The section, and the braces within it.
	for i, line := range lineEnd.Split(text, -1) {
		line = strings.TrimSpace(line)
		var err error
		switch include := directive.FindStringSubmatch(line); {
		case include == nil:
			open, err = p.line(open, line)
		case include[1] == "include":
			err = p.read(include[2])
		default:
			err = p.readDir(include[2])
		}
		if err != nil {
			return fmt.Errorf("%s:%d: %w", path, i+1, err)
		}
	}
	return nil
}

// line takes in one line, and returns what is open after it.
func (p *profile) line(open []string, line string) ([]string, error) {
	switch {
	case line == "" || line[0] == '#' || line[0] == ';':
		return open, nil
	case line[0] == '[':
		name, rest, closed := strings.Cut(line[1:], "]")
		if !closed || len(open) > 1 {
			return nil, errors.New("a bracket, or a brace above it, is not closed")
		}
		p.mark(strings.HasPrefix(rest, "*"), []string{name})
		return []string{name}, nil
	case len(open) == 0, line[0] == '{': // A preamble, or the brace of a name on the line above.
		return open, nil
	case line[0] == '}' && len(open) == 1:
		return nil, errors.New("the brace closes nothing")
	case line[0] == '}':
		p.mark(strings.HasPrefix(line, "}*"), open)
		return open[:len(open)-1], nil
	}
	name, value, ok := strings.Cut(line, "=")
	if !ok {
		return nil, errors.New("the line is not name = value")
	}
	name, _, starred := strings.Cut(strings.TrimSpace(name), "*")
	names := append(open, name)
	p.size += len(profileKey(names...))
	if len(names) > maxKrb5Depth || p.size > maxFileBytes {
		return nil, errors.New("the names are too long, or nested too deep")
	}
	p.mark(starred, names)
	value = strings.TrimSpace(value)
	if value == "" || opening.MatchString(value) {
		return names, nil
	}
	if inner := quoted.FindStringSubmatch(value); inner != nil {
		value = escaped.ReplaceAllString(inner[1], "$1")
	}
	if !p.hidden(names) {
		p.values[profileKey(names...)] = append(p.all(names...), value)
	}
	return open, nil
}

func (p *profile) mark(starred bool, names []string) {
	if starred && !p.hidden(names) {
		p.final[profileKey(names...)] = p.place
	}
}

func (p *profile) hidden(names []string) bool {
	for i := range names {
		if place, marked := p.final[profileKey(names[:i+1]...)]; marked && place < p.place {
			return true
		}
	}
	return false
}
