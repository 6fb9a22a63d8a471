//go:build production

package production

import (
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
)

var hold = flag.Bool("hold", false, "keep the cluster running after the test, until Ctrl-C")

const (
	racks        = 4
	nodesInRack  = 3
	configFile   = "/etc/hdfsraid/hdfsraid.yaml"
	operator     = "operator" // May read the RaidNode's config and keytabs, but not its state.
	reader       = "analyst"  // Owns the data, and knows nothing of hdfsraid.
	firstUserID  = 64100
	superusers   = "hdfsadmins"
	raidNodeUser = "hdfsraid"
)

// A site is the hosts of a cluster. They see the real machine's files, with the site's own laid over /etc and /usr.
type site struct {
	dir        string
	router     *host
	masters    []*host // Each has a JournalNode. The first two have the NameNodes, and the last the KDC.
	workers    []*host // Each has a DataNode.
	raid, edge *host   // For the RaidNode and its operator, and for the readers.
	services   map[string]*service
}

func (s *site) hosts() []*host {
	return slices.Concat(s.masters, s.workers, []*host{s.raid, s.edge})
}

func (s *site) path(names ...string) string { return filepath.Join(s.dir, filepath.Join(names...)) }

// newSite returns a running cluster, with the package unpacked on every host.
func newSite(t *testing.T) *site {
	dir, err := os.MkdirTemp("", "hdfsraid-production-")
	rig.Must(t, err)
	rig.Must(t, os.Chmod(dir, 0o755))
	s := &site{
		dir:      dir,
		router:   &host{name: "router"},
		raid:     &host{name: "raid1", rack: 1, slot: 100},
		edge:     &host{name: "edge1", rack: 1, slot: 101},
		services: map[string]*service{},
	}
	for i := range 3 {
		s.masters = append(s.masters, &host{name: fmt.Sprint("master", i+1), slot: i + 1})
	}
	for i := range racks * nodesInRack {
		s.workers = append(s.workers, &host{name: fmt.Sprintf("dn%02d", i+1), rack: 1 + i/nodesInRack, slot: i + 1})
	}
	t.Cleanup(func() {
		for _, service := range s.services {
			service.stop(syscall.SIGKILL)
		}
		if t.Failed() {
			t.Logf("the daemons' logs are kept in %s", s.path("logs"))
			return
		}
		rig.Must(t, os.RemoveAll(dir))
	})
	t.Logf("the site's files are in %s", dir)

	s.unpackPackage(t)
	s.writeAccounts(t)
	s.writeKerberosFiles(t)
	s.installHadoop(t)
	s.bootHosts(t)
	t.Cleanup(func() { s.holdIfAsked(t) })
	s.startKDC(t)
	s.startHadoop(t)
	return s
}

func (s *site) unpackPackage(t *testing.T) {
	local(t, "../../../scripts/release", "-v", "v0.0.0", "-o", s.path("dist"), runtime.GOARCH)
	local(t, "dpkg-deb", "--extract", s.path("dist", "hdfsraid_0.0.0_"+runtime.GOARCH+".deb"), s.dir)
}

// writeAccounts gives every host the same users, and the names of all the others.
func (s *site) writeAccounts(t *testing.T) {
	users := []string{"root:x:0:0::/:/bin/sh"}
	groups := []string{"root:x:0:", fmt.Sprintf("%s:x:%d:hdfs,%s", superusers, firstUserID-1, raidNodeUser)}
	members := map[string]string{raidNodeUser: operator}
	for i, name := range []string{"hdfs", raidNodeUser, operator, reader} {
		users = append(users, fmt.Sprintf("%s:x:%[2]d:%[2]d::/:/bin/sh", name, firstUserID+i))
		groups = append(groups, fmt.Sprintf("%s:x:%d:%s", name, firstUserID+i, members[name]))
	}
	writeFile(t, s.path("etc/passwd"), 0o644, users...)
	writeFile(t, s.path("etc/group"), 0o644, groups...)

	names := []string{"127.0.0.1 localhost"}
	for _, h := range s.hosts() {
		names = append(names, h.addr()+" "+h.fqdn()+" "+h.name)
	}
	writeFile(t, s.path("etc/hosts"), 0o644, names...)
	writeFile(t, s.path("etc/resolv.conf"), 0o644, "nameserver 127.0.0.1") // Refuses at once.
}

// mounts takes the site's directory and the host's name. Directories that change while the
// hosts run are bound, since an overlay need not show changes beneath it.
const mounts = `cd %q
hostname %q
mount -t overlay overlay -o lowerdir=usr:/usr /usr
mount -t overlay overlay -o lowerdir=etc:/etc /etc
mount --bind etc/hdfsraid /etc/hdfsraid
for dir in /var/lib /var/tmp /etc/security/keytabs; do mount -t tmpfs -o mode=755 tmpfs $dir; done
chmod 1777 /var/tmp
install -d -o hdfs /var/lib/hadoop
install -d -o hdfsraid -m 700 /var/lib/hdfsraid`

func (s *site) bootHosts(t *testing.T) {
	rig.Must(t, os.MkdirAll(s.path("logs"), 0o755))
	s.router.boot(t, "echo 1 >/proc/sys/net/ipv4/ip_forward")
	for _, h := range s.hosts() {
		h.boot(t, fmt.Sprintf(mounts, s.dir, h.fqdn()))
		h.plugInto(t, s.router)
	}
	for _, h := range append(s.hosts(), s.router) {
		writeFile(t, s.path("on", h.name), 0o755, "#!/bin/sh", `user=$1; shift`, `exec `+strings.Join(h.enter(`"$user"`, `"$@"`), " "))
	}
}

// serve starts a daemon that runs until it is stopped or the whole test ends.
func (s *site) serve(t *testing.T, name string, h *host, user string, command ...string) *service {
	t.Helper()
	daemon := &service{host: h, user: user, command: command, log: s.path("logs", name+".log")}
	daemon.start(t)
	s.services[name] = daemon
	return daemon
}

func (s *site) holdIfAsked(t *testing.T) {
	if !*hold {
		return
	}
	t.Logf("holding until Ctrl-C; for a shell on a host, run %s %s bash", s.path("on", s.raid.name), operator)
	interrupted := make(chan os.Signal, 1)
	signal.Notify(interrupted, os.Interrupt)
	<-interrupted
}
