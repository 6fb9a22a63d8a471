package usage

import (
	"context"
	"errors"
	"io/fs"
	"math/bits"
	"sync"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/site"
)

const (
	// indexShare is the part of the memory limit that one index may take.
	indexShare = 128
	// keptBundles need not be many, since a bundle's files mostly share a directory.
	keptBundles = 4096
)

// A Charger works out the files' shares of parity. It remembers what it has seen, so it serves for
// one question. It is safe for concurrent use.
type Charger struct {
	survey *survey.Surveyor
	user   store.Namespace // Nil for the superuser.
	index  index

	mu      sync.Mutex
	bundles map[uint64]func() (shares, error)
}

// shares has what falls to each of a bundle's files of its parity.
type shares struct {
	charges map[uint64]Charge // By inode.
	pending bool
	hidden  bool // The user may not see all of them.
}

// A Charge is the parity that a file must answer for.
type Charge struct {
	Parity int64
	// Pending is the replicas that snapshots pin, and the part of Parity that goes when they do.
	Pending int64
	// Nominal is set if its share of a bundle's is only what its code makes usual.
	Nominal bool
}

// ChargeOne is for a question about one file, which is not worth an index. The user is nil for the
// superuser, and so is the marker if there is none.
func ChargeOne(ctx context.Context, at *site.Site, user store.Namespace, f store.File, m *parity.Marker) (Charge, error) {
	c := NewCharger(at, user)
	c.index.room = 0
	return c.Charge(ctx, f, m)
}

// NewCharger takes the connection of the user who asks, or nil for the superuser.
func NewCharger(at *site.Site, user store.Namespace) *Charger {
	return &Charger{
		survey: at.Survey, user: user, bundles: map[uint64]func() (shares, error){},
		index: index{cluster: at.Cluster, root: at.Survey.Root, room: at.Config.Memory / indexShare / indexEntryBytes},
	}
}

// Stored is the bytes of the file's listed replicas, and of the charge.
func (c Charge) Stored(f store.File) int64 { return listed(f.Blocks) + c.Parity }

// Charge counts every generation of a file's own parity, and of its bundle's a share by length.
// The marker may be nil.
func (c *Charger) Charge(ctx context.Context, f store.File, m *parity.Marker) (Charge, error) {
	if m == nil || m.Bundle == 0 {
		own, err := c.parityOf(ctx, f.Inode, m)
		if m.Pending() {
			own.Pending += surplus(f)
		}
		return own, err
	}
	var ownMarker *parity.Marker
	if m.Remainder > 0 {
		ownMarker = m
	}
	own, err := c.parityOf(ctx, f.Inode, ownMarker)
	if err != nil {
		return own, err
	}
	s, err := c.sharesOf(ctx, m.Bundle)
	share := s.charges[f.Inode]
	if s.hidden {
		// The true share is a sum over the others' lengths, from which those could be worked out.
		code := m.Terms.Code
		share = Charge{Parity: part(max(f.Length-m.Remainder, 0), int64(code.Parity*m.Terms.ParityReplication), int64(code.Data)), Nominal: true}
	}
	share.Parity += own.Parity
	if s.pending && m.LeftThin() {
		share.Pending += surplus(f)
	}
	return share, err
}

// MayHaveOwn reports whether parity may be named after the inode. It mostly costs no call.
func (c *Charger) MayHaveOwn(ctx context.Context, inode uint64) (bool, error) {
	bytes, known, err := c.index.lookUp(ctx, inode)
	return bytes > 0 || !known, err
}

// parityOf is all the parity that is named after a file or a bundle. While that is pending, so is
// every generation but the marker's.
func (c *Charger) parityOf(ctx context.Context, inode uint64, m *parity.Marker) (Charge, error) {
	all, known, err := c.index.lookUp(ctx, inode)
	if err == nil && !known && m != nil {
		all, err = c.index.ask(ctx, m)
	}
	if err != nil || !m.Pending() {
		return Charge{Parity: all}, err
	}
	lasting, err := c.index.one(ctx, m.Name())
	return Charge{Parity: all, Pending: max(all-lasting, 0)}, err
}

// surplus is the bytes of the replicas that are listed beyond the file's replication.
func surplus(f store.File) (bytes int64) {
	for _, b := range f.Blocks {
		bytes += b.Length * int64(max(len(b.Replicas)-f.Replication, 0))
	}
	return bytes
}

func (c *Charger) sharesOf(ctx context.Context, bundle uint64) (shares, error) {
	c.mu.Lock()
	divide := c.bundles[bundle]
	if divide == nil {
		if len(c.bundles) >= keptBundles {
			clear(c.bundles)
		}
		divide = sync.OnceValues(func() (shares, error) { return c.divide(ctx, bundle) })
		c.bundles[bundle] = divide
	}
	c.mu.Unlock()
	return divide()
}

// divide rounds the running total and not each share, so that the shares add up to the whole.
func (c *Charger) divide(ctx context.Context, inode uint64) (shares, error) {
	bundle, err := c.survey.Bundles.Record(ctx, inode)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, parity.ErrBadRecord) {
		return shares{}, nil // Its parity protects nobody, and awaits a purge.
	} else if err != nil {
		return shares{}, err
	}
	m, err := c.survey.Bundles.Marker(ctx, inode)
	if err != nil && !survey.Vanished(err) {
		return shares{}, err
	}
	whole, err := c.parityOf(ctx, inode, m)
	if err != nil {
		return shares{}, err
	}
	var total, before int64
	for _, f := range bundle.Files {
		total += f.Length()
	}
	s := shares{charges: map[uint64]Charge{}, pending: m.Pending()}
	for _, f := range bundle.Files {
		after := before + f.Length()
		share := func(bytes int64) int64 { return part(bytes, after, total) - part(bytes, before, total) }
		s.charges[f.Inode] = Charge{Parity: share(whole.Parity), Pending: share(whole.Pending)}
		before = after
	}
	s.hidden, err = c.hides(ctx, bundle)
	return s, err
}

// hides reports whether the bundle has a file whose length the NameNode would not tell the user.
func (c *Charger) hides(ctx context.Context, b *parity.Bundle) (bool, error) {
	if c.user == nil {
		return false, nil
	}
	for _, f := range b.Files {
		now, err := c.user.StatInode(ctx, f.Inode)
		if err != nil && !survey.Vanished(err) && !errors.Is(err, fs.ErrPermission) {
			return true, err
		}
		if err != nil || now.Length != f.Offset+f.Length() {
			return true, nil
		}
	}
	return false, nil
}

// part is whole × n / of, with no overflow on the way. It is zero if of is.
func part(whole, n, of int64) int64 {
	high, low := bits.Mul64(uint64(whole), uint64(n))
	if of <= 0 || high >= uint64(of) {
		return 0
	}
	quotient, _ := bits.Div64(high, low, uint64(of))
	return int64(quotient)
}
