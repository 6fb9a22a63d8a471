package raidnode_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

func TestHurry(t *testing.T) {
	withDaemon(t, "skips the grace, but not the brake", "repair: {grace: 1h}", func(r *rig, d *raidnode.Daemon) {
		f := r.File("/data/a")
		r.Must(r.controls().Pause(r.t.Context(), controls.Repair))
		r.Must(r.Stop(f.Blocks[0].Replicas[0].Node))
		d.Hurry(f.Inode, "/.reserved/raw/data/a")
		time.Sleep(time.Minute)
		if q := d.Status().Repair; q.Queued != 1 || q.BlocksRepaired != 0 {
			r.t.Errorf("while paused: %+v", q)
		}
		r.Must(r.controls().Resume(r.t.Context(), controls.Repair))
		r.within(10*time.Second, "repair", r.readable("/data/a"))

		time.Sleep(10 * time.Second)
		r.Must(r.Stop(r.File("/data/a").Blocks[1].Replicas[0].Node))
		time.Sleep(time.Minute)
		if q := d.Status().Repair; q.Waiting != 1 {
			r.t.Errorf("a later loss has no grace: %+v", q)
		}
	})
	scenario(t, "goes before all but files with no margin", func(r *rig) {
		const files, marginless, wanted = 24, 22, 23
		path := func(i int) string { return fmt.Sprintf("/data/%02d", i) }
		r.yaml = "repair: {workers: 1}"
		for i := range files {
			r.Write(path(i), 6)
		}
		var mu sync.Mutex
		var order []int
		fileOf := map[uint64]int{}
		r.via = faulty.Wrap(r.Cluster, faulty.Hooks{Before: func(_ context.Context, c faulty.Call) error {
			if c.Op == "WriteReplica" {
				time.Sleep(time.Second)
				mu.Lock()
				defer mu.Unlock()
				if !slices.Contains(order, fileOf[c.Block.ID]) {
					order = append(order, fileOf[c.Block.ID])
				}
			}
			return nil
		}})
		d, _ := r.daemon()
		r.Must(r.controls().Pause(r.t.Context(), controls.Repair))
		for i := range files {
			lost := r.File(path(i)).Blocks[:2+map[int]int{marginless: 2, wanted: -1}[i]]
			for _, b := range lost {
				fileOf[b.ID] = i
			}
			r.Lose(lost...)
		}
		r.within(5*time.Minute, "queueing", func() bool { return d.Status().Repair.Queued == files })
		d.Hurry(r.File(path(wanted)).Inode, "")
		r.Must(r.controls().Resume(r.t.Context(), controls.Repair))
		r.within(5*time.Minute, "repair", func() bool { return d.Status().Repair.FilesRepaired == files })
		// Whichever file reaches the idle worker first has it.
		if rest := slices.DeleteFunc(slices.Clone(order[:3]), func(i int) bool { return i < marginless }); len(rest) != 2 ||
			order[0] != wanted && rest[0] != marginless {
			r.t.Errorf("the order was %v", order)
		}
	})
}
