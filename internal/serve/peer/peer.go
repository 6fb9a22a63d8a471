// Package peer asks the kernel which user of this host is at the other end of a TCP connection.
package peer

import "errors"

// ErrUnknown means that the other end is on another host, is closed, or has no user that we can name.
var ErrUnknown = errors.New("no known user of this host has the other end")
