package peer

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"
)

// overflowUID stands for every user that our user namespace does not map.
const overflowUID = 65534

// These are the messages of sock_diag(7). Unlike a scan of /proc/net/tcp, one costs the same on a
// host with many sockets, and misses none while others come and go.
type (
	socketID struct {
		SourcePort, DestinationPort [2]byte
		Source, Destination         [16]byte
		Interface                   uint32
		Cookie                      uint64
	}
	question struct {
		Header           unix.NlMsghdr
		Family, Protocol uint8
		_                [2]byte
		States           uint32
		ID               socketID
	}
	answer struct {
		Header        unix.NlMsghdr
		Family, State uint8
		_             [2]byte
		ID            socketID
		_             [3]uint32
		UID, Inode    uint32
	}
)

// User returns the uid that made the socket at the remote end of a connection of ours.
func User(local, remote netip.AddrPort) (int, error) {
	reply, err := ask(about(remote, local))
	if err != nil {
		return 0, fmt.Errorf("ask the kernel who is at %s: %w", remote, err)
	}
	return userIn(reply)
}

func about(source, destination netip.AddrPort) question {
	const anyState, anyCookie = ^uint32(0), ^uint64(0)
	q := question{Family: unix.AF_INET6, Protocol: unix.IPPROTO_TCP, States: anyState, ID: socketID{Cookie: anyCookie}}
	q.Header = unix.NlMsghdr{Len: uint32(binary.Size(q)), Type: unix.SOCK_DIAG_BY_FAMILY, Flags: unix.NLM_F_REQUEST}
	if source.Addr().Unmap().Is4() {
		q.Family = unix.AF_INET
	}
	binary.BigEndian.PutUint16(q.ID.SourcePort[:], source.Port())
	binary.BigEndian.PutUint16(q.ID.DestinationPort[:], destination.Port())
	copy(q.ID.Source[:], source.Addr().Unmap().AsSlice())
	copy(q.ID.Destination[:], destination.Addr().Unmap().AsSlice())
	return q
}

func ask(q question) ([]byte, error) {
	message, err := binary.Append(nil, binary.NativeEndian, q)
	if err != nil {
		return nil, err
	}
	// The kernel has answered by the time that the question is sent, so nothing need block.
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_SOCK_DIAG)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	if err := unix.Sendto(fd, message, 0, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}); err != nil {
		return nil, err
	}
	reply := make([]byte, 1024)
	n, from, err := unix.Recvfrom(fd, reply, 0)
	if err != nil {
		return nil, err
	}
	if sender, ok := from.(*unix.SockaddrNetlink); !ok || sender.Pid != 0 {
		return nil, errors.New("the answer is not the kernel's")
	}
	return reply[:n], nil
}

func userIn(reply []byte) (int, error) {
	var a answer
	_, err := binary.Decode(reply, binary.NativeEndian, &a)
	switch {
	case err != nil, a.Header.Type != unix.SOCK_DIAG_BY_FAMILY: // There is no such socket.
	case a.State == unix.BPF_TCP_LISTEN: // Failing a connection, the kernel gives whatever listens on that port.
	case a.Inode == 0: // A socket that was closed has no owner, and may be shown as root's.
	case a.UID == overflowUID:
	default:
		return int(a.UID), nil
	}
	return 0, ErrUnknown
}
