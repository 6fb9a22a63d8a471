package model

import (
	"encoding/binary"
	"iter"
	"strings"
)

// The limits of a file's extended attributes. The first two are Linux's, and the third keeps a
// listing of the names within the 64 KiB that Linux allows.
const (
	MaxXattrName  = 255
	MaxXattrValue = 64 << 10
	MaxXattrCount = 256
	MaxXattrBytes = 128 << 10 // Of an Xattrs, in which each attribute takes 5 more than its name and value.
)

// The attributes that mean something to a volume.
const (
	AccessACL  = "system.posix_acl_access"
	DefaultACL = "system.posix_acl_default"
	Capability = "security.capability"
)

// Xattrs are all the extended attributes of a file, in the form in which they are stored: in order
// of name, each as the length of its name (8 bits), that of its value (32 bits, big-endian), the
// name and the value. The zero value has none.
type Xattrs string

const xattrHeader = 1 + 4

// FileXattrs replace all the extended attributes of a file.
type FileXattrs struct {
	Ino    Ino
	Xattrs Xattrs
}

// A SetXattr gives one attribute a value.
type SetXattr struct {
	Name, Value          string
	MustBeNew, MustExist bool
	DropSetgid           bool // The caller is outside the file's group, so an access ACL clears that bit, as chmod would.
}

// cut takes off the first attribute. The name is empty if no whole one is there.
func (x Xattrs) cut() (name, value string, rest Xattrs) {
	if len(x) < xattrHeader {
		return "", "", ""
	}
	nameSize, valueSize := uint64(x[0]), uint64(binary.BigEndian.Uint32([]byte(x[1:xattrHeader])))
	body := string(x[xattrHeader:])
	if nameSize+valueSize > uint64(len(body)) {
		return "", "", ""
	}
	return body[:nameSize], body[nameSize:][:valueSize], Xattrs(body[nameSize+valueSize:])
}

// All gives the names and their values, in order.
func (x Xattrs) All() iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for name, value, rest := x.cut(); name != ""; name, value, rest = rest.cut() {
			if !yield(name, value) {
				return
			}
		}
	}
}

// split gives the attributes whose names come before and after name, and the value of that one.
func (x Xattrs) split(name string) (before Xattrs, value string, found bool, after Xattrs) {
	for after = x; ; {
		next, nextValue, rest := after.cut()
		before = x[:len(x)-len(after)]
		switch {
		case next == "" || next > name:
			return before, "", false, after
		case next == name:
			return before, nextValue, true, rest
		}
		after = rest
	}
}

// Get gives the value of one attribute.
func (x Xattrs) Get(name string) (value string, found bool) {
	_, value, found, _ = x.split(name)
	return value, found
}

// With adds or replaces an attribute, whose name has at most MaxXattrName bytes.
func (x Xattrs) With(name, value string) Xattrs {
	before, _, _, after := x.split(name)
	header := binary.BigEndian.AppendUint32([]byte{byte(len(name))}, uint32(len(value)))
	return before + Xattrs(header) + Xattrs(name) + Xattrs(value) + after
}

// Without leaves out an attribute, if it is there.
func (x Xattrs) Without(name string) Xattrs {
	before, _, _, after := x.split(name)
	return before + after
}

// Valid tells whether x is well formed, and within the limits.
func (x Xattrs) Valid() bool {
	last, size, count := "", 0, 0
	for name, value := range x.All() {
		if name <= last || strings.ContainsRune(name, 0) || len(value) > MaxXattrValue {
			return false
		}
		last = name
		size += xattrHeader + len(name) + len(value)
		count++
	}
	return size == len(x) && size <= MaxXattrBytes && count <= MaxXattrCount
}

// Weight is how many ordinary rows take as much memory, for whoever bounds memory by counting rows.
func (x Xattrs) Weight() int { return len(x) / 256 }
