package fusefs

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
)

// CheckBare refuses a directory whose files a mount would hide. They were probably written while
// the volume was not mounted, by a program that takes them to be in it. It changes nothing, and
// leaves other faults for Mount to explain.
func CheckBare(dir string) error {
	dir, err := resolve(dir)
	if err != nil {
		return nil //nolint:nilerr // Mount explains it.
	}
	if top, _ := topMount(dir); top.isVolume() || isDead(dir) {
		return nil
	}
	bare, err := openBare(dir)
	if err != nil {
		return err
	}
	return bare.Close()
}

// openBare opens a mount point that is empty. The handle goes on seeing beneath a later mount.
func openBare(dir string) (*os.File, error) {
	bare, err := os.Open(dir)
	if err != nil {
		return nil, fmt.Errorf("cannot tell whether the mount point is empty: %w; name a directory that you may read", err)
	}
	if err := wantEmpty(bare); err != nil {
		bare.Close()
		return nil, err
	}
	return bare, nil
}

func wantEmpty(bare *os.File) error {
	const shown = 5
	if _, err := bare.Seek(0, io.SeekStart); err != nil {
		return err
	}
	names, err := bare.Readdirnames(shown)
	if errors.Is(err, io.EOF) {
		return nil
	} else if err != nil {
		return err
	}
	slices.Sort(names)
	return fmt.Errorf("the mount point has files that are not in the volume, such as %q, and a mount hides them; "+
		"with nothing mounted, move them out of %s, then mount and copy them in", names, bare.Name())
}
