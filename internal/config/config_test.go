package config

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
)

const onePolicy = "policies:\n  - paths: [/a]\n"

func mustParse(t *testing.T, text string) *Config {
	t.Helper()
	c, err := Parse("test.yaml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func examples(t testing.TB) map[string]string {
	t.Helper()
	names, _ := filepath.Glob("../../configs/*.yaml")
	if len(names) < 4 {
		t.Fatalf("found only the examples %v", names)
	}
	texts := map[string]string{}
	for _, name := range names {
		text, err := os.ReadFile(name)
		if err != nil {
			t.Fatal(err)
		}
		texts[filepath.Base(name)] = string(text)
	}
	return texts
}

func TestDefaults(t *testing.T) {
	want := &Config{
		Cluster:    Cluster{Timeout: 20 * time.Second, MaxCallsPerSecond: 2000},
		ParityRoot: "/raid", Listen: "127.0.0.1:50091", StateDir: "/var/lib/hdfsraid", Memory: 4 << 30,
		Placement: Placement{Settle: 35 * time.Second, Timeout: 10 * time.Minute, MaxExposedBytes: 8 << 40, Interval: 15 * time.Minute, Moves: 16},
		Raid:      Raid{Workers: 2, Files: 10000, ClaimTimeout: 15 * time.Second},
		Bundles:   Bundles{RollInterval: 24 * time.Hour, RollBlocks: 100000},
		Repair:    Repair{Grace: 2 * time.Minute, RackGrace: time.Minute, Workers: 4, PerNode: 4},
		Scan:      Scan{Interval: time.Hour},
		Scrub:     Scrub{Period: 30 * 24 * time.Hour, Bandwidth: 100 << 20},
		Purge:     Purge{Delay: time.Hour},
		WebHDFS:   WebHDFS{Enabled: true},
		Executor:  ExecutorLocal,
		YARN:      YARN{Queue: "default", Memory: 2 << 30, Jobs: 4, Tasks: 100, TaskBytes: 8 << 30, MinBytes: 4 << 30, Files: 1000, StartTimeout: 90 * time.Second},
	}
	if got := Default(); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	for _, p := range []Policy{mustParse(t, onePolicy).Policies[0], Default().DefaultPolicy()} {
		if p.Code.Spec().String() != "rs(14,10)" || p.CodeID != "rs" || !p.Recursive || p.MinAge != 24*time.Hour ||
			p.MinBlocks != 3 || p.Replication != 1 || p.ParityReplication != 1 || p.Trial || p.TolerateNode {
			t.Errorf("got %+v", p)
		}
	}
}

func TestExamplesLoad(t *testing.T) {
	loaded := map[string]*Config{}
	for name := range examples(t) {
		c, err := Load("../../configs/" + name)
		if err != nil {
			t.Fatal(err)
		}
		loaded[name] = c
	}
	full := loaded["full.yaml"]
	if p, _ := full.PolicyFor("/logs/app/2024/x"); p.Name != "logs" || p.MinAge != 7*24*time.Hour {
		t.Errorf("full.yaml: got %+v", p)
	}
	full.Cluster, full.Policies = Default().Cluster, nil
	if !reflect.DeepEqual(full, Default()) {
		t.Errorf("full.yaml says that it shows the defaults, and has %+v", full)
	}
	for i, want := range []string{"rs(16,12)", "xor(6,5)", "qcfmsr(12,6)"} {
		if got := loaded["custom-codes.yaml"].Policies[i].Code.Spec().String(); got != want {
			t.Errorf("custom-codes.yaml: got %s, want %s", got, want)
		}
	}
	if !loaded["trial.yaml"].Policies[0].Trial {
		t.Error("trial.yaml is no trial")
	}
}

func TestManualNamesEveryKey(t *testing.T) {
	manual, err := os.ReadFile("../../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	walkKeys(reflect.TypeFor[Config](), "", func(parent, key string) {
		heading := "\n## Top level\n"
		if parent != "" {
			heading = "\n## `" + parent + "`\n"
		}
		_, section, _ := strings.Cut(string(manual), heading)
		section, _, _ = strings.Cut(section, "\n## ")
		if !strings.Contains(section, "\n| `"+key+"` |") {
			t.Errorf("docs/configuration.md has no row for %s", join(parent, key))
		}
	})
}

