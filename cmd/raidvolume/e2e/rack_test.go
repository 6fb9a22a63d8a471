//go:build linux

package e2e

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

func TestLoseTheCacheAndARack(t *testing.T) {
	s := newScene(t)
	striped, fountain := s.newVolume("striped"), s.newVolume("fountain", "storage: lt")
	both := []*volume{striped, fountain}
	source, smaller, mirrored := s.goSource("."), s.goSource("crypto"), s.awkwardTree()
	servers := []*server{striped.mount(), fountain.mount()}

	// The whole tree at once would start a flush, which cuts the file that is being written.
	store := func(dir string) {
		for _, half := range [][]string{{"./cmd"}, {"--exclude=./cmd", "."}} {
			s.unpack(source, striped.in(dir), half...)
			striped.flush()
		}
	}
	var once stats
	s.step("unpack and flush", func() {
		store("first")
		once = striped.stats()
		if once.Stored == 0 || once.Stored > once.Logical {
			t.Errorf("the tree takes %+v", once)
		}
	})
	s.step("a second copy", func() {
		store("second")
		twice := striped.stats()
		growth := float64(twice.Stored-once.Stored) / float64(once.Stored)
		t.Logf("from %+v to %+v: %.2f%% more is stored", once, twice, 100*growth)
		if twice.Logical != 2*once.Logical || twice.Unique != once.Unique || growth >= 0.02 {
			t.Error("want twice the logical bytes, the same unique ones, and under 2% more stored")
		}
	})
	s.step("git, rsync, and the lt volume", func() {
		s.git(striped.dir, "clone", "--quiet", "file://"+s.repository(s.goSource("net")), "clone")
		s.git(striped.in("clone"), "fsck", "--strict")
		s.run("rsync", "-aHS", "--modify-window=-1", mirrored+"/", striped.in("mirror"))
		s.unpack(smaller, fountain.in("tree"))
		striped.flush()
		fountain.flush()
	})

	rack := striped.rackWithData()
	s.step("lose the caches and a rack, and recover", func() {
		for i, v := range both {
			s.must(os.WriteFile(v.in("late"), []byte("synced, and never flushed"), 0o644))
			s.run("sync", v.in("late"))
			servers[i].kill()
			v.destroyCache()
		}
		s.must(s.cluster.Stop(rack...)) // The NameNode goes on thinking it alive.
		var recoveries []*rig.Process
		for _, v := range both {
			recoveries = append(recoveries, rig.Start(t, rig.WaitLimit, "raidvolume", v.config, "recover", v.name))
		}
		for i, v := range both {
			recoveries[i].WantExit(t, exitOK)
			servers[i] = v.mount() // Over the dead mount.
			if got, err := os.ReadFile(v.in("late")); string(got) != "synced, and never flushed" {
				t.Errorf("what fsync acknowledged reads as %q, %v", got, err)
			}
		}
	})
	s.step("compare the first copy", func() { s.wantSameTree(source, striped.in("first")) })
	s.step("compare the rest", func() {
		s.wantSameTree(source, striped.in("second"))
		s.wantSameTree(smaller, fountain.in("tree"))
		s.git(striped.in("clone"), "fsck", "--strict")
		if changes := s.git(striped.in("clone"), "status", "--porcelain"); changes != "" {
			t.Errorf("git finds changes:\n%s", changes)
		}
		if changes := s.run("rsync", "-aHcni", "--delete", "--modify-window=-1", mirrored+"/", striped.in("mirror")); changes != "" {
			t.Errorf("rsync finds changes:\n%s", changes)
		}
	})
	s.step("write without the rack", func() {
		for i, v := range both {
			s.must(os.WriteFile(v.in("later"), rig.Content(t, v.name, 100_000), 0o644))
			servers[i].terminate()
		}
	})
	s.step("fsck and repair", func() {
		for _, v := range both {
			rig.Shell(t, v.config, exitRepairable, "fsck", v.path)
			rig.Shell(t, v.config, exitOK, "repair", v.path)
			rig.Shell(t, v.config, exitOK, "fsck", v.path)
		}
		s.must(s.cluster.Kill(rack...))
		if damage, err := s.cluster.Damage(); err != nil || damage.MissingBlocks > 0 {
			t.Errorf("the NameNode reports %+v, %v", damage, err)
		}
		for _, v := range both {
			// A pack too small to be coded has replicas, which the NameNode only now starts to replace.
			rig.Await(t, rig.WaitLimit/3, func() string {
				if check := rig.Start(t, rig.WaitLimit, "raidvolume", v.config, "check", v.name); check.Wait() != exitOK {
					return check.Stderr.String()
				}
				return ""
			})
			v.command(exitOK, "check", "--read")
		}
	})
}

// rackWithData returns the nodes of a rack that has the only replica of one of the volume's blocks.
func (v *volume) rackWithData() []string {
	v.Helper()
	nodes, holder := v.cluster.Nodes(), v.loneBlocks()[0].Nodes[0]
	return v.cluster.Rack(nodes[slices.IndexFunc(nodes, func(n testcluster.Node) bool { return n.UUID == holder })].Rack)
}

// loneBlocks returns the first block of each of the volume's files, if it has only one replica.
func (v *volume) loneBlocks() (blocks []testcluster.Block) {
	v.Helper()
	client := rig.Dial(v, v.cluster)
	for dirs := []string{v.path}; len(dirs) > 0; dirs = dirs[1:] {
		for f, err := range client.List(v.Context(), dirs[0], "") {
			v.must(err)
			if f.Mode.IsDir() {
				dirs = append(dirs, f.Path)
				continue
			}
			info, err := v.cluster.Stat(f.Path)
			v.must(err)
			if len(info.Blocks) > 0 && len(info.Blocks[0].Nodes) == 1 {
				blocks = append(blocks, info.Blocks[0])
			}
		}
	}
	if len(blocks) == 0 {
		v.Fatalf("no pack of %s has been coded", v.name)
	}
	return blocks
}

// git runs without the settings of whoever runs the tests.
func (s *scene) git(dir string, args ...string) string {
	s.Helper()
	return s.run("env", append([]string{
		"GIT_CONFIG_GLOBAL=/dev/null", "GIT_CONFIG_NOSYSTEM=1",
		"git", "-C", dir, "-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "maintenance.auto=false",
	}, args...)...)
}

// repository commits a tree to a new repository elsewhere.
func (s *scene) repository(tree string) string {
	s.Helper()
	dir := s.TempDir()
	s.git(dir, "init", "--quiet", "--bare")
	s.git(tree, "--git-dir", dir, "--work-tree", ".", "add", ".")
	s.git(tree, "--git-dir", dir, "--work-tree", ".", "commit", "--quiet", "--message", "All")
	return dir
}

// awkwardTree has what the Go sources lack: links, holes, a pipe, and odd names, modes and owners.
func (s *scene) awkwardTree() string {
	s.Helper()
	dir := filepath.Join(s.TempDir(), "tree")
	s.unpack(s.goSource("encoding"), dir)
	s.run("bash", "-ec", `cd "$1"; chmod -R u+w .
		echo linked >file; ln file json/hard; ln -s ../file json/soft; ln -s nowhere dangling; mkfifo pipe
		truncate -s 5M sparse; echo end >>sparse; echo odd >$'two\nlines \xff'; mkdir -m 1777 sticky
		if [[ $EUID == 0 ]]; then chown -h 1234:5678 file dangling; fi
		chmod 4751 file; touch -d '1999-12-31 23:59:59.123456789' file`, "bash", dir)
	return dir
}
