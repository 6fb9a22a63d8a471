package webhdfs

import (
	"context"
	"errors"
	"io"
	"net/url"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const sendBuffer = 256 << 10

func (x *exchange) open() error {
	want, err := x.span()
	if err != nil {
		return err
	}
	return x.reading(func(f *reader.File) error {
		if f.Info().Encryption != nil {
			return unsupported.errorf("%s is in an encryption zone, and a RaidNode has no keys; "+
				"read it with hdfsraid's Java or Go client, or get its ciphertext under /.reserved/raw", x.path)
		}
		offset, length, err := want.within(f.Info())
		if err != nil {
			return err
		}
		if want.noRedirect {
			return x.out.ok(map[string]string{"Location": x.location()})
		}
		return x.send(f, offset, length)
	})
}

// reading waits for its turn, and hands over the file as the user has opened it.
func (x *exchange) reading(use func(*reader.File) error) error {
	if err := x.awaitTurn(x.reads, "reads"); err != nil {
		return err
	}
	defer func() { <-x.reads }()
	f, err := x.openAsUser()
	if err != nil {
		return err
	}
	defer f.Close()
	x.user.Close() // A long read should not hold on to one of the NameNode's connections.
	return use(f)
}

// awaitTurn takes a slot, which the caller must give back.
func (x *exchange) awaitTurn(slots wait.Slots, what string) error {
	select {
	case slots <- struct{}{}:
		return nil
	case <-time.After(x.queue):
		return unavailable.errorf("this RaidNode is serving %d %s already; try another, or again", cap(slots), what)
	case <-x.ctx.Done():
		return x.ctx.Err()
	}
}

// openAsUser has the user open the file, which checks the permission by inode and fixes the list of
// blocks. Only then does the superuser take over, to read those blocks and their parity. It never
// opens a path, so no rename can put another file between the check and the read.
func (x *exchange) openAsUser() (*reader.File, error) {
	o := &opener{x.user}
	f, err := reader.Open(context.WithValue(x.ctx, openerKey{}, o), x.cluster.survey, x.path, reader.Options{Raw: true, Failures: x.opts.Failures})
	if err != nil {
		if info, statErr := x.user.Stat(x.ctx, x.path); statErr == nil && !info.Mode.IsRegular() {
			return nil, notFound.errorf("Path is not a file: %s", x.path)
		}
		return nil, err
	}
	err = x.confirm(f.Info())
	if err != nil {
		f.Close()
		return nil, err
	}
	o.user = nil
	return f, nil
}

func (x *exchange) confirm(opened store.File) error {
	if !survey.InSnapshot(x.path) {
		return nil
	}
	// Nothing in a snapshot can be named by inode, so its permission was checked by path.
	now, err := x.user.Stat(x.ctx, x.path)
	if err == nil && (now.Inode != opened.Inode || now.Mode != opened.Mode || now.Owner != opened.Owner ||
		now.Group != opened.Group || !now.Modified.Equal(opened.Modified)) {
		return changed.errorf("%s was replaced while it was being opened; ask again", x.path)
	}
	return err
}

// within checks the pins, and cuts the range to the file.
func (s span) within(f store.File) (offset, length int64, _ error) {
	if s.offset != nil {
		offset = *s.offset
	}
	if s.inode != nil && uint64(*s.inode) != f.Inode {
		return 0, 0, changed.errorf("%s has been replaced by another file; open it again", f.Path)
	}
	if s.block != nil || s.stamp != nil {
		i := slices.IndexFunc(f.Blocks, func(b store.Block) bool { return offset < b.Offset+b.Length })
		if i < 0 || s.block != nil && uint64(*s.block) != f.Blocks[i].ID || s.stamp != nil && uint64(*s.stamp) != f.Blocks[i].Stamp {
			return 0, 0, changed.errorf("the block at offset %d of %s has changed; open the file again", offset, f.Path)
		}
	}
	if offset > f.Length {
		return 0, 0, failed.errorf("Offset=%d is past the end of %s, which has %d bytes", offset, f.Path, f.Length)
	}
	length = f.Length - offset
	if s.length != nil {
		length = min(length, *s.length)
	}
	return offset, length, nil
}

// location is the request's own URL, without noredirect.
func (x *exchange) location() string {
	query := url.Values{}
	for name, value := range x.parameters {
		query.Set(name, value)
	}
	query.Del("noredirect")
	u := url.URL{Scheme: "http", Host: x.r.Host, Path: Prefix + x.path, RawQuery: query.Encode()}
	if x.r.TLS != nil {
		u.Scheme = "https"
	}
	return u.String()
}

// send reads before it answers, so that a range that fails at once gets an error and not an abort.
func (x *exchange) send(f *reader.File, offset, length int64) error {
	if _, err := f.Seek(offset, io.SeekStart); err != nil {
		return x.conceal(err, offset)
	}
	f.Expect(length)
	read := f.Read
	if length <= sendBuffer { // Then any failure comes before the answer begins.
		read = func(p []byte) (int, error) { return io.ReadFull(f, p) }
	}
	buffer := make([]byte, min(length, sendBuffer))
	var decoded int64
	told := false
	for end := offset + length; offset < end; {
		n, err := read(buffer[:min(end-offset, sendBuffer)])
		notes := f.Notes()
		if !told && (notes.Decoded > 0 || len(notes.Bad) > 0 || errors.Is(err, reader.ErrLost)) {
			told = true
			x.opts.Damaged(f.Info())
		}
		if err != nil {
			return x.conceal(err, offset+int64(n))
		}
		x.out.beginBytes(f.Info(), length)
		if _, err := x.out.Write(buffer[:n]); err != nil {
			return err
		}
		x.opts.Sent(int64(n), notes.Decoded-decoded)
		offset, decoded = offset+int64(n), notes.Decoded
	}
	x.out.beginBytes(f.Info(), length)
	return nil
}
