package raidnode_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
)

// failOver gives the new NameNode time to make or drop whatever replicas it wants to.
func (r *rig) failOver() {
	r.FailOver()
	r.Must(r.ReportBlocks())
	time.Sleep(time.Minute)
	r.Must(r.Flush())
}

func TestAStandbyLearnsThatAPinHasGone(t *testing.T) {
	scenario(t, "a guard's", func(r *rig) {
		paths := r.writeSmall(20)
		r.pass()
		r.failOver()
		r.checkBundled(paths...)
	})

	withPending(t, "a user's snapshot's", func(r *rig) {
		r.deleteSnapshot("/data", "monday")
		r.pass()
		r.failOver()
		r.CheckRaided(pinnedFile, "rs")
	})

	withPending(t, "after it has taken over, and copied the replicas back", func(r *rig) {
		r.deleteSnapshot("/data", "monday")
		r.Must(r.Flush())
		r.failOver()
		if b := r.File(pinnedFile).Blocks[0]; len(b.Replicas) != 3 {
			r.t.Fatalf("its first block is %+v", b)
		}
		r.intercept(func(_ context.Context, c faulty.Call) error {
			if c.Op == "SetReplication" && r.File(pinnedFile).Replication == 1 {
				if loss := r.unsafeChoice(pinnedFile); loss != nil {
					r.t.Errorf("it may keep replicas that would not survive the loss of %v", loss)
				}
			}
			return nil
		})
		r.pass()
		r.failOver()
		r.CheckRaided(pinnedFile, "rs")
	})

	scenario(t, "the marker keeps the highest of several", func(r *rig) {
		r.WriteWith(pinnedFile, 20*world.BlockSize, local.PutOptions{Replication: 4})
		r.snapshot("/data", "monday")
		r.Must(r.SetReplication(r.t.Context(), r.File(pinnedFile).Inode, 3))
		r.snapshot("/data", "tuesday")
		r.pass()
		r.deleteSnapshot("/data", "monday")
		r.passes(2)
		if m := r.Marker(pinnedFile); !m.Pending() || m.PinnedReplication != 4 {
			r.t.Errorf("a standby still wants 4 replicas, and the marker is %+v", m)
		}
		r.deleteSnapshot("/data", "tuesday")
		r.pass()
		r.failOver()
		r.CheckRaided(pinnedFile, "rs")
	})

	withPending(t, "once a quota allows it", func(r *rig) {
		r.deleteSnapshot("/data", "monday")
		r.Must(r.SetQuota("/data", 1))
		if done, _, _ := r.tryPass(); !strings.Contains(done.of(pinnedFile).Reason, "raise the quota") || !r.Marker(pinnedFile).Pending() {
			r.t.Fatalf("got %+v and %+v", done, r.Marker(pinnedFile))
		}
		r.Must(r.SetQuota("/data", 1<<40))
		r.pass()
		r.failOver()
		r.CheckRaided(pinnedFile, "rs")
	})

	scenario(t, "though we were killed before we knew of it", func(r *rig) {
		r.Write("/data/old", 20)
		r.snapshot("/data", "monday")
		r.Must(r.Move("/data/old", pinnedFile))
		r.intercept(func(context.Context, faulty.Call) error {
			if r.File(pinnedFile).Replication == 1 {
				return errors.New("killed")
			}
			return nil
		})
		_, _, _ = r.tryPass()
		r.via = r.Cluster
		r.deleteSnapshot("/data", "monday")
		time.Sleep(time.Minute)
		r.pass()
		r.failOver()
		r.CheckRaided(pinnedFile, "rs")
	})

	scenario(t, "when the files go to another bundle first", func(r *rig) {
		paths := r.writeSmall(20)
		r.snapshot("/data", "monday")
		r.pass()
		r.deleteSnapshot("/data", "monday")
		r.Remove(paths[0])
		r.pass()
		r.failOver()
		r.checkBundled(slices.Delete(paths, 0, 1)...)
	})
}