func inUTF16(text string, order binary.AppendByteOrder) string {
	var raw []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		raw = order.AppendUint16(raw, unit)
	}
	return string(raw)
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	for name, clean := range examples(t) {
		for form, text := range map[string]string{
			"BOM":             "\uFEFF" + clean,
			"CRLF":            strings.ReplaceAll(clean, "\n", "\r\n"),
			"CR":              strings.ReplaceAll(clean, "\n", "\r"),
			"UTF-16LE":        inUTF16("\uFEFF"+clean, binary.LittleEndian),
			"UTF-16BE":        inUTF16("\uFEFF"+clean, binary.BigEndian),
			"blank lines":     strings.ReplaceAll(clean, "\n", " \n\t\n\n"),
			"no last newline": strings.TrimSpace(clean),
			"no-break spaces": strings.NewReplacer(": ", ":\u00A0", "- ", "-\u00A0", "  ", "\u00A0\u00A0").Replace(clean),
			"tabs in lines":   strings.NewReplacer(": ", ":\t", " #", "\t#").Replace(clean),
			"Latin-1 comment": "# caf\xE9\n" + clean,
			"markers":         "%YAML 1.2\n---\n" + clean + "...\n",
			"letter case":     strings.NewReplacer("policies", "Policies", "code: rs", "CODE: RS", ": node", ": Node", "true", "TRUE", "GiB", "gib").Replace(clean),
		} {
			t.Run(name+"/"+form, func(t *testing.T) {
				if got, want := mustParse(t, text), mustParse(t, clean); !reflect.DeepEqual(got, want) {
					t.Errorf("got %+v, want %+v", got, want)
				}
			})
		}
	}
}

func TestOtherSpellings(t *testing.T) {
	for text, plain := range map[string]string{
		"policies: {paths: /a/}":                                                      onePolicy,
		`{"policies": [{"paths": ["/a"]}]}`:                                           onePolicy,
		"cluster:\nrepair: {workers: 010}\n" + onePolicy:                              "repair: {workers: 10}\n" + onePolicy,
		"cluster: {namenodes: 'hdfs://nn/'}\n" + onePolicy:                            "cluster: {namenodes: ['nn:8020']}\n" + onePolicy,
		"cluster: {namenodes: [127.0.0.1:8020, b:1], user: hdfs}\npolicies: []":       "cluster:\n  namenodes:\n  - 127.0.0.1:8020\n  - b:1\n  user: hdfs\npolicies: []",
		"{listen: 127.0.0.1:1, policies: [{paths: [/a/t=1:2, /b?]}]}":                 "listen: 127.0.0.1:1\npolicies:\n- paths: ['/a/t=1:2', '/b?']",
		"codes:\n  Wide: {family: RS, parity: 6}\n" + onePolicy:                       "codes:\n  - {id: wide, family: rs, parity: 6}\n" + onePolicy,
		"policies:\n- &p {paths: /a, code: xor}\n- <<: *p\n  paths: /b\n  trial: yes": "policies: [{paths: /a, code: xor}, {paths: /b, code: xor, trial: true}]",
	} {
		if got, want := mustParse(t, text), mustParse(t, plain); !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %+v, want %+v", text, got, want)
		}
	}
}

