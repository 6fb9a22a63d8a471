package embedded

import (
	"context"
	"encoding/gob"
	"errors"
	"io/fs"
	"net"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/unixsocket"
)

const (
	// wireVersion changes with the meaning of any request or reply.
	wireVersion = 1
	// piece is the most of a block that one request or reply carries.
	piece    = 1 << 20
	pageSize = 1000
)

// A request is a call of store.Cluster or of a store.BlockWriter. Each uses the few fields that it needs.
// They travel as gob, since JSON would alter names that are not UTF-8.
type request struct {
	Version     int
	Op          string
	Path, Name  string
	Paths       []string
	ID          uint64
	N, Length   int64
	Flag        bool
	Data        []byte
	Block       store.Block
	Node        store.NodeID
	Replica     store.Replica
	Move        store.Move
	Checksums   store.Checksums
	NewFile     store.NewFile
	changesData bool // Stays with the guest: such a call is not repeated if its reply is lost.
}

type reply struct {
	Failure *failure
	// Leaving means that the call was not made, and is for the next host.
	Leaving bool

	Text      string
	Paths     []string
	N         int64
	Flag      bool
	Data      []byte
	File      store.File
	Files     []store.File
	Block     store.Block
	Nodes     []store.Node
	StandIns  []store.StandIn
	Quotas    map[store.StorageType]int64
	Policy    store.StoragePolicy
	Checksums store.Checksums
	CRC       store.CRC
	Edits     store.Edits
}

// causes are the errors that callers test for. They travel by their place here, so new ones go last.
var causes = []error{
	fs.ErrNotExist, fs.ErrExist, fs.ErrPermission, fs.ErrInvalid,
	store.ErrChecksum, store.ErrNoReplica, store.ErrOnlySnapshot, store.ErrPinned, store.ErrQuota, store.ErrSafeMode, store.ErrSource,
	store.ErrNoSpace, store.ErrNoKey, store.ErrZone,
}

// A failure is an error as it travels.
type failure struct {
	Text   string
	Causes uint64 // A bit for each of causes.
}

func failureOf(err error) *failure {
	if err == nil {
		return nil
	}
	f := &failure{Text: err.Error()}
	for i, cause := range causes {
		if errors.Is(err, cause) {
			f.Causes |= 1 << i
		}
	}
	return f
}

func (f *failure) Error() string { return f.Text }

func (f *failure) Unwrap() (errs []error) {
	for i, cause := range causes {
		if f.Causes&(1<<i) != 0 {
			errs = append(errs, cause)
		}
	}
	return errs
}

// Neither wraps the socket's error, lest that pass for the store's word that a file is gone.
var (
	errNotSent = errors.New("the process that had the embedded store open has stopped; try again")
	errNoReply = errors.New("the process that had the embedded store open stopped before it answered; try again")
)

// A link is one connection, which carries one call at a time.
type link struct {
	conn *net.UnixConn
	out  *gob.Encoder
	in   *gob.Decoder

	greeted bool // The host has answered on it.
}

func newLink(conn *net.UnixConn) *link {
	return &link{conn: conn, out: gob.NewEncoder(conn), in: gob.NewDecoder(conn)}
}

func dial(dir string) (*link, error) {
	conn, err := unixsocket.Dial(socketPath(dir))
	if err != nil {
		return nil, err
	}
	return newLink(conn), nil
}

// exchange makes one call. Its error is the link's own, after which the link is closed.
func (l *link) exchange(ctx context.Context, q request) (r reply, err error) {
	if err := ctx.Err(); err != nil {
		l.conn.Close()
		return r, err
	}
	stop := context.AfterFunc(ctx, func() { l.conn.Close() })
	q.Version = wireVersion
	switch {
	case l.out.Encode(q) != nil:
		err = errNotSent
	case l.in.Decode(&r) != nil:
		err = errNoReply
	case r.Leaving:
		err = errNotSent
	}
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		l.conn.Close()
	}
	return r, err
}

func (r reply) err() error {
	if r.Failure == nil {
		return nil
	}
	return r.Failure
}
