package standin

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

// A plain is a scene on a cluster without Kerberos, with every client.
type plain struct {
	*scene
	java      *java
	native    string
	checksums map[string][]string // As the DataNodes gave them.
	odd       rig.File            // It has large blocks, and CRC32 over 1,024 bytes.
}

func TestStandIn(t *testing.T) {
	rig.BinDir(t)
	c := testcluster.Start(t, testcluster.Options{Racks: rig.SmallRacks()})
	s := &plain{scene: newScene(t, c, fmt.Sprintf("user: %q", c.Superuser()), ""), java: startJava(t, c), native: installNative(t), checksums: map[string][]string{}}
	s.odd = rig.File{Path: "/data/odd", Data: rig.Content(t, "odd", 25<<20+77), Writer: c}
	local := filepath.Join(t.TempDir(), "odd")
	rig.Must(t, os.WriteFile(local, s.odd.Data, 0o600))
	s.java.ask(t, "putCRC32", s.odd.Path, local)
	s.files = []rig.File{rig.Put(t, c, "/data/large", 3*rig.SmallStripe-12345), s.odd}
	s.putBundled(t)
	for _, f := range s.files {
		s.checksums[f.Path] = s.java.checksums(t, c, f)
	}
	s.start(t)
	s.AwaitRaided(t, s.files...)
	s.awaitCalm(t)

	for _, step := range []struct {
		name string
		run  func(*testing.T)
	}{
		{"it is no node of ours", s.noNode},
		{"a node stops under a read", s.nodeStops},
		{"a rack is silent", s.rackIsSilent},
		{"a node is dead", s.nodeIsDead},
		{"a replica rots", s.rot},
		{"every node is restarted", s.rollingRestart},
		{"HDFS does its own work", s.ownWork},
		{"a rack of its own", s.wrongRack},
		{"a group", s.group},
	} {
		if !t.Run(step.name, step.run) {
			return
		}
	}
}

func (s *plain) noNode(t *testing.T) {
	if now := statusAt(t, s.Listen); now.Nodes != len(s.Cluster.Nodes()) {
		t.Errorf("it counts %d nodes", now.Nodes)
	}
	if out := rig.Shell(t, s.Config, 0, "doctor").Stdout.String(); !strings.Contains(out, "registered: "+s.address+" in /rack0") {
		t.Errorf("doctor says:\n%s", out)
	}
	type whatif struct{ Readers string }
	if got := rig.ShellJSON[whatif](t, s.Config, 3, "whatif", "--node", s.holder(t, s.odd, 0)); got.Readers != "delayed" {
		t.Errorf("whatif says %+v", got)
	}
}

// wantEveryClient needs the offers made, since some clients do not retry.
func (s *plain) wantEveryClient(t *testing.T) {
	t.Helper()
	before := statusAt(t, s.Listen).StandIn.BytesServed
	for _, f := range s.files {
		for _, how := range []string{"read", "context", "pread"} {
			s.java.wantRead(t, how, f)
		}
		s.java.wantRead(t, "web", f, s.Cluster.WebAddress())
		if got := s.java.checksums(t, s.Cluster, f); !slices.Equal(got, s.checksums[f.Path]) {
			t.Errorf("the checksums of %s are\n%v, and were\n%v", f.Path, got, s.checksums[f.Path])
		}
	}
	wantColinmarc(t, s.Cluster, s.files...)
	wantNative(t, s.native, s.Cluster, s.files...)
	// Our own client, as a user who may not read parity, and with no RaidNode to ask.
	alone := filepath.Join(t.TempDir(), "alone.yaml")
	rig.Must(t, os.WriteFile(alone, fmt.Appendf(nil, "%swebhdfs: {enabled: false}\npolicies: []\ncluster: {namenodes: [%q], user: alice}",
		rig.Isolation(s.Listen, s.StateDir), s.Cluster.NameNode()), 0o600))
	rig.WantCat(t, alone, s.odd)
	if now := statusAt(t, s.Listen).StandIn; now.BytesServed <= before || now.Failed > 0 {
		t.Errorf("the stand-in had served %d bytes, and now says %+v", before, now)
	}
}

func (s *plain) nodeStops(t *testing.T) {
	rig.Shell(t, s.Config, 0, "pause", "repair")
	node := s.holder(t, s.odd, 0)
	s.java.ask(t, "begin", s.odd.Path)
	rig.Must(t, s.Cluster.Stop(node))
	s.java.wantRead(t, "finish", s.odd)
	s.awaitOffers(t, 1, node)
	s.wantEveryClient(t)
	rig.Shell(t, s.Config, 3, "fsck")
	rig.Must(t, s.Cluster.Restart(node))
	s.awaitCalm(t)
	if got := s.holder(t, s.odd, 0); got != node {
		t.Errorf("the replica has gone from %s to %s", node, got)
	}
}

