package vault

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

const (
	writeTries   = 4
	blocksAtOnce = 10
	copyBuffer   = 256 << 10
)

// A Part is one block of a file, and the nodes that it goes to.
type Part struct {
	Size    int64
	Targets []store.Replica
}

// An Upload is a file to write.
type Upload struct {
	Dir, Name string // Dir is a subdirectory, such as Packs.
	From      io.ReaderAt
	// Plan cuts the bytes into blocks and places them on the nodes, of which some may be Down.
	// It is asked again, with more of them down, after a failure.
	Plan func(nodes []store.Node) ([]Part, error)
	// Replicas, if the plan has fewer, is what the NameNode is to make up when nodes come back.
	Replicas int

	unraided bool // No policy is to raid it.
}

// errSource marks a failure that no other node would mend.
var errSource = errors.New("reading what is to be written")

// blockSizeFor is the least that HDFS accepts.
func blockSizeFor(size int64) int64 { return (max(size, 1) + 1<<20 - 1) >> 20 << 20 }

// Write writes a file's blocks side by side into Tmp, synced, and then gives it its name. It never
// overwrites: it gives fs.ErrExist. After any other error the file is whole or absent.
func (v *Vault) Write(ctx context.Context, u Upload) error {
	return v.Change(ctx, u.Dir, func(dir string) error {
		shunned := map[store.NodeID]bool{}
		atOnce := blocksAtOnce
		var failure error
		for try := range writeTries {
			d := draft{Vault: v, Upload: u, tmp: path.Join(path.Dir(dir), Tmp), prefix: randomHex(8), atOnce: atOnce}
			if err := d.plan(ctx, shunned, try > 0); err != nil {
				return errors.Join(failure, err)
			}
			failure = d.publish(ctx, path.Join(dir, u.Name))
			if errors.Is(failure, store.ErrQuota) && min(atOnce, len(d.parts)) > 1 {
				atOnce = 1 // A quota charges for the whole of each block that is being written.
				continue
			}
			if failure == nil || final(ctx, failure) {
				break
			}
			v.log.Warn("a write to the cluster failed", "name", u.Name, "error", failure)
			maps.Copy(shunned, d.refused)
		}
		return failure
	})
}

// final reports whether another try would fail alike.
func final(ctx context.Context, err error) bool {
	causes := []error{errSource, fs.ErrExist, fs.ErrNotExist, fs.ErrPermission, store.ErrQuota, store.ErrSafeMode, store.ErrNoKey, store.ErrZone}
	return ctx.Err() != nil || slices.ContainsFunc(causes, func(cause error) bool { return errors.Is(err, cause) })
}

// A draft is one try at an upload.
type draft struct {
	*Vault
	Upload
	tmp, prefix string
	parts       []Part
	blockSize   int64
	replicas    int
	atOnce      int
	refused     map[store.NodeID]bool
}

func (d *draft) plan(ctx context.Context, shunned map[store.NodeID]bool, afresh bool) error {
	if afresh {
		if _, err := d.survey.Nodes(ctx, 0); err != nil {
			return err
		}
	}
	nodes, err := d.Nodes(ctx)
	if err != nil {
		return err
	}
	for i, n := range nodes {
		nodes[i].Down = n.Down || shunned[n.ID]
	}
	d.parts, err = d.Plan(nodes)
	if err != nil {
		return err
	} else if len(d.parts) == 0 {
		return fmt.Errorf("the plan for %s has no block", d.Name)
	}
	for _, p := range d.parts {
		d.blockSize = max(d.blockSize, blockSizeFor(p.Size))
	}
	d.replicas = min(d.Replicas, serving(nodes))
	return nil
}

func (d *draft) temporary(suffix any) string {
	return path.Join(d.tmp, fmt.Sprintf("%s.%v", d.prefix, suffix))
}

func (d *draft) publish(ctx context.Context, name string) error {
	d.writing.Store(d.prefix, true)
	defer d.writing.Delete(d.prefix)
	file, err := d.assemble(ctx)
	if err == nil {
		err = d.cluster.Rename(ctx, file.Path, name)
		if err == nil {
			return nil
		}
	}
	// Deleting comes first, so that a rename that is still on its way cannot land after the look.
	ctx, cancel := afterFailure(ctx)
	defer cancel()
	for i := range d.parts {
		_ = d.cluster.Delete(ctx, d.temporary(i)) // Tidy gets what is left.
	}
	if file.Inode != 0 {
		if there, unknown := d.cluster.Stat(ctx, name); unknown == nil && there.Inode == file.Inode {
			return nil // Only the reply was lost.
		}
	}
	return err
}