func TestMistakes(t *testing.T) {
	bomb := "a0: &a0 [x, x, x, x, x, x, x, x, x, x]\n"
	for i := range 20 {
		bomb += fmt.Sprintf("a%d: &a%[1]d [%sx]\n", i+1, strings.Repeat(fmt.Sprintf("*a%d, ", i), 10))
	}
	for _, test := range []struct{ text, want string }{
		{"", "f: policies: is missing; add it"},
		{"policies:", "f:1: policies: has no value"},
		{"polices: []", `f:1: unknown key "polices"; the nearest known key is "policies"`},
		{onePolicy + "    minage: 1h", `f:3: policies[0]: unknown key "minage"; the nearest known key is "min_age"`},
		{onePolicy + "min_age: 1h", `f:3: unknown key "min_age"; it belongs under policies`},
		{onePolicy + "    min_age: 24", `f:3: policies[0].min_age: "24" lacks a known unit`},
		{onePolicy + "    min_age: -1h", "is negative"},
		{onePolicy + "    min_age:", "f:3: policies[0].min_age: has no value"},
		{onePolicy + "    min_age:1h", "f:3: not valid YAML"},
		{onePolicy + "    replication: 0", "use at least 1"},
		{onePolicy + "    replication: 513", "use at most 512"},
		{onePolicy + "    replication: 1.5", "not a whole number"},
		{onePolicy + "    replication: [1]", "holds a list"},
		{onePolicy + "    trial: maybe", "write true or false"},
		{onePolicy + "    tolerate: disk", "write rack or node"},
		{onePolicy + "    code: rs2", `f:3: policies[0].code: unknown code "rs2"; use one of xor, rs`},
		{onePolicy + "    Paths: [/b]", `f:3: "Paths" is already set on line 2`},
		{onePolicy + "    exclude: *.tmp", "quote a pattern that starts with *"},
		{onePolicy + "    exclude: _tmp, *.tmp", "several patterns"},
		{onePolicy + "    exclude: _tmp *.tmp", "several patterns"},
		{onePolicy + "    exclude: !keep x", "YAML tag"},
		{onePolicy + "    exclude: “x”", "typographic quote"},
		{onePolicy + "\tcode: rs", "f:3: the line is indented with a tab"},
		{onePolicy + "    name: caf\xE9", "f:3: the line is not UTF-8"},
		{inUTF16(onePolicy, binary.LittleEndian), "save it as UTF-8"},
		{onePolicy + "---\n" + onePolicy, "f:4: a second YAML document"},
		{"```yaml\n" + onePolicy, "f:1: the line is a Markdown fence"},
		{"policies:\n  - name: x", "f:2: policies[0].paths: is missing"},
		{"policies:\n  - paths: []", "f:2: policies[0].paths: is empty"},
		{"policies:\n  - paths:\n    - /a\n    - b", `f:4: policies[0].paths[1]: "b" is not an absolute path`},
		{"policies:\n  - paths:\n    - /a\n      /b", "several patterns"},
		{"policies:\n  - paths: /a,/b", "several patterns"},
		{"policies:\n  - paths: hdfs://nn/a", "is a URL"},
		{"policies:\n  - paths: /a/../raid", "holds . or .."},
		{"policies:\n  - paths: /a/[0-9", "not a valid glob"},
		{"policies:\n  - paths: /a/{x,y", "unmatched brace"},
		{"policies:\n  - paths: [/a/{x,y}]", "quote"},
		{"policies:\n  - paths: [/a/[0-9]]", "quote"},
		{"policies:\n  - paths: /raid/x*", "f:2: policies[0].paths[0]: \"/raid/x*\" lies in parity_root"},
		{"policies:\n  - paths: /{a,p}\nparity_root: /p/", "lies in parity_root"},
		{"policies: [{name: x, paths: /a}, {name: x, paths: /b}]", "policies[1].name: another policy"},
		{onePolicy + "parity_root: /", "not a directory of its own"},
		{onePolicy + "listen: 50091", "not an address"},
		{onePolicy + "cluster: {namenodes: 'a:1,b:2'}", "not a NameNode's address"},
		{onePolicy + "repair: 4", "f:3: repair: holds a single value"},
		{onePolicy + "codes:\n  rs: {family: rs}", `f:4: codes[0].id: "rs" already names a code`},
		{onePolicy + "codes:\n  id: x\n  family: rs", "put a dash before each entry"},
		{onePolicy + "codes:\n  x: {family: rs, data: 61}", "f:4: codes[0]: 61 data and 4 parity blocks are too many; use at most 64"},
		{onePolicy + "codes:\n  x: {family: qcfmsr, coefficients: [1, 1, 1, 1, 1]}", "loses data"},
		{strings.Repeat("#", maxFileBytes+1), "larger than 256 KiB"},
		{strings.Repeat("- 1\n", 20_000), "more than 20000 values"},
		{"a: " + strings.Repeat("[", 100_000), "not valid YAML"},
		{"a: " + strings.Repeat("[", 5000) + strings.Repeat("]", 5000), "nested more than 32 deep"},
		{strings.Repeat("- ", 5000) + "a", "nested more than 32 deep"},
		{"a: &a [*a]", "nested more than 32 deep"},
		{"a: 1\nb: [*a]", `f:2: "*a" reads as an alias, and no anchor above`},
		{strings.Repeat("k", 200) + ": 1", "too long to be a key"},
		{"policies:\n- paths:" + strings.Repeat("\n  - /"+strings.Repeat("{a,b}", 8), 1000), "f:19: policies[0].paths[16]: the file's patterns spell more than 4096"},
		{bomb, "with its aliases expanded"},
		{"policies:\n  - paths: /" + strings.Repeat("{a,b}", 100), "more than 256 alternatives"},
	} {
		_, err := Parse("f", []byte(test.text))
		if e, ok := errors.AsType[*Error](err); !ok || e.Next == "" || !strings.Contains(e.Error(), test.want) {
			t.Errorf("%.80q: got %v, want %s", test.text, err, test.want)
		}
	}
}

func TestLoadNamesAMissingFile(t *testing.T) {
	name := filepath.Join(t.TempDir(), "none.yaml")
	_, err := Load(name)
	if e, ok := errors.AsType[*Error](err); !ok || e.File != name || !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("got %v", err)
	}
}

func FuzzParse(f *testing.F) {
	for _, text := range examples(f) {
		f.Add([]byte(text))
	}
	f.Add([]byte("policies:\n- &p {paths: /a}\n- <<: [*p]\n  ? name\n  : !!str |\n    x\ncodes: {c: {family: rs}}"))
	f.Fuzz(func(t *testing.T, text []byte) {
		c, err := Parse("f", text)
		if err != nil {
			if e, ok := errors.AsType[*Error](err); !ok || e.File != "f" || e.Cause == "" || e.Next == "" {
				t.Fatalf("got %#v", err)
			}
			return
		}
		for _, p := range c.Policies {
			inParity := func(root string) bool { return hdfspath.Within(root, c.ParityRoot) }
			if p.Code == nil || p.Replication < 1 || len(p.Roots()) == 0 || slices.ContainsFunc(p.Roots(), inParity) || p.Matches(c.ParityRoot+"/x") {
				t.Fatalf("accepted %+v", p)
			}
		}
	})
}