// rackIsSilent leaves stripes with no margin, which without a stand-in would be rebuilt at once.
func (s *plain) rackIsSilent(t *testing.T) {
	patient := s.WriteConfig(s.whole, fmt.Sprintf("user: %q", s.Cluster.Superuser()),
		fmt.Sprintf("%sstand_in: {listen: %q}\nrepair: {rack_grace: 10m}", bundling, s.address))
	s.stop(t)
	s.Config = patient
	s.start(t)
	s.awaitCalm(t)
	rig.Shell(t, s.Config, 0, "resume")
	rack, stopped := s.Cluster.Rack(s.rackOf(s.holder(t, s.odd, 1))), time.Now()
	rig.Must(t, s.Cluster.Stop(rack...))
	s.java.wantRead(t, "read", s.odd) // Its own retries outlast the wait for the offer.
	s.awaitOffers(t, 1, rack...)
	s.wantEveryClient(t)
	time.Sleep(time.Until(stopped.Add(survey.Overdue + 5*time.Second)))
	for _, node := range rack {
		rig.Must(t, s.Cluster.Restart(node))
	}
	s.awaitCalm(t)
	if rebuilt := statusAt(t, s.Listen).Repair.Rebuilt; rebuilt > 0 {
		t.Errorf("%d blocks were rebuilt", rebuilt)
	}
}

func (s *plain) nodeIsDead(t *testing.T) {
	rig.Shell(t, s.Config, 0, "pause", "repair")
	node, written := s.holder(t, s.odd, 0), s.written(t)
	rig.Must(t, s.Cluster.Kill(node))
	s.awaitOffers(t, 1, node)
	s.wantEveryClient(t) // The NameNode can send WebHDFS clients only to the stand-in.
	if got, want := s.java.ask(t, "webChecksum", s.odd.Path, s.Cluster.WebAddress()), s.checksums[s.odd.Path]; !slices.Contains(want, got) {
		t.Errorf("WebHDFS gives the checksum %s, want one of %v", got, want)
	}
	shell := s.Cluster.FsShell(t.Context(), nil, "-checksum", s.odd.Path)
	if out, err := shell.CombinedOutput(); err != nil || !strings.Contains(string(out), "1024CRC32") {
		t.Errorf("hadoop fs -checksum: %v: %s", err, out)
	}
	if now := s.written(t); now != written {
		t.Errorf("%d bytes were written with repair paused", now-written)
	}
	rig.Must(t, s.Cluster.DistCp(t.Context(), "-pbc", s.odd.Path, "/copy")) // It compares the checksums too.
	rig.WantStockRead(t, s.Cluster, "/copy", s.odd.Data)
	rig.Must(t, s.Cluster.Delete("/copy"))
	rig.Shell(t, s.Config, 3, "fsck", "--quick")
	rig.Must(t, s.Cluster.Restart(node))
	s.awaitCalm(t)
}

// rot is off the NameNode's list once it is on offer, and must stay in our verdict.
func (s *plain) rot(t *testing.T) {
	rig.Shell(t, s.Config, 0, "pause", "repair")
	f := s.files[len(s.files)-1]
	b := s.Stat(t, f.Path).Blocks[0]
	rig.Must(t, s.Cluster.FlipBit(b.Nodes[0], b.ID, 5000))
	if _, err := s.Cluster.SHA256(f.Path); err == nil {
		t.Fatal("the first reader did not meet the rot")
	}
	s.awaitOffers(t, 1)
	s.java.wantRead(t, "read", f)
	s.await(t, "the loss", func(now status) bool { return now.Health.Verdict == "degraded" })
	rig.Shell(t, s.Config, 3, "fsck", "--quick")
	rig.Shell(t, s.Config, 0, "resume")
	s.awaitCalm(t)
	s.AwaitRaided(t, s.files...)
}

func (s *plain) rollingRestart(t *testing.T) {
	words := []string{"loop"}
	for _, f := range slices.Delete(slices.Clone(s.files), 1, 2) {
		words = append(words, f.Path, hashOf(f.Data))
	}
	slow, written := s.holder(t, s.files[0], 0), s.written(t)
	s.java.ask(t, words...)
	for _, n := range s.Cluster.Nodes() {
		rig.Shell(t, s.Config, 0, "stand-in", "--node", n.UUID)
		rig.Must(t, s.Cluster.Stop(n.UUID))
		wantNative(t, s.native, s.Cluster, s.files[0]) // It gives up at once if the offer is not there yet.
		if n.UUID == slow {                            // Long enough for reads to have had its blocks rebuilt, but for the plan.
			time.Sleep(survey.Overdue + 4*time.Second)
		}
		rig.Must(t, s.Cluster.Restart(n.UUID))
		rig.Shell(t, s.Config, 0, "stand-in", "--release", "--node", n.UUID)
	}
	if reads, _ := strconv.Atoi(s.java.ask(t, "endLoop", "/")); reads < len(s.Cluster.Nodes()) {
		t.Errorf("only %d reads were made", reads)
	}
	s.awaitCalm(t)
	if now := s.written(t); now != written {
		t.Errorf("%d bytes were rebuilt or copied", now-written)
	}
	rig.Shell(t, s.Config, 4, "stand-in", "--rack", "/rack0,/rack1")
	if out := rig.Shell(t, s.Config, 0, "stand-in", "--release").Stdout.String(); !strings.Contains(out, "nothing") {
		t.Errorf("a stop that was refused stayed planned: %s", out)
	}
}
