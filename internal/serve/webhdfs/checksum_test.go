package webhdfs

import (
	"bytes"
	"context"
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
)

// replicaMD5 is a DataNode's work, so no hook sees its read. Tests on Hadoop compare the sums.
func (f *fixture) replicaMD5(_ context.Context, b store.Block, node store.NodeID) ([]byte, store.Checksums, error) {
	data, err := f.Replica(b, node, b.Length)
	if err != nil {
		return nil, store.Checksums{}, err
	}
	sum, err := sumBytes(bytes.NewReader(data), b.Length, nil, store.DefaultChecksums)
	return sum, store.DefaultChecksums, err
}

func TestAChecksumReadsOnlyWhatNoNodeCanSum(t *testing.T) {
	scenario(t, "", func(f *fixture) {
		stripes := f.raid("/data/a", "alice")
		var reads, readsOfFirstStripe atomic.Int64
		f.asSuperuser = func(c faulty.Call) error {
			if c.Op == "ReadReplica" {
				reads.Add(1)
			}
			if c.Op == "ReadReplica" && c.Block.ID == stripes[0][0].ID {
				readsOfFirstStripe.Add(1)
			}
			return nil
		}
		const ask = "/data/a?op=GETFILECHECKSUM&user.name=alice"
		whole := f.get(ask)
		if whole.Code != http.StatusOK || !bytes.Contains(whole.Body.Bytes(), []byte("MD5-of-192MD5-of-512CRC32C")) || reads.Load() != 0 {
			f.t.Fatalf("got %d %s, after %d reads", whole.Code, whole.Body, reads.Load())
		}
		f.Lose(stripes[1][0])
		if got := f.get(ask); got.Body.String() != whole.Body.String() || readsOfFirstStripe.Load() != 0 {
			f.t.Errorf("without the last block: got %s, after %d reads of the first", got.Body, readsOfFirstStripe.Load())
		}
		f.Must(f.Stop(world.Holders(stripes[0][4])...))
		if got := f.get(ask); got.Body.String() != whole.Body.String() {
			f.t.Errorf("with a node stopped too: got %s, want %s", got.Body, whole.Body)
		}
	})
}
