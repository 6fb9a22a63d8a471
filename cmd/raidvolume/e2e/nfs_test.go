//go:build linux

package e2e

import (
	"bytes"
	"net"
	"os"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster/ports"
)

const quickFsync = "fsync: cache"

// One mount by Linux's own client lasts through a kill, and then through the loss of the cache and
// of a rack. It uses the Go sources' "go" directory, or all of them with HDFSRAID_WHOLE_TREE=1.
func TestNFS(t *testing.T) {
	s := newScene(t)
	tree := s.goSource("go")
	if os.Getenv("HDFSRAID_WHOLE_TREE") != "" {
		tree = s.goSource(".")
	}
	// Each change of a name or a mode would wait for the cluster, and the first steps make thousands.
	v, address := s.newVolume("nfs", quickFsync), ports.Address(t)
	server := v.serve(address, "--no-root-squash")
	defer func() {
		if t.Failed() { // A client that hangs does not say whom it waits for.
			server.logStacks()
		}
	}()
	g := s.bootGuest(address)
	g.mountNFS(v.name)

	s.step("unpack", func() { g.sh(`mkdir tree; tar -C "$1" -c . | tar -C tree -x`, tree) })
	s.step("git, rsync, links and permissions", func() {
		g.useTools(s.goSource("text"))
		g.checkPermissions()
	})
	s.step("kill the server under a writer", func() {
		// The server dies halfway through a file, which is open all along.
		g.sh(`head -c 32M /dev/urandom >/run/random; mkfifo /run/half /run/resume /run/status
			{ head -c 16M /run/random && echo >/run/half && read -r </run/resume && tail -c 16M /run/random
				echo $? >/run/status; } >random 2>/dev/null &
			read -r </run/half; stat random`) // A stat makes the client send what it has.
		server.kill()
		v.dropSetting(quickFsync)
		wait := g.begin(`echo >/run/resume; [ "$(cat /run/status)" = 0 ]; sync random`)
		server = v.serve(address, "--no-root-squash")
		wait()
	})
	s.step("take a snapshot", func() {
		g.sh(`echo precious >mistake; sync mistake; [ -z "$(ls .snapshots)" ]`)
		rig.Start(t, rig.WaitLimit, "raidvolume", v.config, "snapshot", "create", v.name, "before").WantExit(t, exitOK)
		g.sh(`rm mistake; [ "$(ls .snapshots)" = before ]`)
	})
	s.step("flush", func() { v.flush() })
	s.step("lose the cache and a rack, and recover", func() {
		rack := v.rackWithData()
		g.sh(`echo unflushed >late; sync late`)
		server.kill()
		v.destroyCache()
		s.must(s.cluster.Stop(rack...))
		v.command(exitOK, "recover")
		server = v.serve(address, "--no-root-squash")
	})
	s.step("compare", func() {
		g.sh(`echo 3 >/proc/sys/vm/drop_caches
			diff -r -q --no-dereference "$1" tree
			cmp /run/random random`, tree)
		g.checkTools()
		g.sh(`[ ! -e mistake ]; if (: >>.snapshots/before/mistake) 2>/dev/null; then false; fi
			cp -a .snapshots/before/mistake .; [ "$(cat mistake)" = precious ]`)
		g.sh(`[ "$(cat late)" = unflushed ]
			rm -r clone`)
	})
	s.step("root is squashed by default", func() {
		server.terminate()
		server = v.serve(address)
		g.sh(`touch shared/squashed; [ "$(stat -c %u shared/squashed)" = 65534 ]
			if mkdir refused; then false; fi
			cd /; umount /run/nfs`)
	})
	server.terminate()
}

// dropSetting gives the next server the default.
func (v *volume) dropSetting(setting string) {
	v.Helper()
	config, err := os.ReadFile(v.config)
	v.must(err)
	v.must(os.WriteFile(v.config, bytes.Replace(config, []byte(", "+setting), nil, 1), 0o600))
}

func (v *volume) serve(address string, flags ...string) *server {
	v.Helper()
	if os.Geteuid() != 0 { // The relay can get no reserved port.
		flags = append(flags, "--any-port")
	}
	return v.start(func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	}, "serve", append(flags, "--nfs", address)...)
}

// mountNFS uses the documented options, and the address that mount.nfs would add. Later scripts
// start in the mount.
func (g *guest) mountNFS(name string) {
	g.Helper()
	g.sh(`cd /; mount -i -t nfs -o "vers=3,tcp,port=2049,mountport=2049,nolock,addr=$server" "$server:/$1" /run/nfs`, name)
}

// useTools clones and copies a small tree, to which it adds every kind of file.
func (g *guest) useTools(source string) {
	g.Helper()
	g.sh(`cp -r "$1" /run/source
		git -C /run/source init -q
		git -C /run/source add .
		git -C /run/source -c user.name=test -c user.email=test@example.com commit -q -m all
		git clone -q /run/source clone
		git -C clone gc -q

		cd /run/source
		echo linked >one; ln one two; ln -s one symbolic; mkfifo fifo; mknod device c 259 300
		truncate -s 9M sparse; echo end >>sparse; echo odd >$'not UTF-8 \xff\n'
		chown 12:34 one; chmod 4750 one; touch -d '2001-02-03 04:05:06.123456789' one
		mkdir many; (cd many; seq -f 'a-name-long-enough-to-need-several-replies-%g' 400 | xargs touch)
		# Without the window, rsync sets no time that is right to the second already.
		rsync -aHS --modify-window=-1 --exclude .git ./ /run/nfs/copy

		cd /run/nfs
		echo open >gone; exec 4<gone; rm gone; [ "$(cat <&4)" = open ]; exec 4<&-
		set -o noclobber; echo first >exclusive; [ "$(date -r exclusive +%Y)" = "$(date +%Y)" ]
		[ "$(stat -f -c %l .)" = 255 ]`, source)
	g.checkTools()
}

func (g *guest) checkTools() {
	g.Helper()
	g.sh(`echo 3 >/proc/sys/vm/drop_caches
		git -C clone fsck --strict
		changed=$(git -C clone status --porcelain); [ -z "$changed" ]
		changed=$(rsync -aHcni --modify-window=-1 --delete --exclude .git /run/source/ copy); [ -z "$changed" ]
		[ copy/one -ef copy/two ]; [ "$(stat -c %h copy/two)" = 2 ]`)
}

func (g *guest) checkPermissions() {
	g.Helper()
	g.sh(`as() { setpriv --reuid "$1" --regid "$1" --clear-groups "${@:2}"; }
		refused() { LC_ALL=C as "$@" 2>/run/refusal && return 1; grep -E 'Permission denied|not permitted' /run/refusal; }
		chmod 755 .; mkdir -m 1777 shared
		as 1000 sh -c 'umask 277; echo secret >shared/mine'
		[ "$(stat -c '%u %g %a' shared/mine)" = '1000 1000 400' ]
		refused 1001 cat shared/mine
		refused 1001 rm -f shared/mine
		refused 1001 chmod 666 shared/mine
		refused 1000 chown 1001 shared/mine
		refused 1000 touch outside
		as 1000 rm -f shared/mine`)
}
