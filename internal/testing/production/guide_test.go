//go:build production

package production

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
)

const gateway = "raid1." + domain + ":50091"

// Each step starts from where the one before it ended.
func TestGuide(t *testing.T) {
	w := &walk{site: newSite(t)}
	for _, step := range []struct {
		name string
		run  func(*testing.T)
	}{
		{"set up", w.setUp},
		{"trial", w.trial},
		{"convert", w.convert},
		{"leave it running", w.leaveItRunning},
		{"restart a node", w.restartNodes},
		{"a firewall before the IPC ports", w.firewall},
		{"cut a rack off", w.cutOffRack},
		{"fail over", w.failOver},
		{"repair by hand", w.repairByHand},
		{"go back", w.goBack},
	} {
		if !t.Run(step.name, step.run) {
			return
		}
	}
}

func (w *walk) setUp(t *testing.T) {
	w.admin(t, "dfs", "-mkdir", "/data", "/warehouse")
	w.admin(t, "dfs", "-chown", reader, "/data", "/warehouse")
	w.admin(t, "dfsadmin", "-allowSnapshot", "/warehouse")
	w.put(t, "/data", "large", 12*blockSize, 6*blockSize-1, 4*blockSize+1)
	w.put(t, "/warehouse", "part", slices.Repeat([]int{blockSize - 100}, 12)...)

	w.raid.sh(t, "cd /etc/hdfsraid; install -g hdfsraid -m 640 /dev/null token; openssl rand -hex 32 >token")
	w.configure(t, "trial: true")
	wantText(t, w.operate(t, 0, "raidshell", "doctor"), "https://NAMENODE:9871/conf")
	w.operate(t, 0, "raidshell", "estimate", "/")
}

func (w *walk) trial(t *testing.T) {
	w.operate(t, 0, "raidnode", "--once", "--dry-run")
	wantText(t, w.operate(t, 0, "raidnode", "--once"), "3 trial")
}

func (w *walk) convert(t *testing.T) {
	w.configure(t, "")
	w.operate(t, 0, "raidnode", "--once")
	wantText(t, w.operate(t, 0, "raidshell", "stat", w.files[0].Path), "replication  1 (was 3)", "margin 3")
	w.awaitFsck(t, "healthy", len(w.files), 0)
	w.operate(t, 0, "raidshell", "usage", "/")
	w.wantStockRead(t)
}

func (w *walk) leaveItRunning(t *testing.T) {
	w.serve(t, "raidnode", w.raid, raidNodeUser, "raidnode", "--config", configFile).awaitPort(t, 50091)
	w.awaitReport(t, fmt.Sprintf("Live datanodes (%d)", len(w.workers)+1)) // The stand-in has joined.
	w.operate(t, 0, "raidshell", "doctor")
	wantText(t, w.operate(t, 0, "raidshell", "status"), "stand-in")
	w.wantWebRead(t, gateway, w.files[0])
}

// restartNodes follows the runbook for one node. The next is killed with no warning.
func (w *walk) restartNodes(t *testing.T) {
	before := w.blockMap(t)
	planned := w.services["dn04"]
	w.operate(t, 0, "raidshell", "stand-in", "--node", planned.host.fqdn())
	planned.stop(syscall.SIGTERM)
	w.wantStockRead(t)
	planned.start(t)
	w.awaitFsck(t, "healthy", len(w.files), 0)
	w.operate(t, 0, "raidshell", "stand-in", "--release")
	if after := w.blockMap(t); after != before || before == "" {
		t.Fatalf("the blocks with one replica were\n%s\nand after a planned restart are\n%s", before, after)
	}

	killed := w.services["dn07"]
	killed.stop(syscall.SIGKILL)
	w.wantStockRead(t)
	killed.start(t)
	w.awaitFsck(t, "healthy", len(w.files), 0)
}

