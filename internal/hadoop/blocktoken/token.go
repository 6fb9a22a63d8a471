// Package blocktoken reads, mints and checks the tokens that DataNodes ask for. A token is a marshalled
// pb.Token throughout.
package blocktoken

import (
	"encoding/binary"
	"errors"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

// Modes is a set of operations on a block.
type Modes uint8

// Hadoop numbers them from 1, in this order.
const (
	Read Modes = 1 << iota
	Write
	Copy
	Replace

	modeCount = iota
)

// maxToken is many times what a token for the longest pipeline takes.
const maxToken = 16 << 10

var errMalformed = errors.New("a malformed block token")

// A Grant is what a token allows. It is no secret.
type Grant struct {
	User   string
	Pool   string
	Block  uint64
	Modes  Modes
	Expiry time.Time
}

// Covers reports whether the grant allows all that want does, for as long. Nodes ignore the user.
func (g Grant) Covers(want Grant) bool {
	return g.Pool == want.Pool && g.Block == want.Block && g.Modes&want.Modes == want.Modes && !g.Expiry.Before(want.Expiry)
}

// Parse reads a token without checking its signature.
func Parse(token []byte) (Grant, error) {
	var t pb.Token
	if len(token) > maxToken || proto.Unmarshal(token, &t) != nil {
		return Grant{}, errMalformed
	}
	g, _, err := parseIdentifier(t.GetIdentifier())
	return g, err
}

// parseIdentifier also returns the id of the key that signed it.
func parseIdentifier(identifier []byte) (_ Grant, key uint32, _ error) {
	if len(identifier) == 0 || len(identifier) > maxToken {
		return Grant{}, 0, errMalformed
	}
	if int8(identifier[0]) <= 0 {
		return parseWritable(identifier)
	}
	var id pb.BlockGrant
	if proto.Unmarshal(identifier, &id) != nil {
		return Grant{}, 0, errMalformed
	}
	g := Grant{User: id.GetUser(), Pool: id.GetPool(), Block: id.GetBlock(), Expiry: time.UnixMilli(int64(id.GetExpiryMs()))}
	for _, mode := range id.GetModes() {
		if mode >= 1 && mode <= modeCount {
			g.Modes |= 1 << (mode - 1)
		}
	}
	return g, id.GetKeyId(), nil
}

// parseWritable reads the older encoding, which NameNodes still use by default.
func parseWritable(identifier []byte) (_ Grant, key uint32, _ error) {
	in := writable{rest: identifier}
	g := Grant{Expiry: time.UnixMilli(in.number())}
	key = uint32(in.number())
	g.User, g.Pool, g.Block = in.text(), in.text(), uint64(in.number())
	for n := in.number(); n > 0 && !in.short; n-- {
		g.Modes |= map[string]Modes{"READ": Read, "WRITE": Write, "COPY": Copy, "REPLACE": Replace}[string(in.take(in.number()))]
	}
	if in.short {
		return Grant{}, 0, errMalformed
	}
	return g, key, nil
}

// A writable yields zeros once it has run short.
type writable struct {
	rest  []byte
	short bool
}

func (w *writable) take(n int64) []byte {
	w.short = w.short || n < 0 || n > int64(len(w.rest))
	if w.short {
		return nil
	}
	taken := w.rest[:n]
	w.rest = w.rest[n:]
	return taken
}

// number reads a byte that is either the value, or gives the sign and the length of what follows.
func (w *writable) number() int64 {
	first := w.take(1)
	if first == nil {
		return 0
	}
	head := int64(int8(first[0]))
	if head >= -112 {
		return head
	}
	size, flip := -112-head, int64(0)
	if size > 8 {
		size, flip = size-8, -1
	}
	var value int64
	for _, b := range w.take(size) {
		value = value<<8 | int64(b)
	}
	return value ^ flip
}

func (w *writable) text() string {
	size := w.take(4)
	if size == nil || int32(binary.BigEndian.Uint32(size)) == -1 { // Java's null.
		return ""
	}
	return string(w.take(int64(binary.BigEndian.Uint32(size))))
}
