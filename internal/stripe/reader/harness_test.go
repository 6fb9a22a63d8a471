package reader_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

const (
	name  = "/data/f"
	chunk = parity.ChunkSize
	// bigBlock spans more than one of the engine's windows, and ends in mid-chunk.
	bigBlock = 5*chunk + 1024
)

// A rig reads a world through hooks.
type rig struct {
	*world.World
	t       *testing.T
	hooks   faulty.Hooks
	options reader.Options
}

func scenario(t *testing.T, title string, body func(r *rig)) {
	t.Run(title, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			body(&rig{World: world.New(t, 1), t: t})
		})
	})
}

// raid returns the file's stripes.
func (r *rig) raid(path, code string) [][]store.Block {
	r.t.Helper()
	node := raidnode.New(r.Cluster, r.Config("placement: {settle: 0s}"), raidnode.Options{})
	r.Must(node.Raid(r.t.Context(), []string{path}, code, func(raidnode.Outcome) {}))
	r.Must(r.Flush())
	if m := r.Marker(path); m == nil || m.State != parity.Raided {
		r.t.Fatalf("%s was not raided: %+v", path, m)
	}
	_, stripes := r.Stripes(path)
	return stripes
}

// big raids one stripe of big blocks with rs, and returns it.
func (r *rig) big() []store.Block {
	r.WriteWith(name, 10*bigBlock-777, local.PutOptions{BlockSize: bigBlock})
	return r.raid(name, "rs")[0]
}

// small raids two stripes and a half with rs.
func (r *rig) small() [][]store.Block {
	r.Write(name, 25)
	return r.raid(name, "rs")
}

func (r *rig) tryOpen(path string) (*reader.File, error) {
	return reader.Open(r.t.Context(), survey.New(faulty.Wrap(r.Cluster, r.hooks), "/raid", nil), path, r.options)
}

func (r *rig) open(path string) *reader.File {
	r.t.Helper()
	f, err := r.tryOpen(path)
	r.Must(err)
	r.t.Cleanup(func() { f.Close() })
	return f
}

// drain reads the rest of a file, and fails the test on a wrong byte.
func (r *rig) drain(f *reader.File, want []byte) (int, error) {
	r.t.Helper()
	var got bytes.Buffer
	n, err := f.WriteTo(&got)
	if n != int64(got.Len()) || !bytes.HasPrefix(want, got.Bytes()) || err == nil && got.Len() != len(want) {
		r.t.Fatalf("got wrong bytes: %d of %d, and error %v", got.Len(), len(want), err)
	}
	return got.Len(), err
}

func (r *rig) checkAll(f *reader.File, want []byte) reader.Notes {
	r.t.Helper()
	_, err := r.drain(f, want)
	r.Must(err)
	return f.Notes()
}

func (r *rig) checkRead(path string) reader.Notes {
	r.t.Helper()
	return r.checkAll(r.open(path), r.Files[path])
}

func (r *rig) checkRange(f *reader.File, offset, length int64) {
	r.t.Helper()
	p := make([]byte, length)
	if n, err := f.ReadAt(p, offset); err != nil || !bytes.Equal(p, r.Files[name][offset:][:length]) {
		r.t.Errorf("%d bytes at %d: got %d, and error %v", length, offset, n, err)
	}
}

func (r *rig) checkLostAt(offset int64) {
	r.t.Helper()
	n, err := r.drain(r.open(name), r.Files[name])
	if int64(n) != offset || !errors.Is(err, reader.ErrLost) || errors.Is(err, io.EOF) {
		r.t.Fatalf("got %d bytes and %v, want a loss at %d", n, err, offset)
	}
	for _, want := range []string{name, fmt.Sprint("offset ", offset), "backup"} {
		if !strings.Contains(err.Error(), want) {
			r.t.Errorf("%q does not say %q", err, want)
		}
	}
}

func (r *rig) checkBad(notes reader.Notes, b store.Block, isParity bool) {
	r.t.Helper()
	if len(notes.Bad) != 1 || notes.Bad[0].Block != b.String() || notes.Bad[0].Parity != isParity {
		r.t.Fatalf("found bad %v, want %v", notes.Bad, b)
	}
}

func holder(b store.Block) store.NodeID { return b.Replicas[0].Node }
