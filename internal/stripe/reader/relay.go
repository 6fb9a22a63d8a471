package reader

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const rawPrefix = "/.reserved/raw"

// A Relay streams a range from the RaidNodes, which decode for a user who may not read parity.
// Its error wraps ErrLost if too much is lost, and ErrChanged or fs.ErrNotExist if the path does
// not lead to that inode and block.
type Relay func(ctx context.Context, r Range) (io.ReadCloser, error)

// A Range is a part of one block of a file, as it is stored.
type Range struct {
	Path           string
	Inode          uint64
	Offset, Length int64 // In the file.
	Block          *store.Block
}

// relay returns a stream from a RaidNode, if parity is closed to this user.
func (s *search) relay(b store.Block) source {
	f := s.file
	if f.relay == nil || !errors.Is(s.blind, fs.ErrPermission) || !s.untried(relayed{}) {
		return nil
	}
	stream, err := f.fetch(Range{Inode: f.info.Inode, Offset: s.opened.Offset + s.from, Length: s.to - s.from, Block: &b})
	if err != nil {
		s.relayed, s.causes = err, append(s.causes, err)
		return nil
	}
	return relayed{f, stream}
}

// standIn returns a stream from one that offers the block, if parity is closed to this user.
func (s *search) standIn(b store.Block) source {
	f := s.file
	for _, id := range b.StandIns {
		if !errors.Is(s.blind, fs.ErrPermission) || !s.untried(id) {
			continue
		}
		stream, err := f.survey.Cluster.ReadReplica(f.ctx, b, id, s.from, s.to-s.from)
		if err == nil {
			return relayed{f, stream}
		}
		s.causes = append(s.causes, err)
	}
	return nil
}

// fetch names the file so that a rename does no harm, and so that a zone gives ciphertext.
func (f *File) fetch(r Range) (io.ReadCloser, error) {
	inSnapshot := survey.InSnapshot(f.info.Path)
	ask := func(path string) (io.ReadCloser, error) {
		r.Path = path
		stream, err := f.relay(f.ctx, r)
		if errors.Is(err, fs.ErrNotExist) {
			err = fmt.Errorf("%w: %w", ErrChanged, err)
		}
		return stream, err
	}
	if f.info.Encryption == nil && !strings.HasPrefix(f.info.Path, rawPrefix+"/") {
		if inSnapshot {
			return ask(f.info.Path)
		}
		return ask(hdfspath.OfInode(r.Inode))
	}
	// HDFS has no raw path by inode, so a file that has moved must be looked for.
	if !strings.HasPrefix(f.info.Path, hdfspath.Inodes) {
		stream, err := ask(rawPrefix + strings.TrimPrefix(f.info.Path, rawPrefix))
		if inSnapshot || !errors.Is(err, ErrChanged) {
			return stream, err
		}
	}
	path, err := f.survey.Cluster.PathOf(f.ctx, r.Inode)
	if err != nil {
		return nil, err
	}
	return ask(rawPrefix + path)
}

type relayed struct {
	file   *File
	stream io.ReadCloser
}

func (r relayed) Read(p []byte) (int, error) {
	n, err := r.stream.Read(p)
	r.file.noteDecoded(n)
	return n, err
}

func (r relayed) hangUp() { r.stream.Close() }
