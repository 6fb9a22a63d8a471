// Package hdfspath spells and compares the paths of HDFS.
package hdfspath

import (
	"path"
	"strconv"
	"strings"
)

// Inodes is the prefix under which HDFS names each file by its inode.
const Inodes = "/.reserved/.inodes/"

// OfInode returns a path that leads to a live file wherever it is renamed to.
func OfInode(inode uint64) string { return Inodes + strconv.FormatUint(inode, 10) }

// Within reports whether a clean path is dir or lies under it.
func Within(p, dir string) bool {
	rest, ok := strings.CutPrefix(p, dir)
	return ok && (rest == "" || rest[0] == '/' || dir == "/")
}

// WithinAny is Within for the paths that are marked true, but for the root.
func WithinAny(p string, marked map[string]bool) bool {
	for len(p) > 1 && !marked[p] {
		p = path.Dir(p)
	}
	return len(p) > 1
}
