package config

import (
	"fmt"
	"path"
	"slices"
	"strings"
)

const (
	globSigns       = `*?[{\`
	maxPatternBytes = 1024
	maxPatternNames = 63 // So that a word has a bit for each, and one for the end.
	maxAlternatives = 256
)

// A glob is a pattern without braces, split into names. One that did not start with a slash
// starts with **.
type glob []string

// compileGlob returns a glob for each alternative that the pattern's braces spell.
func compileGlob(pattern string) ([]glob, *Error) {
	if len(pattern) > maxPatternBytes {
		return nil, badValue(pattern, fmt.Sprintf("is longer than %d bytes", maxPatternBytes), "shorten it")
	}
	var globs []glob
	for pending := []string{pattern}; len(pending) > 0; {
		text := pending[len(pending)-1]
		alternatives, ok := expandFirstBraces(text)
		pending = append(pending[:len(pending)-1], alternatives...)
		switch {
		case !ok:
			return nil, badValue(pattern, "has an unmatched brace", "put the whole pattern in quotes, and write a literal brace as \\{ or \\}")
		case len(globs)+len(pending) > maxAlternatives:
			return nil, badValue(pattern, fmt.Sprintf("spells more than %d alternatives", maxAlternatives), "use * or [..] for some of them")
		case alternatives == nil:
			g, err := splitGlob(text)
			if err != nil {
				return nil, badValue(pattern, err.Cause, err.Next)
			}
			globs = append(globs, g)
		}
	}
	return globs, nil
}

// expandFirstBraces returns the alternatives of the first {a,b}, or nil if there is none.
func expandFirstBraces(text string) (alternatives []string, ok bool) {
	var open, start, depth int
	var inClass bool
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\\':
			i++
		case inClass || c == '[':
			inClass = c != ']'
		case c == '{':
			depth++
			if depth == 1 {
				open, start = i, i+1
			}
		case c == ',' && depth == 1:
			alternatives, start = append(alternatives, text[start:i]), i+1
		case c == '}' && depth == 1:
			alternatives = append(alternatives, text[start:i])
			for j, middle := range alternatives {
				alternatives[j] = text[:open] + middle + text[i+1:]
			}
			return alternatives, true
		case c == '}':
			depth--
			if depth < 0 {
				return nil, false
			}
		}
	}
	return nil, depth == 0
}

func splitGlob(text string) (glob, *Error) {
	var g glob
	if !strings.HasPrefix(text, "/") {
		g = glob{"**"}
	}
	for name := range strings.SplitSeq(text, "/") {
		if name == "" {
			continue
		}
		if name == "." || name == ".." {
			return nil, mistake("holds . or ..", "write the path without them")
		}
		name = caretClasses(name)
		if _, err := path.Match(name, ""); err != nil {
			return nil, mistake("is not a valid glob", `close each [ with ], and write a literal [ or \ as \[ or \\`)
		}
		g = append(g, name)
	}
	switch {
	case len(g) > maxPatternNames:
		return nil, mistake(fmt.Sprintf("is more than %d names deep", maxPatternNames), "use ** for some of them")
	case text == "":
		return nil, mistake("has an empty alternative", "remove it")
	}
	return g, nil
}

// caretClasses respells [!a], which Hadoop and shells take, as path.Match's [^a].
func caretClasses(name string) string {
	inClass := false
	for i := 0; i < len(name); i++ {
		switch {
		case name[i] == '\\':
			i++
		case !inClass && strings.HasPrefix(name[i:], "[!"):
			name, inClass = name[:i+1]+"^"+name[i+2:], true
		case inClass || name[i] == '[':
			inClass = name[i] != ']'
		}
	}
	return name
}

// A globMatch says how a glob relates to a path.
type globMatch struct {
	self, parent, ancestor bool // Which it matches. A parent is an ancestor too.
	below                  bool // Whether it may match something under the path.
}

// match follows all the ways of matching at once, so ** never backtracks. Bit i of states
// means that the names so far match g[:i].
func (g glob) match(names []string) globMatch {
	var m globMatch
	end := uint64(1) << len(g)
	states := g.skipStars(1)
	for _, name := range names {
		m.parent = states&end != 0
		m.ancestor = m.ancestor || m.parent
		var next uint64
		for i, pattern := range g {
			if states>>i&1 == 0 {
				continue
			}
			if pattern == "**" {
				next |= 1 << i
			} else if ok, _ := path.Match(pattern, name); ok {
				next |= 2 << i
			}
		}
		states = g.skipStars(next)
	}
	m.self, m.below = states&end != 0, states&^end != 0
	return m
}

// skipStars adds the states in which a ** matches no name.
func (g glob) skipStars(states uint64) uint64 {
	for i, pattern := range g {
		if pattern == "**" {
			states |= states & (1 << i) << 1
		}
	}
	return states
}

// anyGlob reports whether one of the patterns relates to the path as wanted.
func anyGlob(patterns []string, names []string, wanted func(globMatch) bool) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		globs, _ := compileGlob(pattern) // Loading has refused the bad ones.
		return slices.ContainsFunc(globs, func(g glob) bool { return wanted(g.match(names)) })
	})
}

// literalRoot returns the part of a pattern before the first name that holds a glob.
func literalRoot(pattern string) string {
	if i := strings.IndexAny(pattern, globSigns); i >= 0 {
		pattern, _ = path.Split(pattern[:i])
	}
	return path.Clean("/" + pattern)
}
