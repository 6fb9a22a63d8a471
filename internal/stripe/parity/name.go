package parity

import (
	"fmt"
	"path"
	"strconv"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
)

// buckets keeps directories under the NameNode's limit of about a million entries.
const buckets = 1024

// A Root is the directory that holds all parity.
type Root string

// Published is where finished parity files are, in a directory for each bucket.
func (r Root) Published() string { return path.Join(string(r), "parity") }

// Work is where parity is written before it is published.
func (r Root) Work() string { return path.Join(string(r), "work") }

// Awaited holds a note for each copy of a raided file whose replicas have yet to arrive.
func (r Root) Awaited() string { return path.Join(string(r), "awaited") }

// AwaitedOf is one file's note, which is an empty directory.
func (r Root) AwaitedOf(inode uint64) string { return fmt.Sprintf("%s/%d", r.Awaited(), inode) }

// Bucket is the directory for every generation of a file's parity.
func (r Root) Bucket(inode uint64) string {
	return fmt.Sprintf("%s/%04d", r.Published(), inode%buckets)
}

// Path is where a parity file is published.
func (r Root) Path(n Name) string { return r.Bucket(n.Inode) + "/" + n.String() }

// Holds reports whether a path is the root or lies under it.
func (r Root) Holds(p string) bool { return hdfspath.Within(p, string(r)) }

// NameOf is the reverse of Path. It refuses any path that Path could not have given.
func (r Root) NameOf(p string) (Name, bool) {
	inode, generation, _ := strings.Cut(path.Base(p), ".")
	var n Name
	n.Inode, _ = strconv.ParseUint(inode, 10, 64) // The comparison below catches errors.
	n.Generation, _ = strconv.Atoi(generation)
	return n, n.Generation > 0 && r.Path(n) == p
}

// TemporaryCodeID is the code id in the manifests of temporary parity. No config can name a code so.
const TemporaryCodeID = "(temporary)"

// A Name identifies a parity file.
type Name struct {
	Inode      uint64 // The source's, which may be a bundle.
	Generation int    // From 1, and higher each time that the source is encoded again.
}

func (n Name) String() string { return fmt.Sprintf("%d.%d", n.Inode, n.Generation) }
