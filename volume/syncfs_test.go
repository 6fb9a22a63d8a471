package volume

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"
)

func TestTheJournalIsSyncedUnasked(t *testing.T) {
	scenario(t, "", "", func(r *rig) {
		const syncedAt = 24 // Where a journal's header says how much of it is synced.
		s := r.machine().open()
		unsynced := func() (bytes int) {
			files, err := filepath.Glob(filepath.Join(s.cacheDir.path(journalName), "*"))
			r.Must(err)
			for _, file := range files {
				content, err := os.ReadFile(file)
				r.Must(err)
				bytes += len(content) - int(binary.LittleEndian.Uint64(content[syncedAt:]))
			}
			return bytes
		}
		s.m.cutOff() // It needs no cluster.
		for _, name := range []string{"first", "second"} {
			s.put(name, r.Bytes(1000))
			before := unsynced()
			time.Sleep(syncEvery)
			synctest.Wait()
			if after := unsynced(); before < 1000 || after != 0 {
				r.t.Errorf("%s: %d bytes were not synced, and a second later %d", name, before, after)
			}
		}
	})
}
