package raidxml

import (
	"errors"
	"flag"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/config/textfile"
)

var update = flag.Bool("update", false, "write the expected YAML")

func read(t testing.TB, name string) string {
	text, err := os.ReadFile(filepath.Join("testdata", name))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func importText(t *testing.T, text string) (string, []string, error) {
	path := filepath.Join(t.TempDir(), "raid.xml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return Import(path)
}

func TestDialects(t *testing.T) {
	for _, name := range []string{"2010", "2011", "final"} {
		yaml, notes, err := Import("testdata/" + name + ".xml")
		for _, note := range notes {
			yaml += "# " + note + "\n"
		}
		if *update {
			err = errors.Join(err, os.WriteFile("testdata/"+name+".yaml", []byte(yaml), 0o644))
		}
		if want := read(t, name+".yaml"); err != nil || yaml != want {
			t.Errorf("%s: %v; got\n%s\nwant\n%s", name, err, yaml, want)
		}
	}
}

func TestTheSameFilesAreCovered(t *testing.T) {
	cfg, err := config.Parse("", []byte(read(t, "final.yaml")))
	if err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{"/data/a": "all", "/data/hot/a": "", "/data/hot/café/a": `a "b": #c`, "/data/.Trash/a": ""} {
		if p, _ := cfg.PolicyFor(path); p.Name != want {
			t.Errorf("%s is covered by %q, want %q", path, p.Name, want)
		}
	}
}

func TestAsPeopleSaveIt(t *testing.T) {
	clean := read(t, "2010.xml")
	want, _, _ := importText(t, clean)
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.Replace(clean, `"1.0"`, `"1.0" encoding="UTF-16"`, 1))
	for _, text := range []string{"\ufeff" + clean, "\n\n" + strings.ReplaceAll(clean, "\n", "\r\n"), wide, strings.ReplaceAll(clean, "<value>", "<value>\n ")} {
		if got, _, err := importText(t, text); err != nil || got != want {
			t.Errorf("%.40q: %v; got\n%s", text, err, got)
		}
	}
}

func TestRefusals(t *testing.T) {
	for text, want := range map[string]string{
		"":                                 "not an XML document",
		`{"srcPathPolicies": []}`:          "JSON",
		"<project/>":                       "not <configuration>",
		"<configuration/>":                 "no <policy>",
		"<configuration>\n<policy>":        "line 2",
		`<include href="raid.xml"/>`:       "includes itself",
		`<include href="http://a.test/"/>`: "no local file",
		strings.Repeat("<a>", 100):         "levels deep",
		strings.Repeat(" ", maxBytes+1):    "over 1 MiB",
	} {
		if _, _, err := importText(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30q gave %.200v, want %q", text, err, want)
		}
	}
}

func FuzzImport(f *testing.F) {
	f.Add(read(f, "2010.xml"))
	f.Add(read(f, "2011.xml"))
	f.Fuzz(func(t *testing.T, text string) {
		if regexp.MustCompile("href|SYSTEM|PUBLIC").MatchString(textfile.Decode([]byte(text))) {
			return // It could name any file of this host.
		}
		if yaml, _, err := importText(t, text); err == nil {
			cfg, _ := config.Parse("", []byte(yaml))
			for _, p := range cfg.Policies {
				if p.AcceptWeaker || len(p.Paths) != 1 {
					t.Errorf("the text has steered the YAML:\n%s", yaml)
				}
			}
		}
	})
}
