package hdfs

import (
	"errors"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// zoneProtocol is the one way of encrypting files that the NameNode offers.
const zoneProtocol = 2

// A zoneWriter encrypts a file in an encryption zone. HDFS joins no files there, so it also goes on
// from one block to the next.
type zoneWriter struct {
	*fileWriter
	encrypt func(p []byte, offset int64)
	later   []store.LaterBlock
	offset  int64 // In the file.
	buffer  []byte
}

func (w *zoneWriter) Write(p []byte) (done int, _ error) {
	w.buffer = append(w.buffer[:0], p...)
	w.encrypt(w.buffer, w.offset)
	for done < len(p) {
		if w.err == nil && len(w.later) > 0 && w.offset == w.later[0].Offset {
			w.err = w.nextBlock(w.later[0].Targets)
			w.later = w.later[1:]
		}
		piece := w.buffer[done:]
		if len(w.later) > 0 && w.later[0].Offset > w.offset {
			piece = piece[:min(int64(len(piece)), w.later[0].Offset-w.offset)]
		}
		n, err := w.fileWriter.Write(piece)
		done, w.offset = done+n, w.offset+int64(n)
		if err != nil {
			return done, err
		}
	}
	return done, nil
}

func (w *zoneWriter) Commit() error {
	if w.err == nil && len(w.later) > 0 {
		w.err = errors.New("it ends before its last block")
	}
	return w.fileWriter.Commit()
}

// nextBlock syncs and finishes the block, which may be short, and starts another.
func (w *zoneWriter) nextBlock(replicas []store.Replica) error {
	targets, err := w.editor.nodes.targets(w.ctx, replicas)
	if err == nil {
		err = w.stream.Commit()
	}
	if err != nil {
		return err
	}
	w.block.Length = w.written
	w.previous, w.written = wireBlock(w.block).Block, 0
	var located *pb.LocatedBlock
	err = poll(w.ctx, w.editor.site.Timeout, func() (done bool, err error) {
		located, err = w.allocate(slices.Clone(targets))
		return !says(err, "Not replicated yet"), err // No node has yet reported an earlier block.
	})
	if err != nil {
		return err
	}
	return w.openPipeline(located)
}
