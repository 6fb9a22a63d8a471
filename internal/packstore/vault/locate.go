package vault

import (
	"cmp"
	"path"
	"slices"
	"strings"
)

// A Location is what a path says of itself, if it leads into one of a volume's subdirectories.
type Location struct {
	Volume string // The volume's path.
	ID     [16]byte
	Dir    string // Such as Packs.
	Name   string // Empty for the subdirectory itself.
}

// Locate goes by the names alone, which anyone can imitate.
func Locate(filePath string) (Location, bool) {
	if !strings.Contains(filePath, "/"+topName+"/") {
		return Location{}, false
	}
	names := strings.Split(path.Clean(filePath), "/")
	for i := range max(len(names)-3, 0) {
		if names[i] != topName {
			continue
		}
		id, isID := parseID(names[i+1])
		_, isLease := parseLease(names[i+2])
		if isID && isLease && slices.Contains(subdirectories, names[i+3]) {
			return Location{cmp.Or(strings.Join(names[:i], "/"), "/"), id, names[i+3], path.Join(names[i+4:]...)}, true
		}
	}
	return Location{}, false
}
