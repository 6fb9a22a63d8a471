package yarn

import (
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster/ports"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster/yarncluster"
)

// slowMaps gives each stripe a map of its own, which takes 4 s.
const slowMaps = "task_bytes: 16MiB, jobs: 1, bandwidth: 8MiB"

// kills holds mappers with SIGSTOP, so that every kill is in mid-job however slow the machine is.
func (s *scene) kills(t *testing.T) {
	before := len(s.apps(t, "encode"))
	files, _ := s.put(t, "kills", stripe, stripe)
	members := s.startGroup(t)
	old := leader(t, members)
	began := time.Now()
	note := func(what string) { t.Logf("%v: %s", time.Since(began).Round(100*time.Millisecond), what) }

	held := s.hold(t, old, "mapper", func(yarncluster.Process) bool { return true })
	victim := s.hold(t, old, "second mapper", func(p yarncluster.Process) bool { return p.Attempt != held.Attempt })
	rig.Must(t, old.Cmd.Process.Kill())
	old.Wait()
	note("killed the leader")
	heir := leader(t, slices.DeleteFunc(slices.Clone(members), func(n *raidNode) bool { return n == old }))
	st := heir.awaitWork(t, "a job is adopted", func(st status) bool { return st.YARN.Adopted > 0 })
	if got := st.YARN.Jobs[0].ID; got != held.App {
		t.Fatalf("the new leader has adopted %s, want %s", got, held.App)
	}
	note("the job is adopted")

	rig.Must(t, s.yarn.Kill(victim))
	note("killed a task")
	heir.awaitWork(t, "its map is done", func(st status) bool { return st.YARN.Jobs[0].Done == 1 })

	s.yarn.KillResourceManager()
	rig.Must(t, s.yarn.Failover(t.Context()))
	s.awaitNodeManagers(t)
	note("killed the ResourceManager, and the other has taken over")

	s.yarn.KillNodeManager(held.Node)
	note("killed a NodeManager")
	again := s.hold(t, heir, "new attempt at the lost map", func(p yarncluster.Process) bool { return mapOf(p) == mapOf(held) && p.Node != held.Node })

	s.wantOutputOutOfMastersReach(t, again)

	masters := slices.DeleteFunc(s.yarn.Processes(yarncluster.Master), func(p yarncluster.Process) bool { return p.App != held.App || p.Node == held.Node })
	if len(masters) != 1 {
		t.Fatalf("the job has %d ApplicationMasters on the NodeManager that is left", len(masters))
	}
	rig.Must(t, s.yarn.Kill(masters[0]))
	note("killed the ApplicationMaster")

	heir.awaitWork(t, "the job is done", func(st status) bool { return st.YARN.Jobs[0].Done == 2 })
	note("the job is done")
	s.release(t, held, again)
	wantIdleHands(t, heir.awaitRaided(t, len(files)))
	s.awaitTidy(t)
	if apps := s.apps(t, "encode")[before:]; len(apps) != 1 || apps[0].FinalStatus != "SUCCEEDED" {
		t.Errorf("the jobs that encoded are %+v, want only %s, and that a success", apps, held.App)
	}
	for _, n := range members {
		if n != old {
			n.stop(t)
		}
	}
	s.wantRaidedOnce(t, files, members...)
}

// wantOutputOutOfMastersReach looks where a running map and the ApplicationMasters write. One that has
// been replaced deletes _temporary whenever it gets to exit.
func (s *scene) wantOutputOutOfMastersReach(t *testing.T, mapper yarncluster.Process) {
	t.Helper()
	work := path.Join(s.staging, mapper.App, "work")
	pending := func(dir string) (names []string) {
		for attempt, err := range s.HDFS.List(t.Context(), path.Join(work, dir, "_temporary"), "") {
			if err == nil {
				names = append(names, path.Join(attempt.Path, "_temporary", mapper.Attempt))
			}
		}
		return names
	}
	exists := func(name string) bool {
		_, err := s.HDFS.Stat(t.Context(), name)
		return err == nil
	}
	if !slices.ContainsFunc(pending("outputs"), exists) || !exists(path.Join(work, "master")) || slices.ContainsFunc(pending("master"), exists) {
		t.Errorf("%s should write under %s/outputs, and ApplicationMasters should tidy only %[2]s/master", mapper.Attempt, work)
	}
}

func (s *scene) startGroup(t *testing.T) (members []*raidNode) {
	var list []string
	token := filepath.Join(t.TempDir(), "token")
	rig.Must(t, os.WriteFile(token, []byte(groupToken), 0o600))
	for i := range 3 {
		members = append(members, s.newRaidNode(t))
		list = append(list, fmt.Sprintf("{id: m%d, address: %q, url: %q}", i, ports.Address(t), "http://"+members[i].Listen))
	}
	for i, n := range members {
		s.start(t, n, slowMaps, fmt.Sprintf("scrub: {period: 0s}\nweb: {token_file: %q}\nraft: {id: m%d, members: [%s]}", token, i, strings.Join(list, ", ")))
	}
	return members
}

func leader(t *testing.T, members []*raidNode) (found *raidNode) {
	t.Helper()
	rig.Await(t, rig.WaitLimit, func() string {
		for _, found = range members {
			if st, err := found.ask(t); err == nil && st.YARN != nil {
				return ""
			}
		}
		return "nobody leads"
	})
	return found
}

func mapOf(p yarncluster.Process) string { return p.Attempt[:strings.LastIndex(p.Attempt, "_")] }

func (s *scene) hold(t *testing.T, n *raidNode, what string, suits func(yarncluster.Process) bool) yarncluster.Process {
	t.Helper()
	p := s.awaitMapper(t, n, what, suits)
	rig.Must(t, s.yarn.Signal(p, syscall.SIGSTOP))
	return p
}

// release lets those mappers run on that YARN has not ended, though nobody waits for them any more.
func (s *scene) release(t *testing.T, mappers ...yarncluster.Process) {
	t.Helper()
	for _, p := range mappers {
		if err := s.yarn.Signal(p, syscall.SIGCONT); !errors.Is(err, os.ErrProcessDone) {
			rig.Must(t, err)
			t.Logf("%s has outlived its attempt", p.Attempt)
		}
	}
}

// awaitNodeManagers waits until both have found the new ResourceManager. It would never declare
// one lost that it has not heard of.
func (s *scene) awaitNodeManagers(t *testing.T) {
	t.Helper()
	rig.Await(t, rig.WaitLimit, func() string {
		var answer struct{ ClusterMetrics struct{ ActiveNodes int } }
		if err := s.yarn.Get(t.Context(), "/ws/v1/cluster/metrics", &answer); err != nil || answer.ClusterMetrics.ActiveNodes < 2 {
			return fmt.Sprintf("the ResourceManager says %+v, error %v", answer, err)
		}
		return ""
	})
}
