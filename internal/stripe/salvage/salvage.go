// Package salvage rebuilds raided files from DataNodes' directories alone, by the manifests that
// end their parity blocks. It trusts nothing that it reads, and never writes to those directories.
package salvage

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
)

// maxVariants bounds the search for a free name.
const maxVariants = 100

// Errors that end a run before it writes anything.
var (
	ErrOverlap     = errors.New("one of the source and the output lies within the other")
	ErrNoManifests = errors.New("found no usable manifest")
)

// Options describe a run.
type Options struct {
	From   []string
	To     string
	DryRun bool // Read and decode everything, and write nothing.
}

type run struct {
	disks  disks
	out    *output
	owners owners
}

// Run salvages every raided file that it finds. With an error, it may also report its work so far.
func Run(ctx context.Context, o Options) (*Report, error) {
	found, err := Scan(ctx, o)
	if err != nil {
		return nil, err
	}
	report, disks, inodes := found.report, found.disks, found.inodes
	switch {
	case len(disks) == 0:
		return report, fmt.Errorf("%w, nor any blk_ file; name the directories in dfs.datanode.data.dir, as a user who may read them", ErrNoManifests)
	case len(inodes) == 0:
		return report, fmt.Errorf("%w; either no file was raided, or the parity is on other disks: name those of all DataNodes at once", ErrNoManifests)
	}
	out, err := openOutput(found.to, o.DryRun)
	if err != nil {
		return nil, fmt.Errorf("open the output directory: %w", err)
	}
	defer out.close()
	out.sweep()
	r := &run{disks, out, reserve(inodes)}
	for _, n := range inodes {
		files := r.saveInode(ctx, n)
		if ctx.Err() != nil {
			return report, ctx.Err()
		}
		report.Files = append(report.Files, files...)
	}
	return report, nil
}

// saveInode never lets an older content stand in for the newest: what was written since would
// be dropped, and the run would look like a success.
func (r *run) saveInode(ctx context.Context, n *inode) []File {
	if r.out.blocked(n.name) {
		n.name = strayName(n.inode)
	}
	f := orFailed(r.save(ctx, n, n.versions))
	if newest := n.versions[0]; !newest.outdates(f.version) {
		return []File{f}
	}
	return []File{f, orFailed(r.save(ctx, n, n.versions[:1]))}
}

func orFailed(f File, err error) File {
	if err != nil {
		f.Result, f.Output, f.Error = Failed, "", err.Error()
	}
	return f
}

// save keeps the newest version that is whole, or else the one of which most survives.
func (r *run) save(ctx context.Context, n *inode, versions []*version) (File, error) {
	var best struct {
		version *version
		yield   *yield
		draft   *draft
	}
	defer func() { best.draft.discard() }()
	for _, v := range versions {
		// This spares a second run from writing again what the first one finished.
		if r.owners.allow(n.name, n) {
			if y := r.compare(ctx, v, n.name, v.source.Length); y != nil && len(y.lost) == 0 {
				f := describe(n, v, y)
				f.Result, f.Output = Present, n.name
				return f, nil
			}
		}
		d, err := r.out.newDraft()
		var y *yield
		if err == nil {
			y, err = r.disks.rebuild(ctx, v, d)
		}
		if err != nil {
			d.discard()
			return describe(n, v, &yield{lost: []Range{}}), err
		}
		if best.yield == nil || len(y.lost) == 0 || y.saved > best.yield.saved {
			best.version, best.yield, best.draft, d = v, y, d, best.draft
		}
		d.discard()
		if len(y.lost) == 0 {
			break
		}
	}
	return r.keep(ctx, n, best.version, best.yield, best.draft)
}

// keep publishes a draft under the first name that is free, unless an earlier one has its bytes.
func (r *run) keep(ctx context.Context, n *inode, v *version, y *yield, d *draft) (File, error) {
	f, suffix := describe(n, v, y), ""
	switch {
	case y.saved == 0:
		f.Result = Lost
		return f, nil
	case len(y.lost) > 0:
		f.Result, suffix = Partial, partialSuffix
	}
	for i := range maxVariants {
		f.Output = variant(n.name, n.inode, i, suffix)
		if !r.owners.allow(f.Output, n) {
			continue
		}
		switch _, err := r.out.lstat(f.Output); {
		case errors.Is(err, fs.ErrNotExist):
			r.owners[f.Output] = n
			return f, d.publish(f.Output, v.source)
		case err != nil:
			return f, err
		}
		if again := r.compare(ctx, v, f.Output, y.end); again != nil && again.saved == y.saved {
			r.owners[f.Output] = n
			if f.Result == Rebuilt {
				f.Result = Present
			}
			return f, nil
		}
	}
	return f, fmt.Errorf("%d names for it are taken; use an empty output directory", maxVariants)
}

// compare returns nil unless a file in the output has the size, and every byte that can be rebuilt.
func (r *run) compare(ctx context.Context, v *version, name string, size int64) *yield {
	if info, err := r.out.lstat(name); err != nil || !info.Mode().IsRegular() || info.Size() != size {
		return nil
	}
	file, err := r.out.root.Open(name)
	if err != nil {
		return nil
	}
	defer file.Close()
	y, err := r.disks.rebuild(ctx, v, comparer{file})
	if err != nil {
		return nil
	}
	return y
}

func describe(n *inode, v *version, y *yield) File {
	newest := n.versions[0]
	f := File{
		Path: newest.source.Path, Pool: n.pool, Inode: n.inode, Result: Rebuilt,
		Length: v.source.Length, Owner: v.source.Owner, Group: v.source.Group, Encryption: v.source.Encryption,
		Generation: v.parity.Generation, NewestGeneration: newest.parity.Generation, Superseded: v != newest,
		Decoded: y.decoded, LostRanges: y.lost, version: v,
	}
	if y.codeErr != nil {
		f.Error = y.codeErr.Error()
	}
	return f
}
