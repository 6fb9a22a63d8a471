package vault

import (
	"context"
	"io"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// writeInTurn writes the blocks into one file, one after another. In an encryption zone each file
// has its own key, and so HDFS joins none.
func (d *draft) writeInTurn(ctx context.Context) (names []string, size int64, _ error) {
	file := store.NewFile{Path: d.temporary(0), BlockSize: d.blockSize, Targets: d.parts[0].Targets, Encrypt: true}
	for i, p := range d.parts {
		if i > 0 {
			file.Later = append(file.Later, store.LaterBlock{Offset: size, Targets: p.Targets})
		}
		size += p.Size
	}
	from := io.NewSectionReader(d.From, 0, size)
	err := d.writeFile(ctx, file, from)
	if err != nil && !final(ctx, err) {
		// The failure may show only some way into the next block, so any that was begun is suspect.
		reached, _ := from.Seek(0, io.SeekCurrent) // It cannot fail.
		suspects := store.Block{Replicas: file.Targets}
		for _, b := range file.Later {
			for _, target := range b.Targets {
				if b.Offset < reached && !suspects.On(target.Node) {
					suspects.Replicas = append(suspects.Replicas[:len(suspects.Replicas):len(suspects.Replicas)], target)
				}
			}
		}
		d.blame(ctx, suspects.Replicas)
	}
	return []string{file.Path}, size, err
}
