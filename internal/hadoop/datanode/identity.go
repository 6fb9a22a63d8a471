package datanode

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"

	"github.com/zeebo/xxh3"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// An identity is how NameNodes know a Node.
type identity struct {
	id    store.NodeID
	host  string
	bound netip.Addr // Not valid if it listens on all addresses.
	port  uint32
	https bool
}

// identify derives the id from the host and the address, so that it needs no state to stay the
// same. With a new one at each start, dead entries would pile up in the NameNode.
func identify(listen string, https bool) (identity, error) {
	machine, err := os.Hostname()
	if err != nil {
		return identity{}, err
	}
	address, err := net.ResolveTCPAddr("tcp", listen)
	if err != nil {
		return identity{}, fmt.Errorf("stand_in.listen: %w", err)
	}
	self := identity{
		id:   store.NodeID(store.StandInPrefix + strconv.FormatUint(xxh3.HashString(machine+" "+listen), 16)),
		host: machine, port: uint32(address.Port), https: https,
	}
	if address.IP != nil && !address.IP.IsUnspecified() {
		self.bound = address.AddrPort().Addr().Unmap()
		self.host, _, _ = net.SplitHostPort(listen) // It has just been resolved.
	}
	return self, nil
}

// from is the address to call from. A NameNode sends clients to the one that a registration came from.
func (i identity) from() net.Addr {
	if !i.bound.IsValid() {
		return nil
	}
	return net.TCPAddrFromAddrPort(netip.AddrPortFrom(i.bound, 0))
}

// seenBy returns the address that a NameNode will give to clients.
func (i identity) seenBy(ctx context.Context, namenode string) (netip.Addr, error) {
	route, err := new(net.Dialer).DialContext(ctx, "udp", namenode) // This sends nothing.
	if err != nil {
		return netip.Addr{}, err
	}
	defer route.Close()
	source := route.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap()
	switch {
	case !i.bound.IsValid():
		return source, nil
	case i.bound.IsLoopback() && !source.IsLoopback():
		return netip.Addr{}, misfit{fmt.Errorf("stand_in.listen is on loopback, where the cluster's clients cannot reach it; set it to %s",
			netip.AddrPortFrom(source, uint16(i.port)))}
	}
	return i.bound, nil
}

// address gives one port for everything. The door tells the protocols apart.
func (i identity) address(ip netip.Addr) *pb.NodeAddress {
	a := &pb.NodeAddress{Ip: new(ip.String()), Host: &i.host, Uuid: new(string(i.id)), TransferPort: &i.port, InfoPort: &i.port, IpcPort: &i.port}
	if i.https {
		a.SecureInfoPort = &i.port
	}
	return a
}

// storage must go with every message that names one. A NameNode takes a storage without a state
// for an ordinary one, and would then count our offers and delete real replicas as surplus.
func (i identity) storage(index int) *pb.VolumeKind {
	return &pb.VolumeKind{Id: new(fmt.Sprintf("DS-%s-%d", i.id, index)), ReadOnly: new(true), Type: pb.StorageType_DISK.Enum()}
}
