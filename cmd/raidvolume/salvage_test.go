package main

import (
	"archive/zip"
	"os"
	"testing"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
)

func TestSalvageSaysWhatItDid(t *testing.T) {
	archive, err := zip.OpenReader("../../volume/testdata/release-1.zip")
	if err != nil {
		t.Fatal(err)
	}
	defer archive.Close()
	s, from, to := newShell(t), t.TempDir(), t.TempDir()
	run := "salvage --from " + from + " --to " + to
	s.want(run, cli.Failed, "found no record")
	if err := os.CopyFS(from, archive); err != nil {
		t.Fatal(err)
	}
	s.want(run+" --dry-run --json", cli.OK, `"/volumes/rs"`)
	s.want(run+" --dry-run", cli.OK, "nothing was written")
	s.want(run+" --snapshot none", cli.Failed, "no volume has the snapshot")
	if made, err := os.ReadDir(to); err != nil || len(made) > 0 {
		t.Errorf("it wrote %v: %v", made, err)
	}
}
