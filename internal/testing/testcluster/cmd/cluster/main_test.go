package main

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

func TestConsole(t *testing.T) {
	if testing.Short() {
		t.Skip("needs Hadoop; run without -short")
	}
	source, err := os.ReadFile("main.go")
	if err != nil {
		t.Fatal(err)
	}
	hash := fmt.Sprintf("%x  /a\n", sha256.Sum256(source))
	var in, want, out strings.Builder
	for _, step := range [][2]string{
		{"put main.go /a", "ok\n"},
		{"sha256 /a", hash},
		{"kill rack0 dn01", "ok\n"},
		{"nodes", "dn00  /rack0 .* stopped\ndn01  /rack1 .* stopped\n"},
		{"missing", "/a\n(/data/.*\n){3}(/warehouse/.*\n)+missing blocks: [1-9].*\n"},
		{"start /rack1", "ok\n"},
		{"sha256 /a", hash},
		{"stop dn02", "error: no node or rack is called \"dn02\".*\n"},
		{"put main.go", "error: usage: put LOCAL PATH\n"},
		{"format", "error: unknown command \"format\".*\n"},
		{"quit", ""},
	} {
		fmt.Fprintln(&in, step[0])
		want.WriteString(step[1])
	}
	opts := options{cluster: testcluster.Options{Racks: []int{1, 1}}, samples: true}
	if err := run(t.Context(), opts, strings.NewReader(in.String()), &out); err != nil {
		t.Fatal(err)
	}
	if !regexp.MustCompile("deletes its data.\n" + want.String() + "$").MatchString(out.String()) {
		t.Errorf("got\n%s\nwant it to end with\n%s", &out, &want)
	}
}

func TestConfigLoads(t *testing.T) {
	text := fmt.Sprintf(configTemplate, `namenodes: ["127.0.0.1:21001"]`, t.TempDir(), standInListen, sampleDir, warehouseDir)
	if _, err := config.Parse("hdfsraid.yaml", []byte(text)); err != nil {
		t.Error(err)
	}
}

func TestKeepsAnExistingConfig(t *testing.T) {
	file := filepath.Join(t.TempDir(), "mine.yaml")
	if err := os.WriteFile(file, []byte("mine"), 0o644); err != nil {
		t.Fatal(err)
	}
	err := run(t.Context(), options{config: file}, strings.NewReader("quit\n"), t.Output())
	if kept, _ := os.ReadFile(file); err == nil || string(kept) != "mine" {
		t.Errorf("got error %v and content %q, want a refusal and the file as it was", err, kept)
	}
}
