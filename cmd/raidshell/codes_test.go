package main

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
)

func TestCodesPageShowsTheOutput(t *testing.T) {
	read := func(path string) []byte {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		return text
	}
	var out bytes.Buffer
	plot := filepath.Join(t.TempDir(), "codes.svg")
	env := cli.Env{Stdout: &out, Stderr: &out, Getenv: func(string) string { return "" }}
	if exit := cli.Run(t.Context(), program, env, []string{"codes", "--svg", plot}); exit != cli.OK {
		t.Fatalf("exit code %d: %s", exit, &out)
	}
	if !bytes.Contains(read("../../docs/codes.md"), []byte("$ raidshell codes\n"+out.String()+"```")) {
		t.Errorf("docs/codes.md is stale; check its advice, and paste in:\n%s", &out)
	}
	if !bytes.Equal(read("../../docs/codes.svg"), read(plot)) {
		t.Error("docs/codes.svg is stale; run go run ./cmd/raidshell codes --svg docs/codes.svg")
	}
}
