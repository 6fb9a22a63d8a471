package nfs

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/serve/peer"
)

const (
	reservedPorts = 1024 // By custom, only root may use those below it.

	// Strangers have seats of their own, and short ones, so that they cannot keep clients out.
	maxStrangers = 32
	strangerStay = 10 * time.Second
)

var errOrdinaryPort = errors.New("its source port is not a reserved one")

// A host answers questions about the machine that the server runs on.
type host struct {
	firstOpenPort func() int // The lowest that any user may bind.
	addresses     func() ([]net.Addr, error)
	userAt        func(local, remote netip.AddrPort) (int, error)
}

var thisHost = host{firstOpenPort: firstOpenPort, addresses: net.InterfaceAddrs, userAt: peer.User}

func firstOpenPort() int {
	text, _ := os.ReadFile("/proc/sys/net/ipv4/ip_unprivileged_port_start") // It governs IPv6 too.
	port, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil {
		return reservedPorts // This system has no such setting.
	}
	return port
}

// vouch returns nil if a connection was made by root or by a kernel. Only those can be believed
// about which user is calling.
func (h host) vouch(local, remote netip.AddrPort) error {
	port := int(remote.Port())
	if port >= reservedPorts {
		return errOrdinaryPort
	}
	if port < h.firstOpenPort() || !h.mayBeAt(remote.Addr()) {
		return nil
	}
	// This host lets anybody have that port, as most containers do. A kernel's sockets count as root's.
	uid, err := h.userAt(local, remote)
	if err == nil && uid != 0 {
		err = fmt.Errorf("it belongs to user %d", uid)
	}
	if err != nil {
		return fmt.Errorf("net.ipv4.ip_unprivileged_port_start opens its source port to all users, and %w", err)
	}
	return nil
}

// mayBeAt errs towards yes, which leads to the stricter check.
func (h host) mayBeAt(address netip.Addr) bool {
	if address.IsLoopback() {
		return true
	}
	ours, err := h.addresses()
	return err != nil || slices.ContainsFunc(ours, func(a net.Addr) bool {
		network, ok := a.(*net.IPNet)
		return ok && network.IP.Equal(address.AsSlice())
	})
}

// turnAway answers a stranger, who is on an admitted machine but cannot be believed. It may ping,
// as mount.nfs does from an ordinary port. Its first other call gets a refusal, where a bare
// hang-up would have a kernel try again for ever.
func (s *server) turnAway(ctx context.Context, conn net.Conn, why error) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	_ = conn.SetDeadline(time.Now().Add(strangerStay))
	in := bufio.NewReader(conn)
	for {
		c, err := readCall(in)
		if err != nil {
			return
		}
		if c.procedure != procedureNull {
			s.warn("refused an NFS client that could be any user; mount as root and without noresvport, or serve with --any-port",
				"client", conn.RemoteAddr().String(), "error", why)
			_, _ = conn.Write(c.reply(replyDenied, deniedAuth, authTooWeak).finish())
			return
		}
		if _, err := conn.Write(s.answer(ctx, endOf(conn.RemoteAddr()).Addr(), c)); err != nil {
			return
		}
	}
}