// assemble makes the whole file in tmp.
func (d *draft) assemble(ctx context.Context) (store.File, error) {
	write := d.writeParts
	if d.inZone.Load() {
		write = d.writeInTurn
	}
	names, size, err := write(ctx)
	if errors.Is(err, store.ErrZone) {
		d.inZone.Store(true)
		names, size, err = d.writeInTurn(ctx)
	}
	if err == nil && len(names) > 1 {
		err = d.cluster.Concat(ctx, names[0], names[1:])
	}
	if err != nil {
		return store.File{}, err
	}
	file, err := d.cluster.Stat(ctx, names[0])
	if err == nil && (file.Length != size || file.Open) {
		err = fmt.Errorf("%s has %d of its %d bytes", file.Path, file.Length, size)
	}
	if err == nil && file.Replication < d.replicas {
		err = d.cluster.SetReplication(ctx, file.Inode, d.replicas)
	}
	if err == nil && d.unraided {
		var marker []byte
		m := parity.Marker{Inode: file.Inode, State: parity.Unraided, Original: max(file.Replication, d.replicas)}
		marker, err = m.Encode()
		if err == nil {
			err = d.cluster.SetAttr(ctx, file.Inode, parity.MarkerAttr, marker)
		}
	}
	return file, err
}

func (d *draft) writeParts(ctx context.Context) (names []string, size int64, _ error) {
	var failed Part
	var first sync.Once
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(d.atOnce)
	for i, p := range d.parts {
		name, from := d.temporary(i), io.NewSectionReader(d.From, size, p.Size)
		names, size = append(names, name), size+p.Size
		group.Go(func() error {
			err := d.writeBlock(groupCtx, name, p.Targets, from)
			if err != nil {
				first.Do(func() { failed = p })
			}
			return err
		})
	}
	err := group.Wait()
	if err != nil && !final(ctx, err) {
		d.blame(ctx, failed.Targets)
	}
	return names, size, err
}

func (d *draft) writeBlock(ctx context.Context, name string, targets []store.Replica, from *io.SectionReader) error {
	return d.writeFile(ctx, store.NewFile{Path: name, BlockSize: d.blockSize, Targets: targets}, from)
}

func (d *draft) writeFile(ctx context.Context, f store.NewFile, from *io.SectionReader) error {
	w, err := d.cluster.Create(ctx, f)
	if err != nil {
		return err
	}
	defer w.Abort()
	buffer := make([]byte, min(from.Size(), copyBuffer))
	for left := from.Size(); left > 0; left -= int64(len(buffer)) {
		buffer = buffer[:min(left, int64(len(buffer)))]
		if _, err := io.ReadFull(from, buffer); err != nil {
			return fmt.Errorf("%w: %w", errSource, err)
		}
		if _, err := w.Write(buffer); err != nil {
			return err
		}
	}
	return w.Commit()
}

// blame finds the nodes of a broken pipeline that take no byte by themselves either. To shun them
// all would leave a small cluster with none.
func (d *draft) blame(ctx context.Context, targets []store.Replica) {
	errs := make([]error, len(targets))
	var probes sync.WaitGroup
	for i, target := range targets {
		probes.Go(func() {
			name := d.temporary(fmt.Sprint("probe", i))
			probe := store.NewFile{Path: name, BlockSize: d.blockSize, Targets: []store.Replica{target}, Encrypt: true}
			errs[i] = d.writeFile(ctx, probe, io.NewSectionReader(strings.NewReader("?"), 0, 1))
			_ = d.cluster.Delete(ctx, name) // Tidy gets what is left.
		})
	}
	probes.Wait()
	d.refused = map[store.NodeID]bool{}
	for i, err := range errs {
		if err != nil {
			d.refused[targets[i].Node] = true
		}
	}
}

// Tidy deletes the temporary files that no Write is using, and what failed creators left.
func (v *Vault) Tidy(ctx context.Context) error {
	return v.Change(ctx, Tmp, func(dir string) error {
		for f, err := range v.cluster.List(ctx, dir, "") {
			prefix, _, _ := strings.Cut(path.Base(f.Path), ".")
			if _, inUse := v.writing.Load(prefix); err == nil && !inUse {
				err = v.cluster.Delete(ctx, f.Path)
			}
			if err != nil {
				return err
			}
		}
		for f, err := range v.cluster.List(ctx, v.path, draftPrefix) {
			if err != nil || !draftPattern.MatchString(path.Base(f.Path)) {
				return err
			}
			if err := v.cluster.Delete(ctx, f.Path); err != nil {
				return err
			}
		}
		return nil
	})
}
