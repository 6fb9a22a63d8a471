package hdfs_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"reflect"
	"slices"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
)

// testCallsToTheNameNode pins what the steps of a conversion cost.
func testCallsToTheNameNode(t *testing.T, h harness) {
	var calls atomic.Int64
	c := h.dial(t, hdfs.Options{User: h.Superuser(), MintTokens: true, BeforeCall: func(context.Context) error {
		calls.Add(1)
		return nil
	}})
	ctx, seen := t.Context(), store.JustSeen(t.Context())
	check(t, h.Put("/calls/f", []byte("bytes"), 3))
	f, err := c.Stat(ctx, "/calls/f")
	check(t, err)
	b := f.Blocks[0]
	failure := func(_ any, err error) error { return err }
	const unreadable = "security.hdfs.unreadable.by.superuser"
	alsoAsk := func(name, want string, present bool) error {
		q := store.AttrQuestion{Inode: f.Inode, Name: unreadable}
		value, err := c.Attr(store.AlsoAsking(seen, &q), f.Inode, name)
		if err == nil && (string(value) != want || (value == nil) != (want == "") || !q.Answered || q.Present != present) {
			return fmt.Errorf("%s is %q, and the answer is %+v", name, value, q)
		}
		return err
	}
	// Of these, only the first two are files that exist.
	check(t, errors.Join(h.Put("/calls/dir/g", []byte("more bytes"), 2), h.Put("/calls/gone", nil, 3)))
	var inodes []uint64
	for _, path := range []string{f.Path, "/calls/dir/g", "/calls/gone", "/calls/dir"} {
		other, err := c.Stat(ctx, path)
		check(t, err)
		inodes = append(inodes, other.Inode)
	}
	check(t, h.Delete("/calls/gone"))
	together := store.InodesQuestion{Inodes: inodes}
	statTogether := func(inode uint64) error { return failure(c.StatInode(store.AlsoStatting(ctx, &together), inode)) }
	asAlone := func(inode uint64) error {
		got := together.Found[inode]
		want, err := c.StatInode(ctx, inode)
		for _, b := range slices.Concat(got.Blocks, want.Blocks) {
			slices.SortFunc(b.Replicas, func(x, y store.Replica) int { return cmp.Compare(x.Node, y.Node) })
		}
		if err == nil && (!reflect.DeepEqual(got, want) || len(together.Found) != 2) {
			return fmt.Errorf("found %+v, want two files, and %+v among them", together.Found, want)
		}
		return err
	}
	for _, step := range []struct {
		name string
		want int64
		run  func() error
	}{
		{"StatInode", 1, func() error { return failure(c.StatInode(ctx, f.Inode)) }},
		{"StatInode, also of others", 1, func() error { return statTogether(f.Inode) }},
		{"StatInode of those, each alone", 2, func() error { return errors.Join(asAlone(inodes[0]), asAlone(inodes[1])) }},
		{"StatInode of a deleted file, also of others", 2, func() error {
			if err := statTogether(inodes[2]); !errors.Is(err, fs.ErrNotExist) {
				return errors.Join(errors.New("want fs.ErrNotExist"), err)
			}
			return nil
		}},
		{"Attr", 2, func() error { return failure(c.Attr(ctx, f.Inode, "trusted.x")) }},
		{"Attr, just seen", 1, func() error { return failure(c.Attr(seen, f.Inode, "trusted.x")) }},
		{"SetAttr", 2, func() error { return c.SetAttr(ctx, f.Inode, "trusted.x", []byte("1")) }},
		{"SetAttr, just seen", 1, func() error { return c.SetAttr(seen, f.Inode, "trusted.x", []byte("1")) }},
		{"Attr, also asking after one that is absent", 1, func() error { return alsoAsk("trusted.x", "1", false) }},
		{"Attr, also asking after one with no value", 1, func() error {
			return errors.Join(h.SetXAttr(f.Path, unreadable, nil), alsoAsk("trusted.none", "", true))
		}},
		{"SetReplication, just seen", 1, func() error { return c.SetReplication(seen, f.Inode, 3) }},
		{"StoragePolicy, for many at once", 2, func() error {
			var askers errgroup.Group
			for range 20 {
				askers.Go(func() error { return failure(c.StoragePolicy(ctx, 0)) })
			}
			return askers.Wait()
		}},
		{"ReplicaCRC", 0, func() error { return failure(c.ReplicaCRC(ctx, b, b.Replicas[0].Node)) }},
	} {
		calls.Store(0)
		check(t, step.run())
		if got := calls.Load(); got != step.want {
			t.Errorf("%s made %d calls, want %d", step.name, got, step.want)
		}
	}

	// How often closing a file takes a second call depends on the machine.
	const files = 40
	calls.Store(0)
	for i := range files {
		w, err := c.Create(ctx, store.NewFile{Path: fmt.Sprint("/calls/", i), BlockSize: 1 << 20, Targets: []store.Replica{b.Replicas[0].Target()}})
		check(t, err)
		check(t, errors.Join(failure(w.Write([]byte("bytes"))), w.Commit()))
	}
	t.Logf("writing a file took %.2f calls", float64(calls.Load())/files)

	check(t, h.Delete("/calls"))
	for _, err := range []error{failure(c.Attr(seen, f.Inode, "trusted.x")), c.SetAttr(seen, f.Inode, "trusted.x", []byte("1")), c.SetReplication(seen, f.Inode, 1)} {
		if !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("a call on a file that was deleted just after it was seen: got %v, want fs.ErrNotExist", err)
		}
	}
}
