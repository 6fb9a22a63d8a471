package local

import (
	"fmt"
	"os"
	"syscall"
)

const probeName = "owner" + partSuffix

// checkOwner keeps root from opening a user's store. It would replace the namespace and some
// replicas with files that the user cannot read. Some file systems give all files one owner, so a
// new file shows who we are there.
func (h *home) checkOwner() error {
	owner, known := ownerOf(h.dir.path(imageName))
	if !known || owner == os.Geteuid() {
		return nil
	}
	us, probe := os.Geteuid(), h.dir.path(probeName)
	_ = os.Remove(probe) // A killed process may have left it.
	if f, err := os.OpenFile(probe, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); err == nil {
		f.Close()
		us, _ = ownerOf(probe)
		_ = os.Remove(probe) // It is empty, and does no harm.
	}
	if us != owner {
		return fmt.Errorf("it belongs to user %d; run this as that user, or chown -R the store and its disks", owner)
	}
	return nil
}

func ownerOf(path string) (uid int, known bool) {
	var info syscall.Stat_t
	err := syscall.Stat(path, &info)
	return int(info.Uid), err == nil
}
