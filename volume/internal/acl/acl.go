// Package acl has the rules of POSIX access control lists, as acl(5) gives them. It does no I/O.
package acl

import (
	"encoding/binary"
	"fmt"
	"slices"
	"syscall"
)

// A Tag says whom an entry is for. An ACL has its entries in the order of these numbers.
type Tag uint16

// The tags, as Linux numbers them.
const (
	Owner Tag = 1 << iota
	User
	OwningGroup
	Group
	Mask // The most that User, OwningGroup and Group entries can grant.
	Other
)

// An Entry grants the bits of Perm: 4 to read, 2 to write and 1 to execute.
type Entry struct {
	Tag  Tag
	Perm uint16
	ID   uint32 // Of a User or a Group.
}

// An ACL is a list that Parse would accept.
type ACL []Entry

const (
	// MaxEntries fill the one page of memory into which Linux reads an ACL from FUSE.
	MaxEntries = 511

	version    = 2
	headerSize = 4
	entrySize  = 8
)

var order = binary.LittleEndian

// Parse reads the value of an ACL's extended attribute. It refuses with E2BIG or EINVAL.
func Parse(value string) (ACL, error) {
	if len(value) > headerSize+MaxEntries*entrySize {
		return nil, fmt.Errorf("%w: an ACL has at most %d entries", syscall.E2BIG, MaxEntries)
	}
	p := []byte(value)
	if len(p)%entrySize != headerSize || order.Uint32(p) != version {
		return nil, fmt.Errorf("%w: it is no ACL of version %d", syscall.EINVAL, version)
	}
	var a ACL
	var seen, last Tag
	for field := range slices.Chunk(p[headerSize:], entrySize) {
		e := Entry{Tag(order.Uint16(field)), order.Uint16(field[2:]), order.Uint32(field[4:])}
		known := slices.Contains([]Tag{Owner, User, OwningGroup, Group, Mask, Other}, e.Tag)
		if !known || e.Perm > 7 || e.Tag < last || e.Tag == last && e.Tag != User && e.Tag != Group {
			return nil, fmt.Errorf("%w: entry %d of the ACL is unknown or out of order", syscall.EINVAL, len(a)+1)
		}
		a, seen, last = append(a, e), seen|e.Tag, e.Tag
	}
	needed := Owner | OwningGroup | Other
	if seen&(User|Group) != 0 {
		needed |= Mask
	}
	if seen&needed != needed {
		return nil, fmt.Errorf("%w: the ACL lacks an entry for the owner, the group, the mask or others", syscall.EINVAL)
	}
	return a, nil
}

// Encode gives the value that Parse reads.
func (a ACL) Encode() string {
	p := order.AppendUint32(nil, version)
	for _, e := range a {
		p = order.AppendUint32(order.AppendUint16(order.AppendUint16(p, uint16(e.Tag)), e.Perm), e.ID)
	}
	return string(p)
}

// Minimal tells whether a mode can say all that the ACL does.
func (a ACL) Minimal() bool { return len(a) == 3 }

// classes are the entries that a mode shows. The last but one is the mask, or with no mask the
// owning group.
func (a ACL) classes() (owner, group, other *Entry) { return &a[0], &a[len(a)-2], &a[len(a)-1] }

// Perm gives the nine bits of the mode that goes with the ACL.
func (a ACL) Perm() uint32 {
	owner, group, other := a.classes()
	return uint32(owner.Perm<<6 | group.Perm<<3 | other.Perm)
}

// WithPerm is the ACL after a chmod.
func (a ACL) WithPerm(mode uint32) ACL {
	a = slices.Clone(a)
	owner, group, other := a.classes()
	owner.Perm, group.Perm, other.Perm = uint16(mode>>6&7), uint16(mode>>3&7), uint16(mode&7)
	return a
}

// Allows tells whether a user who does not own the file has all the wanted rights. One entry must
// grant them all, and whoever matches some entry gets nothing from the one for others.
func (a ACL) Allows(uid uint32, inGroup func(gid uint32) bool, owningGroup, want uint32) bool {
	_, mask, other := a.classes()
	matched := false
	for _, e := range a {
		grants := uint32(e.Perm&mask.Perm)&want == want
		switch {
		case e.Tag == User && e.ID == uid:
			return grants
		case e.Tag == OwningGroup && inGroup(owningGroup), e.Tag == Group && inGroup(e.ID):
			if grants {
				return true
			}
			matched = true
		}
	}
	return !matched && uint32(other.Perm)&want == want
}
