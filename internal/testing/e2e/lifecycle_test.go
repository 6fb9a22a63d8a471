package e2e

import (
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

func TestPoliciesUnraidAndPurge(t *testing.T) {
	s := newScene(t).with(settings{settle: 2 * time.Second, policies: []string{
		`{name: trial, paths: [/data/trial], min_age: 0s, trial: true}`,
		`{name: patient, paths: [/data/young]}`,
		`{name: homes, paths: [/user], min_age: 0s}`,
		`{name: tiny, paths: [/data/tiny], min_age: 0s, min_blocks: 1}`,
	}})
	skipped := s.putSkipped()
	trial := s.put("/data/trial", rs, "file", oneStripe)
	unraided, deleted := s.putEach("/data/unraided", "file", oneStripe), s.put("/data/deleted", rs, "file", oneStripe)

	s.step("a pass that waits for moves to settle", func(s *scene) {
		s.pass()
		s.wantRaided(append(unraided, deleted)...)
		s.wantOnlyParityOf(append(unraided, deleted, trial)...)
	})
	s.sub("stat says why a file is skipped", func(s *scene) {
		for path, reason := range skipped {
			if got := s.status(path); got.State != "replicated" || !strings.Contains(got.Reason, reason) {
				s.Errorf("%s: stat says %+v, want it left alone with the reason %q", path, got, reason)
			}
			if text := s.shell(exitOK, "stat", path).Stdout.String(); !strings.Contains(text, reason) {
				s.Errorf("stat does not print %q:\n%s", reason, text)
			}
		}
	})
	s.sub("a trial has parity and its replicas", func(s *scene) {
		s.wantReplicated(trial, "trial")
		s.wantRecovers(trial.path, 2, trial)
	})
	s.step("unraid", func(s *scene) {
		s.shell(exitOK, "unraid", "/data/unraided")
		for _, f := range unraided {
			s.wantReplicated(f, "unraided")
		}
		s.wantReplicasRight(unraided...)
		s.wantWhole("/data/unraided", unraided...)
	})
	s.step("parity follows a file to the trash", func(s *scene) {
		var err error
		deleted.path, err = s.cluster.MoveToTrash(deleted.path)
		s.must(err)
		s.pass()
		s.wantOnlyParityOf(deleted, trial)
		s.wantRecovers(deleted.path, 0, deleted)
	})
	s.step("purge", func(s *scene) {
		s.must(s.cluster.Delete(deleted.path))
		s.pass()
		s.wantOnlyParityOf(trial)
		for _, f := range unraided {
			s.wantReplicated(f, "unraided") // Though its policy covers it.
		}
	})
	s.sub("put and ls", (*scene).putAndList)
}

// putSkipped writes files that policies cover and must pass over, and returns the reasons.
func (s *scene) putSkipped() map[string]string {
	s.Helper()
	const size = 4*blockSize + 1
	const native = "/data/native/rs"
	s.must(s.cluster.Mkdir(native))
	s.must(s.cluster.SetErasureCoding(native, testcluster.PolicyXOR))
	s.must(s.cluster.Put(native+"/file", rig.Content(s, native, 2*size), testcluster.PutOptions{}))

	trashed, err := s.cluster.MoveToTrash(s.put("/data/trashed", rs, "file", size).path)
	s.must(err)

	const open = "/data/open/rs"
	s.must(s.cluster.Mkdir(open))
	target := store.Replica{Node: store.NodeID(s.cluster.Nodes()[0].UUID), Storage: store.Disk}
	writer, err := s.dial().Create(s.Context(), store.NewFile{Path: open + "/file", BlockSize: blockSize, Targets: []store.Replica{target}})
	s.must(err)
	s.Cleanup(writer.Abort)

	return map[string]string{
		native + "/file": "HDFS's own erasure coding",
		trashed:          "in the trash",
		open + "/file":   "open for writing",

		s.put("/data/young", rs, "file", size).path:        "min_age",
		s.put("/data/short", rs, "file", 2*blockSize).path: "min_blocks",
		s.put("/data/tiny", rs, "file", blockSize+1).path:  "would not shrink",
	}
}
