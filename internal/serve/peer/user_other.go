//go:build !linux

package peer

import (
	"errors"
	"net/netip"
)

// User always fails, since only Linux is asked.
func User(_, _ netip.AddrPort) (int, error) { return 0, errors.ErrUnsupported }
