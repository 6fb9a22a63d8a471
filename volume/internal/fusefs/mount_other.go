//go:build !linux

package fusefs

import (
	"fmt"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// Mount fails, because it needs Linux.
func Mount(_ model.FS, dir string, _ Options) (*Mounted, error) {
	return nil, fmt.Errorf("mount %s: FUSE is supported only on Linux; serve the volume by NFS instead", dir)
}

// CheckBare leaves the refusal to Mount.
func CheckBare(string) error { return nil }
