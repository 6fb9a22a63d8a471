package fusefs

import (
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
)

// maxRequest is the most bytes that Linux puts in one read or write, unless it is configured otherwise.
const maxRequest = 1 << 20

// widenReadAhead has the kernel make a sequential read's requests as large as they can be. FUSE's
// handshake can only lower them from 128 KiB. The setting is the mount's own, and ends with it.
// Only root may change it, and others just read more slowly.
func widenReadAhead(mount mountEntry, log *slog.Logger) {
	setting := filepath.Join("/sys/class/bdi", mount.device, "read_ahead_kb")
	if err := os.WriteFile(setting, []byte(strconv.Itoa(maxRequest>>10)), 0); err != nil {
		log.Debug("the mount keeps the kernel's small read-ahead", "error", err)
	}
}
