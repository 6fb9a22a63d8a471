package e2e

import (
	"bytes"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestSalvageWithoutNameNode(t *testing.T) {
	s := newScene(t)
	files := []*file{s.put("/data/salvage", rs, "one", oneStripe), s.put("/data/salvage", rs, "deep/two", twoStripes)}
	s.shell(exitOK, "raid", "/data/salvage")
	s.wantRaided(files...)

	// The worst four for the first file: each has one of its data blocks.
	var gone []string
	for _, b := range s.stat(files[0].path).Blocks[:4] {
		gone = append(gone, b.Nodes...)
	}
	disks, out := s.TempDir(), s.TempDir()
	args := []string{"salvage", "--to", out, "--from"}
	for _, node := range s.cluster.Nodes() {
		if !slices.Contains(gone, node.UUID) {
			args = append(args, filepath.Join(disks, node.Name))
			s.linkTree(node.DataDirs[0], args[len(args)-1])
		}
	}
	cmd := exec.CommandContext(s.Context(), filepath.Join(binDir, "raidshell"), args...)
	cmd.Env = []string{} // Nothing tells it of a config or a NameNode.
	text, err := cmd.CombinedOutput()
	s.Logf("without %d nodes:\n%s", len(gone), text)
	// Blocks of earlier tests' files may await deletion, and those files may well be lost.
	if cmd.ProcessState.ExitCode() != exitUnrecoverable {
		s.must(err)
	}
	for _, f := range files {
		got, err := os.ReadFile(filepath.Join(out, f.path))
		s.must(err)
		info, err := os.Stat(filepath.Join(out, f.path))
		s.must(err)
		want, err := s.dial().Stat(s.Context(), f.path)
		s.must(err)
		if !bytes.Equal(got, f.data) || info.Mode() != want.Mode.Perm() || info.ModTime().UnixMilli() != f.written.MTime {
			s.Errorf("%s: same bytes: %v, mode %v for %v, mtime %v for %v", f.path, bytes.Equal(got, f.data), info.Mode(), want.Mode, info.ModTime(), want.Modified)
		}
	}
}

// linkTree copies a running DataNode's directory, whose files may go meanwhile.
func (s *scene) linkTree(from, to string) {
	s.Helper()
	s.must(filepath.WalkDir(from, func(path string, entry fs.DirEntry, err error) error {
		target := to + strings.TrimPrefix(path, from)
		if err == nil && entry.IsDir() {
			err = os.Mkdir(target, 0o700)
		} else if err == nil {
			err = os.Link(path, target)
		}
		if os.IsNotExist(err) {
			return nil
		}
		return err
	}))
}
