package config

import (
	"errors"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"pgregory.net/rapid"
)

func TestMatches(t *testing.T) {
	for _, test := range []struct{ policy, covered, not string }{
		{"paths: /a", "/a /a/f /a/b/c/f", "/ab /b/a a/f"},
		{"paths: /a, recursive: false", "/a /a/f", "/a/b/f"},
		{"paths: /", "/f /a/f /raider/f", "/raid/f /raid"},
		{"paths: /w/*/events", "/w/x/events/f", "/w/events/f /w/x/y/events/f"},
		{"paths: /w/**/e", "/w/e/f /w/x/y/e/f", "/w/x/f"},
		{"paths: '/l/{a,b{c,d/e}}/?.log'", "/l/a/1.log /l/bc/é.log /l/bd/e/1.log", "/l/b/1.log /l/a/12.log"},
		{"paths: ['/[a-c][!0-9]', '/x[^a]', '/y[{,]']", "/ax/f /xb /y{", "/a1/f /dx/f /xa"},
		{`paths: '/a\*\{\,'`, "/a*{,/f", "/ab{,/f"},
		{"paths: /a, exclude: [_tmp, '*.crc']", "/a/f /a/x_tmp/f", "/a/_tmp /a/b/_tmp/c/f /a/f.crc"},
		{"paths: /a, exclude: [/a/b/, 'c/*.log']", "/a/x/a/b/f /a/c/f", "/a/b/f /a/x/c/f.log"},
	} {
		p := mustParse(t, "policies: [{"+test.policy+"}]").Policies[0]
		for want, files := range map[bool]string{true: test.covered, false: test.not} {
			for file := range strings.FieldsSeq(files) {
				if p.Matches(file) != want {
					t.Errorf("{%s} covers %s: want %v", test.policy, file, want)
				}
			}
		}
	}
}

func TestWalksArePruned(t *testing.T) {
	p := mustParse(t, "policies: [{paths: [/w/*/e, /l/x/y, /l/x, /l/x-1, '/m/n{1,2}'], exclude: tmp, recursive: false}]").Policies[0]
	if got, want := p.Roots(), []string{"/l/x", "/l/x-1", "/m", "/w"}; !slices.Equal(got, want) {
		t.Errorf("roots: got %v, want %v", got, want)
	}
	for dir, want := range map[string]bool{
		"/": true, "/w/a": true, "/w/a/e": true, "/l/x/y": true, "/z": false, "/w/a/b": false, "/w/a/e/sub": false, "/w/tmp": false,
	} {
		if p.MayContain(dir) != want {
			t.Errorf("may contain %s: want %v", dir, want)
		}
	}
}

// checkWalkFinds fails unless a pruned walk from the policy's roots reaches a file that it covers.
func checkWalkFinds(t interface{ Fatalf(string, ...any) }, p Policy, file string) {
	if !p.Matches(file) {
		return
	}
	if !slices.ContainsFunc(p.Roots(), func(root string) bool { return hdfspath.Within(file, root) }) {
		t.Fatalf("%s is under none of %v", file, p.Roots())
	}
	for dir := file; dir != "/"; {
		dir = path.Dir(dir)
		if !p.MayContain(dir) {
			t.Fatalf("%+v covers %s but prunes %s", p, file, dir)
		}
	}
}

func TestPruningMissesNoFile(t *testing.T) {
	pattern := rapid.StringMatching(`(/(a|b|\*|\*\*|\?|\{a,b/a\}|\[ab\])){1,4}`)
	rapid.Check(t, func(t *rapid.T) {
		p := Policy{
			Paths:     rapid.SliceOfN(pattern, 1, 3).Draw(t, "paths"),
			Exclude:   rapid.SliceOfN(pattern, 0, 1).Draw(t, "exclude"),
			Recursive: rapid.Bool().Draw(t, "recursive"),
		}
		for _, file := range rapid.SliceOfN(rapid.StringMatching(`(/[abc]){1,5}`), 20, 20).Draw(t, "files") {
			checkWalkFinds(t, p, file)
		}
	})
}

func FuzzPattern(f *testing.F) {
	f.Add(`/a/**/{b,c/[!d]}\*`, "a/x/c/e*")
	f.Fuzz(func(t *testing.T, text, file string) {
		checker := patternChecker{parityRoot: "/raid"}
		if pattern, err := checker.pattern(text, true); err == nil {
			if _, err := compileGlob(pattern); err != nil {
				t.Fatalf("accepted %q as %q: %v", text, pattern, err)
			}
			checkWalkFinds(t, Policy{Paths: []string{pattern}}, path.Clean("/"+file))
		}
	})
}

func TestFirstPolicyWinsAndInheritsTolerance(t *testing.T) {
	c := mustParse(t, "placement: {tolerate: node}\npolicies: [{paths: /a/b, tolerate: rack}, {paths: /a}]")
	for file, want := range map[string]bool{"/a/b/f": false, "/a/f": true} {
		if p, ok := c.PolicyFor(file); !ok || p.TolerateNode != want {
			t.Errorf("%s: got %+v", file, p)
		}
	}
	if p, ok := c.PolicyFor("/b"); ok || !c.DefaultPolicy().TolerateNode {
		t.Errorf("got %+v, and the default %+v", p, c.DefaultPolicy())
	}
}

func TestReplicationFollowsTheCodeUnlessSet(t *testing.T) {
	c := mustParse(t, "policies: [{paths: /a}, {paths: /b, replication: 1}, {paths: /c, parity_replication: 3}]")
	for i, want := range [][2]int{{2, 2}, {1, 2}, {2, 3}} {
		p, err := c.WithCode(c.Policies[i], "XOR")
		if err != nil || p.CodeID != "xor" || p.Code.Spec().Family != "xor" || [2]int{p.Replication, p.ParityReplication} != want {
			t.Errorf("policy %d: got %+v, %v; want replication %v", i, p, err, want)
		}
	}
	_, err := c.WithCode(c.Policies[0], "none")
	if _, ok := errors.AsType[*Error](err); !ok {
		t.Errorf("unknown code: got %v", err)
	}
}
