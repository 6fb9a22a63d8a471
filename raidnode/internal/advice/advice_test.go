package advice

import (
	"os/exec"
	"path"
	"strings"
	"testing"
	"unicode"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
)

var awkward = []string{
	"/", "/warehouse/day=2026-01-01", "/a b", "/ a / b ", "/a,b", "/**", "/a *", "/[x]/{y,z}?", `/back\slash`, "/it's", `/"q"`, "/a #b", "/$HOME!`id`",
	"/né", "/no\u00a0#break\u00a0", "/new\nline\t", "/\x1b[2J", "/\xff", "/\u202e", "/\U000e0001", "/[!a]", "/a\\",
}

// FuzzPolicy checks that the policy loads, and covers the path but not its neighbours.
func FuzzPolicy(f *testing.F) {
	for _, p := range awkward {
		f.Add(p)
	}
	f.Fuzz(func(t *testing.T, text string) {
		p := path.Clean("/" + text[:min(len(text), 100)])
		if hdfspath.Within(p, "/raid") {
			return
		}
		yaml := Policy([]string{"/first", p}, "rs", true)
		if strings.ContainsFunc(yaml, func(r rune) bool { return r != '\n' && !unicode.IsPrint(r) }) {
			t.Errorf("%q cannot be shown", yaml)
		}
		cfg, err := config.Parse("pasted", []byte(yaml))
		if err != nil {
			t.Fatalf("%q: %v\n%s", p, err, yaml)
		}
		got := cfg.Policies[0]
		if !got.Bundle || !got.Matches(path.Join(p, "file")) || p != "/" && !hdfspath.Within(p+"x", "/first") && got.Matches(p+"x") {
			t.Errorf("%q is loaded as %q from\n%s", p, got.Paths, yaml)
		}
	})
}

func TestShellWordsReachTheCommandUnchanged(t *testing.T) {
	script := `printf '%s\0'`
	for _, p := range awkward {
		script += " " + ShellWord(p)
	}
	if strings.ContainsFunc(script, func(r rune) bool { return !unicode.IsPrint(r) }) {
		t.Errorf("%q cannot be shown", script)
	}
	got, err := exec.CommandContext(t.Context(), "bash", "-c", script).Output()
	if want := strings.Join(awkward, "\x00") + "\x00"; err != nil || string(got) != want {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
}

func TestSitesAreNeverNestedNorAboveTheParity(t *testing.T) {
	g := NewGuards([]string{"/w/sales/2025"}, "/sys/raid")
	for _, c := range []struct{ top, dir, want string }{
		{"/logs", "/logs/a/b", "/logs"},
		{"/", "/logs/a", "/logs"},
		{"/", "/", ""},
		{"/", "/sys", ""},
		{"/", "/sys/raids/a", "/sys/raids"},
		{"/w", "/w/sales", ""},
		{"/w", "/w/sales/2026/01", "/w/sales/2026"},
		{"/w", "/w/sales/2025/01", ""},
		{"/w", "/w/stock/01", "/w/stock"},
	} {
		if got := g.Site(c.top, c.dir); got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
	if dir, usable := g.Above("/w/sales/2025/01"); dir != "/w/sales/2025" || !usable {
		t.Errorf("got %q, %v", dir, usable)
	}
	if dir, usable := NewGuards([]string{"/"}, "/raid").Above("/w"); dir != "/" || usable {
		t.Errorf("with the parity in it, got %q, %v", dir, usable)
	}
}
