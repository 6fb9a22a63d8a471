// Package unixsocket makes Unix sockets, with paths of any length.
package unixsocket

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"syscall"
)

const maxAddress = 100

// at gives use a name for the socket that is short enough to be an address.
func at(path string, use func(*net.UnixAddr) error) error {
	if len(path) <= maxAddress {
		return use(&net.UnixAddr{Name: path})
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	return use(&net.UnixAddr{Name: fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), filepath.Base(path))})
}

// Dial connects.
func Dial(path string) (conn *net.UnixConn, err error) {
	err = at(path, func(address *net.UnixAddr) error {
		conn, err = net.DialUnix("unix", nil, address)
		return err
	})
	return conn, err
}

// Listen replaces any socket that a killed process left, so the caller must hold a lock. The
// caller removes the socket when it is done.
func Listen(path string) (l *net.UnixListener, err error) {
	_ = os.Remove(path) // Listening tells if it stays.
	err = at(path, func(address *net.UnixAddr) error {
		l, err = net.ListenUnix("unix", address)
		return err
	})
	if err == nil {
		l.SetUnlinkOnClose(false) // Its address may have gone through a descriptor that is closed by then.
	}
	return l, err
}

// Pair returns the two ends of a connection that has no path.
func Pair() (near, far *net.UnixConn, _ error) {
	syscall.ForkLock.RLock() // No child may inherit an end, or the other would never see it close.
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err == nil {
		syscall.CloseOnExec(fds[0])
		syscall.CloseOnExec(fds[1])
	}
	syscall.ForkLock.RUnlock()
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	near, nearErr := adopt(fds[0])
	far, farErr := adopt(fds[1])
	switch {
	case nearErr == nil && farErr == nil:
		return near, far, nil
	case nearErr == nil:
		near.Close()
	case farErr == nil:
		far.Close()
	}
	return nil, nil, errors.Join(nearErr, farErr)
}

func adopt(fd int) (*net.UnixConn, error) {
	f := os.NewFile(uintptr(fd), "socket")
	defer f.Close()
	conn, err := net.FileConn(f)
	unix, _ := conn.(*net.UnixConn)
	return unix, err
}
