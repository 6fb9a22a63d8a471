package estimate

import (
	"fmt"
	"math"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// The speeds that a time assumes, in bytes a second. docs/planning.md says where they come from.
const (
	workerRate = 250 << 20  // What one worker or map reads and encodes.
	hostRate   = 1000 << 20 // What all the workers of one RaidNode do.
	diskRate   = 500 << 20  // What a DataNode can spare, for reads and writes together.
	moveRate   = 100 << 20  // One move, and also Hadoop's default cap on all that enter or leave a node.
)

const (
	// The calls for a file or a bundle, for each parity block that is written, and for each further file of a bundle.
	callsPerUnit, callsPerParityBlock, callsPerMember = 20, 5, 30
	// heartbeats is how long a file waits in all for the NameNode to list and drop its replicas.
	heartbeats = 15 * time.Second
	// temporaryShare is the size of temporary parity, against that of the parity that stays.
	temporaryShare = 1.5
)

// Work is what a conversion does, and how long that takes.
type Work struct {
	BytesRead    int64 `json:"bytes_read"`
	BytesWritten int64 `json:"bytes_written"`
	BytesMoved   int64 `json:"bytes_moved"`
	Calls        int64 `json:"calls"`
	Seconds      int64 `json:"seconds"`
	// Limit names what the time depends on most: a key of the config, or a part of the cluster.
	Limit   string `json:"limited_by"`
	Assumes string `json:"assumes"`

	units, data, bundledBlocks int64
}

// A unit is a file or a bundle that is to be converted.
type unit struct {
	file   *store.File
	terms  parity.Terms
	after  int64
	files  int
	pinned bool // A snapshot or a guard holds it, so it gets temporary parity too.
}

func (w *Work) add(u unit, nodes int) {
	length, blocks, width := u.file.Length, len(u.file.Blocks), u.terms.Code.Data
	stripes := (blocks + width - 1) / width
	reads, writes := 1.0, 1.0
	if u.pinned {
		reads, writes = 2, 1+temporaryShare
	}
	w.units++
	w.data += length
	w.BytesRead += int64(reads * float64(length))
	w.BytesWritten += int64(writes * float64(u.after-length*int64(u.terms.Replication)))
	w.BytesMoved += int64(crowded(min(blocks, width), nodes) * float64(length))
	w.Calls += int64(callsPerUnit + callsPerMember*(u.files-1) + int(writes*float64(callsPerParityBlock*stripes*u.terms.Code.Parity)))
	if u.files > 1 {
		w.bundledBlocks += int64(blocks)
	}
}

// crowded is the share of a stripe's data blocks that must move because another has their node, if
// the survivors lie at random.
func crowded(blocks, nodes int) float64 {
	k, n := float64(blocks), float64(max(nodes, 1))
	return max(0, 1-n*(1-math.Pow(1-1/n, k))/k)
}

// time takes all kinds of work to overlap, so the slowest decides. The waits of the last file follow.
func (w *Work) time(cfg *config.Config, nodes int) {
	if w.units == 0 {
		return
	}
	w.Assumes = fmt.Sprintf("%d MiB/s for each worker, %d for each move and %d for each of %d DataNodes", workerRate>>20, moveRate>>20, diskRate>>20, nodes)
	var longest float64
	bound := func(limit string, amount, perSecond float64) {
		if perSecond > 0 && amount/perSecond > longest {
			w.Limit, longest = limit, amount/perSecond
		}
	}
	read, moved := float64(w.BytesRead), float64(w.BytesMoved)
	if y := cfg.YARN; cfg.Executor == config.ExecutorLocal {
		bound("the RaidNode's host", read, hostRate)
		bound("raid.workers", read, float64(cfg.Raid.Workers)*workerRate)
	} else {
		bound("yarn.tasks", read, float64(max(y.Jobs-1, 1)*y.Tasks)*workerRate) // One job's place is kept for repairs.
		bound("yarn.bandwidth", read, float64(y.Bandwidth))
	}
	bound("the DataNodes' disks", read+float64(w.BytesWritten)+2*moved, float64(nodes)*diskRate)
	bound("dfs.datanode.balance.bandwidthPerSec", 2*moved, float64(nodes)*moveRate)
	bound("placement.moves", moved, float64(cfg.Placement.Moves)*moveRate)
	bound("cluster.max_calls_per_second", float64(w.Calls), float64(cfg.Cluster.MaxCallsPerSecond))

	// Each file waits for two waves of moves to settle, and only so many may wait at once.
	wait := (2*cfg.Placement.Settle + heartbeats).Seconds()
	bound("raid.files", float64(w.units), float64(cfg.Raid.Files)/wait)
	bound("placement.max_exposed_bytes", float64(w.data), float64(cfg.Placement.MaxExposedBytes)/wait)
	bound("bundles.roll_blocks", float64(w.bundledBlocks), float64(cfg.Bundles.RollBlocks)/wait)
	if daily := cfg.Raid.MaxBytesPerDay; daily > 0 {
		bound("raid.max_bytes_per_day", float64((w.data-1)/daily), 1/(24*time.Hour).Seconds()) // Today's share needs no wait.
	}
	if wait > longest {
		w.Limit = "waits for HDFS"
	}
	w.Seconds = int64(math.Ceil(longest + wait))
}
