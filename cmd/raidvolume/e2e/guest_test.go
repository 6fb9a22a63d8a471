//go:build linux

package e2e

import (
	"bufio"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
)

var (
	//go:embed testdata/guest-boot.sh
	guestBoot string
	//go:embed testdata/guest-init.sh
	guestInit []byte
	//go:embed testdata/guest-registers.c
	guestRegisters []byte
)

// A guest is a real Linux kernel that runs as a process (User-mode Linux). It has an NFS client
// where the host may have none or may not mount, and a hung mount ends with it. It sees the host's
// files read-only, and has a network of its own on which port 2049 of "$server" leads to one address.
type guest struct {
	*scene
	shell   net.Conn
	replies *bufio.Reader
}

func (s *scene) bootGuest(nfsAddress string) *guest {
	s.Helper()
	for _, program := range []string{"gcc", "linux.uml", "socat", "unshare"} {
		if _, err := exec.LookPath(program); err != nil {
			s.Fatalf("%v; run scripts/need-tools", err)
		}
	}
	dir, err := os.MkdirTemp("", "guest-") // Short enough for sockets.
	s.must(err)
	s.Cleanup(func() { s.must(os.RemoveAll(dir)) })
	s.must(os.WriteFile(filepath.Join(dir, "init"), guestInit, 0o700))
	s.must(os.WriteFile(filepath.Join(dir, "registers.c"), guestRegisters, 0o600))
	listen := func(name string) *net.UnixListener {
		l, err := net.ListenUnix("unix", &net.UnixAddr{Name: filepath.Join(dir, name)})
		s.must(err)
		s.Cleanup(func() { l.Close() })
		return l
	}
	shells := listen("shell")
	go relay(listen("nfs"), nfsAddress)

	args := []string{"--net", "--pid", "--fork", "--kill-child", "bash", "-c", guestBoot, "boot", dir}
	if os.Geteuid() != 0 {
		args = append([]string{"--map-root-user"}, args...)
	}
	var console strings.Builder
	kernel := exec.Command("unshare", args...)
	kernel.Stdout, kernel.Stderr = &console, &console
	// It signals its whole process group as it halts.
	kernel.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Pdeathsig: syscall.SIGKILL}
	s.must(kernel.Start())
	halted := make(chan error, 1)
	go func() {
		halted <- kernel.Wait()
		shells.Close()
	}()
	s.Cleanup(func() {
		_ = kernel.Process.Kill() // It may have halted.
		if err := <-halted; s.Failed() {
			text := console.String()
			s.Logf("the end of the guest's console (%v):\n%s", err, text[max(0, len(text)-12000):])
		}
	})

	s.must(shells.SetDeadline(time.Now().Add(rig.WaitLimit)))
	shell, err := shells.Accept()
	if err != nil {
		s.Fatalf("the guest did not boot; it needs /dev/net/tun, ptrace, and root or user namespaces: %v", err)
	}
	s.Cleanup(func() { shell.Close() })
	return &guest{s, shell, bufio.NewReader(shell)}
}

// relay joins each connection to one of its own to the address, until either ends.
func relay(l net.Listener, address string) {
	for {
		near, err := l.Accept()
		if err != nil {
			return
		}
		far, err := dialAsKernel(address)
		if err != nil {
			near.Close()
			continue
		}
		pour := func(to, from net.Conn) {
			_, _ = io.Copy(to, from)
			to.Close()
		}
		go pour(near, far)
		go pour(far, near)
	}
}

// dialAsKernel calls from a reserved port, as the guest did, if this user can have one.
func dialAsKernel(address string) (conn net.Conn, err error) {
	if os.Geteuid() != 0 {
		return net.Dial("tcp", address)
	}
	for port := 1023; port >= 665; port-- {
		dialer := net.Dialer{LocalAddr: &net.TCPAddr{Port: port}}
		conn, err = dialer.Dial("tcp", address)
		if !errors.Is(err, syscall.EADDRINUSE) && !errors.Is(err, syscall.EADDRNOTAVAIL) {
			break
		}
	}
	return conn, err
}

// sh runs a bash script in the guest, in which every command must succeed. The arguments are $1 on.
func (g *guest) sh(script string, args ...string) {
	g.Helper()
	g.begin(script, args...)()
}

// begin is sh without the wait, for which it returns a function.
func (g *guest) begin(script string, args ...string) (wait func()) {
	g.Helper()
	line := "set --"
	for _, arg := range args {
		line += " '" + strings.ReplaceAll(arg, "'", `'\''`) + "'"
	}
	g.must(g.shell.SetDeadline(time.Now().Add(5 * rig.WaitLimit)))
	_, err := fmt.Fprintf(g.shell, "%s; %s\x00", line, script)
	g.must(err)
	return func() {
		g.Helper()
		output, _ := g.replies.ReadString(0) // An error would come again.
		if status, err := g.replies.ReadString('\n'); status != "0\n" {
			g.Fatalf("in the guest:\n%s\ngave status %q (%v):\n%s", script, status, err, output[max(0, len(output)-4000):])
		}
	}
}