// Clients hardly use that port, so firewalls often leave it out.
func (w *walk) firewall(t *testing.T) {
	mend := w.router.drop(t, fmt.Sprint("from ", w.raid.addr(), " ipproto tcp dport ", ipcPort))
	defer mend(t)
	w.put(t, "/data", "walled", 6*blockSize)
	wantText(t, w.operate(t, 0, "raidshell", "raid", "/data"), "1 raided")
	w.awaitFsck(t, "healthy", len(w.files), 0)
}

func (w *walk) cutOffRack(t *testing.T) {
	mend := w.router.drop(t, "from 10.3.0.0/16", "to 10.3.0.0/16")
	w.awaitFsck(t, "degraded", len(w.files), nodesInRack)
	w.wantStockRead(t)
	w.wantWebRead(t, gateway, w.files[0])
	w.awaitFsck(t, "healthy|poorly spread", len(w.files), nodesInRack)
	w.awaitReport(t, fmt.Sprintf("Dead datanodes (%d)", nodesInRack))
	wantText(t, w.admin(t, "fsck", "/"), "is HEALTHY")
	w.wantStockRead(t)

	mend(t)
	w.awaitFsck(t, "healthy", len(w.files), 0)
}

// failOver loses the host of the first NameNode, and brings it back as the standby.
func (w *walk) failOver(t *testing.T) {
	mend := w.router.drop(t, "from "+w.masters[0].addr(), "to "+w.masters[0].addr())
	w.admin(t, "haadmin", "-transitionToActive", "--forceactive", "nn2")
	w.awaitFsck(t, "healthy", len(w.files), 0)
	w.wantWebRead(t, gateway, w.files[0])

	w.put(t, "/data", "late", 6*blockSize)
	wantText(t, w.operate(t, 0, "raidshell", "raid", "/data"), "1 raided")
	w.awaitFsck(t, "healthy", len(w.files), 0)

	// A DataNode that starts while a NameNode is down lacks its block keys, and refuses copies from other DataNodes.
	deposed := w.services["nn1"]
	deposed.stop(syscall.SIGKILL)
	mend(t)
	deposed.start(t)
	deposed.awaitPort(t, clientPort)
}

// repairByHand loses a node with no daemon running, and then the node comes back.
func (w *walk) repairByHand(t *testing.T) {
	if code := w.services["raidnode"].stop(syscall.SIGTERM); code != 0 {
		t.Fatalf("the RaidNode ended with code %d", code)
	}
	lost := w.services["dn10"]
	lost.stop(syscall.SIGKILL)
	w.operate(t, 3, "raidshell", "fsck")
	if got := w.raid.run(t, 0, operator, "raidshell", "cat", w.files[0].Path); got != string(w.files[0].Data) {
		t.Fatal("raidshell cat gave other bytes than the file's")
	}
	wantText(t, w.operate(t, 0, "raidshell", "repair"), "rebuilt")
	w.operate(t, 0, "raidshell", "fsck")
	w.operate(t, 0, "raidshell", "scrub", "/")
	lost.start(t)
	lost.awaitPort(t, ipcPort)
}

func (w *walk) goBack(t *testing.T) {
	w.operate(t, 0, "raidshell", "unraid", "/", "--dry-run")
	// As the runbook says. Parity stays while the NameNode lists a replica that the returned node has just deleted.
	await(t, func() string {
		if p := w.raid.start(t, operator, "raidshell", "unraid", "/"); p.Wait() != 0 {
			t.Logf("unraid must be run again:\n%s%s", &p.Stdout, &p.Stderr)
			return "unraid fails"
		}
		return ""
	})
	w.operate(t, 0, "raidshell", "purge")
	w.awaitFsck(t, "healthy", 0, 0)
	if left := w.admin(t, "dfs", "-ls", "-R", "/raid/parity"); strings.Contains("\n"+left, "\n-") {
		t.Errorf("parity is left:\n%s", left)
	}
	if thin := w.blockMap(t); thin != "" {
		t.Errorf("these blocks have one replica:\n%s", thin)
	}
	w.wantStockRead(t)
}
