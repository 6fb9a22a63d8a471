package rescue

import (
	"os"

	"golang.org/x/sys/unix"
)

// syncAll syncs a whole file system, which is far faster than syncing millions of files.
func syncAll(f *os.File) error { return unix.Syncfs(int(f.Fd())) }
