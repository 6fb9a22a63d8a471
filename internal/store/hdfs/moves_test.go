package hdfs_test

import (
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
)

// testSlowMove has a move outlast our timeout before the target's first report of progress is due.
func testSlowMove(t *testing.T, h harness) {
	const size, timeout = 640 << 10, 3 * time.Second
	data := random(size)
	b, holder, spare := h.putBlock(t, "/slow", data)
	impatient := h.dial(t, hdfs.Options{User: h.Superuser(), Timeout: timeout})
	check(t, h.SetMoveBandwidth(size/5))
	t.Cleanup(func() { check(t, errors.Join(h.SetMoveBandwidth(100<<20), h.Thaw(string(holder)))) })
	began := time.Now()
	check(t, impatient.MoveReplica(t.Context(), b, store.Move{From: holder, To: store.Replica{Node: spare}}))
	if took := time.Since(began); took <= timeout {
		t.Errorf("the move took only %v", took)
	}
	await(t, "the move", func() bool { return !h.stat(t, "/slow").Blocks[0].On(holder) })
	h.wantContent(t, "/slow", data)

	check(t, h.Freeze(string(holder)))
	err := impatient.MoveReplica(t.Context(), b, store.Move{From: spare, To: store.Replica{Node: holder}})
	if !errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, store.ErrSource) {
		t.Errorf("a move to a frozen node: %v", err)
	}
}

func testSourceRefuses(t *testing.T, h harness) {
	b, holder, spare := h.putBlock(t, "/pinned", random(100))
	t.Cleanup(func() { check(t, h.Delete("/pinned")) })
	move := store.Move{From: holder, To: store.Replica{Node: spare}}
	check(t, h.Pin(string(holder), int64(b.ID)))
	err := h.ours.MoveReplica(t.Context(), b, move)
	if !errors.Is(err, store.ErrPinned) || !errors.Is(err, store.ErrSource) || !strings.Contains(err.Error(), h.Nodes()[0].Addr) {
		t.Errorf("from a pinned replica: %v", err)
	}
	move.Via = store.NodeID(h.Nodes()[2].UUID)
	if err := h.ours.MoveReplica(t.Context(), b, move); !errors.Is(err, store.ErrSource) || errors.Is(err, store.ErrPinned) {
		t.Errorf("from a node without the block: %v", err)
	}
}
