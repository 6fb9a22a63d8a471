package config

import (
	"fmt"
	"path"
	"regexp"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
)

// maxGlobs bounds the work of matching a path against all the policies.
const maxGlobs = 4096

var (
	literalSigns = regexp.MustCompile(`\\.|\[[^]]*]`)
	listSigns    = regexp.MustCompile(`,| /|/ | $| \*`)
)

// A patternChecker checks all the patterns of one file.
type patternChecker struct {
	given      givenKeys
	parityRoot string
	globs      int
}

// policy checks a policy's patterns, and cleans them in place.
func (c *patternChecker) policy(p *Policy, key string) (err *Error) {
	if len(p.Paths) == 0 {
		return c.given.blame(key+".paths", mistake("is empty", "list at least one path"))
	}
	for i, text := range p.Paths {
		p.Paths[i], err = c.pattern(text, true)
		if err != nil {
			return c.given.blame(index(key+".paths", i), err)
		}
	}
	for i, text := range p.Exclude {
		p.Exclude[i], err = c.pattern(text, false)
		if err != nil {
			return c.given.blame(index(key+".exclude", i), err)
		}
	}
	return nil
}

func (c *patternChecker) pattern(text string, isPath bool) (string, *Error) {
	if err := checkAbsolute(text); err != nil && (isPath || strings.Contains(text, "://")) {
		return "", err
	}
	globs, err := compileGlob(text)
	if err != nil {
		return "", err
	}
	c.globs += len(globs)
	if c.globs > maxGlobs {
		return "", mistake(fmt.Sprintf("the file's patterns spell more than %d alternatives in all", maxGlobs), "use * or [..] for some of them")
	}
	for _, g := range globs {
		spelled := "/" + strings.Join(g, "/")
		// Taken as one pattern, a mistyped list would silently match nothing.
		if listSigns.MatchString(literalSigns.ReplaceAllString(spelled, "_")) {
			return "", badValue(text, "has a comma or a stray space, as if it were several patterns",
				`list them as in [/a, /b], or put \ before a comma or space that is part of a name`)
		}
		if isPath && hdfspath.Within(spelled, c.parityRoot) {
			return "", badValue(text, "lies in parity_root, "+c.parityRoot, "remove it, or keep parity elsewhere")
		}
	}
	return path.Clean(text), nil
}
