package nfs

import (
	"context"
	"encoding/binary"
	"fmt"
	"net/netip"
)

// The numbers of ONC RPC (RFC 5531).
const (
	rpcVersion = 2

	messageCall, messageReply  = 0, 1
	replyAccepted, replyDenied = 0, 1

	acceptSuccess     = 0
	acceptNoProgram   = 1
	acceptNoVersion   = 2
	acceptNoProcedure = 3
	acceptGarbage     = 4

	deniedVersion, deniedAuth = 0, 1
	authBadCredential         = 1
	authTooWeak               = 5

	authNone, authUnix = 0, 1
	maxAuth            = 400
	maxMachineName     = 255
	maxGroups          = 16

	programNFS, programMount = 100003, 100005
	programVersion           = 3 // Of both.
	procedureNull            = 0 // In every program, it does nothing.
)

type call struct {
	xid, rpcVersion             uint32
	program, version, procedure uint32
	flavor                      uint32
	credential, args            []byte
}

func parseCall(record []byte) (call, error) {
	d := decoder{rest: record}
	c := call{xid: d.uint32()}
	kind := d.uint32()
	c.rpcVersion, c.program, c.version, c.procedure = d.uint32(), d.uint32(), d.uint32(), d.uint32()
	c.flavor, c.credential = d.uint32(), d.opaque(maxAuth)
	d.uint32() // The verifier means nothing with our flavors.
	d.opaque(maxAuth)
	if d.bad || kind != messageCall {
		return call{}, fmt.Errorf("%w: its header is malformed", errNotRPC)
	}
	c.args = d.rest
	return c, nil
}

func (c call) user() (_ user, ok bool) {
	if c.flavor != authUnix {
		return user{uid: nobody, gid: nobody}, c.flavor == authNone
	}
	d := decoder{rest: c.credential}
	d.uint32() // An arbitrary stamp.
	d.opaque(maxMachineName)
	u := user{uid: d.uint32(), gid: d.uint32()}
	for range d.upTo(maxGroups) {
		u.groups = append(u.groups, d.uint32())
	}
	return u, !d.bad
}

// reply starts a record, with room for the mark that finish writes.
func (c call) reply(words ...uint32) encoder {
	e := make(encoder, 0, 320)
	e.uint32(0, c.xid, messageReply)
	e.uint32(words...)
	return e
}

func (c call) accept(words ...uint32) encoder {
	e := c.reply(replyAccepted, authNone, 0)
	e.uint32(words...)
	return e
}

func (e encoder) finish() []byte {
	binary.BigEndian.PutUint32(e, lastFragment|uint32(len(e)-4))
	return e
}

// answer returns the reply as a record, or nil to leave the call for the next server.
func (s *server) answer(ctx context.Context, client netip.Addr, c call) []byte {
	u, known := c.user()
	procedures := programs[c.program]
	switch {
	case c.rpcVersion != rpcVersion:
		return c.reply(replyDenied, deniedVersion, rpcVersion, rpcVersion).finish()
	case !known:
		return c.reply(replyDenied, deniedAuth, authBadCredential).finish()
	case procedures == nil:
		return c.accept(acceptNoProgram).finish()
	case c.version != programVersion:
		return c.accept(acceptNoVersion, programVersion, programVersion).finish()
	case c.procedure >= uint32(len(procedures)):
		return c.accept(acceptNoProcedure).finish()
	}
	if !s.TrustRoot {
		u = u.squashed()
	}
	p := procedures[c.procedure]
	r := &request{server: s, ctx: ctx, user: u, in: decoder{rest: c.args}}
	if !p.changes {
		return r.run(c, p)
	}
	return s.replies.once(keyOf(client, u, c), func() ([]byte, bool) {
		reply := r.run(c, p)
		return reply, !r.putOff
	})
}
