package volume

import (
	"bytes"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/volume/internal/fstest"
	"github.com/hdfsraid/hdfsraid/volume/internal/striped"
)

// disks are the directories of an embedded store.
type disks struct {
	*rig
	dir string
}

// useEmbeddedStore replaces the rig's cluster.
func (r *rig) useEmbeddedStore() disks {
	d := disks{r, r.machine().cacheDir}
	var err error
	r.Cluster, err = local.Open(d.dir)
	r.Must(err)
	r.t.Cleanup(func() { r.Must(r.Close()) })
	return d
}

// serve opens the volume with a new cache, so that all reads go to the disks.
func (d disks) serve() *server {
	m := d.machine()
	setup := m.setup()
	setup.Config.Cluster.EmbeddedDir = d.dir
	v, err := Open(d.t.Context(), setup, "v", Options{Create: true})
	d.Must(err)
	d.t.Cleanup(func() { _ = v.abandon() })
	synctest.Wait()
	return &server{v, m}
}

func (d disks) enoughToCode() []byte {
	if d.settings == "storage: lt" {
		return d.Bytes(100_000)
	}
	return d.Bytes(striped.MinCoded)
}

func (d disks) harm(rack int, harm func(path string) error) {
	d.Must(filepath.WalkDir(filepath.Join(d.dir, fmt.Sprint("rack", rack)), func(path string, e fs.DirEntry, err error) error {
		if err != nil || e.IsDir() {
			return err
		}
		return harm(path)
	}))
}

// wipe leaves the nodes' directories, as new disks at the same mount points would.
func (d disks) wipe(rack int) { d.harm(rack, os.Remove) }

// rot flips a bit in each file of a rack, and has the store scrub its disks.
func (d disks) rot(rack int) {
	d.harm(rack, func(path string) error {
		data, err := os.ReadFile(path)
		if err != nil || len(data) == 0 {
			return err
		}
		data[len(data)/3] ^= 4
		return os.WriteFile(path, data, 0o600)
	})
	d.Must(d.ScrubDisks(d.t.Context(), 0, func(int64) error { return nil }))
}

func (s *server) examine() Checked {
	s.m.t.Helper()
	c, err := s.Check(s.m.t.Context(), Examine)
	s.m.Must(err)
	return c
}

func letItMend() {
	time.Sleep(4 * lookForDamage)
	synctest.Wait()
}

func TestWipedRacksAreNoticedAndNotDeduplicatedAgainst(t *testing.T) {
	eachStorage(t, func(r *rig) {
		d := r.useEmbeddedStore()
		s, data := d.serve(), d.enoughToCode()
		s.put("first", data)
		s.flush()
		for rack := range 3 {
			d.wipe(rack)
		}
		s.put("second", data)
		s.flush()
		s.close()
		s = d.serve()
		s.wantFiles()

		for rack := range 3 {
			d.wipe(rack + 2)
		}
		if c := s.examine(); c.PacksLost == 0 || len(c.Affected) != 2 {
			r.t.Errorf("with three racks wiped, check found %+v", c)
		}
	})
}

func TestAServerMendsAnEmbeddedStoreUnlessRepairIsPaused(t *testing.T) {
	eachStorage(t, func(r *rig) {
		d := r.useEmbeddedStore()
		s := d.serve()
		s.put("file", d.enoughToCode())
		s.flush()
		brakes := controls.Controls{Cluster: r.Cluster, Root: parity.Root(s.Config.ParityRoot)}
		r.Must(brakes.Pause(r.t.Context(), controls.Repair))
		d.wipe(0)
		letItMend()
		if c := s.examine(); c.PacksDegraded != 1 {
			r.t.Fatalf("with a rack wiped and repair paused, check found %+v", c)
		}
		r.Must(brakes.Resume(r.t.Context(), controls.Repair))
		time.Sleep(houseRetry)
		letItMend()
		s.wantHealthy()
	})
}

// TestARandomWorkloadOutlivesEveryDisk loses one rack after another, with time to mend between them.
func TestARandomWorkloadOutlivesEveryDisk(t *testing.T) {
	for seed, storage := range []string{"rs", "lt"} {
		scenario(t, storage, "storage: "+storage, func(r *rig) {
			random, work := rand.New(rand.NewPCG(uint64(seed), 2)), fstest.NewWorkload(r.t.TempDir(), uint64(seed))
			d := r.useEmbeddedStore()
			s := d.serve()
			s.put("coded", d.enoughToCode())
			for i, rack := range random.Perm(5) {
				s.flush()
				[]func(int){d.wipe, d.rot}[i%2](rack)
				letItMend()
				for range 15 {
					r.Must(work.Step(r.t.Context(), s.tree))
				}
			}
			s.close()
			s = d.serve()
			got, err := s.read("coded")
			if err != nil || !bytes.Equal(got, r.want["coded"]) {
				r.t.Errorf("the first file is not as written: %v", err)
			}
			s.remove("coded")
			r.Must(work.Compare(r.t.Context(), s.tree))
		})
	}
}

// A second loss may hurt the very files that were just mended, and so leave the list of corrupt ones as it was.
func TestALossRightAfterARepairIsMendedToo(t *testing.T) {
	scenario(t, "rs", "storage: rs", func(r *rig) {
		d := r.useEmbeddedStore()
		s := d.serve()
		s.put("file", d.enoughToCode())
		s.flush()
		time.Sleep(lookForDamage / 2)
		for range 2 {
			d.wipe(0)
			time.Sleep(lookForDamage)
		}
		letItMend()
		s.wantHealthy()
	})
}
