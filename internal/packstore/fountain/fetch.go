package fountain

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// A source is some of the codewords of one replica of a shard.
type source struct {
	*shard
	node     store.NodeID
	from, to int
}

type codeword struct {
	seed    uint64
	payload []byte
}

// A fetched is what came of reading a source.
type fetched struct {
	source
	good   []codeword
	buffer *[]byte // It holds the good codewords. It is nil if no node answered.
	next   int     // The first codeword that was not read.
	bytes  int64
	// At most one of these stopped the read. Wrong bytes need not have.
	wrong, nodeErr, nameNodeErr error
	vanished                    bool
}

// fetchBuffers spare a long read the clearing and paging in of as much memory as it reads.
var fetchBuffers sync.Pool

func takeBuffer(size int) *[]byte {
	if buffer, ok := fetchBuffers.Get().(*[]byte); ok && len(*buffer) >= size {
		return buffer
	}
	return new(make([]byte, size+size/16)) // The next shard may be a little longer.
}

// release ends the use of the codewords.
func (f fetched) release() {
	if f.buffer != nil {
		fetchBuffers.Put(f.buffer)
	}
}

func (s *Store) fetch(ctx context.Context, src source) fetched {
	f := fetched{source: src, next: src.from}
	file, err := s.cluster.StatInode(ctx, src.file.Inode) // A listing has no permits to read.
	f.vanished = survey.Vanished(err) || err == nil && len(file.Blocks) == 0
	if f.vanished {
		return f
	} else if err != nil {
		f.nameNodeErr = err
		return f
	}
	decrypt, err := s.cipherOf(ctx, src.file)
	if err != nil {
		f.nameNodeErr = err // It says nothing about the shard.
		return f
	}
	err = s.stream(ctx, file.Blocks[0], decrypt, &f)
	// A key server that has another key under the same name gives a wrong one, and no error.
	if src.file.Encryption != nil && err == nil && len(f.good) == 0 && f.next > src.from {
		f.wrong, f.nameNodeErr = nil, fmt.Errorf("%w: with %s, no codeword of %s is sound", store.ErrNoKey, src.file.Encryption.KeyVersion, f.name())
		return f
	}
	// A replica that was moved stays listed for a while, beside the new one.
	countedOn := file.Blocks[0].On(src.node) && len(file.Blocks[0].Replicas) <= file.Replication
	if errors.Is(err, store.ErrChecksum) || errors.Is(err, store.ErrNoReplica) && countedOn {
		f.wrong = err
	} else {
		f.nodeErr = err
	}
	if f.wrong != nil {
		s.condemn(ctx, f, file.Blocks[0])
	}
	return f
}

// condemn tells the NameNode, which keeps a block's last replica however bad it is.
func (s *Store) condemn(ctx context.Context, f fetched, block store.Block) {
	if news := s.rot.add(f.id, replica{block.ID, f.node}); !news || block.Corrupt {
		return
	}
	s.log.Warn("a shard is damaged", "shard", f.name(), "node", f.node, "error", f.wrong)
	if s.DryRun {
		return
	}
	// The read may have enough without this shard, and end at any moment.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), stallLimit)
	defer cancel()
	if err := s.cluster.ReportCorrupt(ctx, block, f.node); err != nil {
		s.log.Warn("a bad shard could not be reported", "shard", f.name(), "error", err)
	}
}

func (s *Store) stream(ctx context.Context, block store.Block, decrypt cipher, f *fetched) error {
	size := f.codewordSize()
	r, err := s.cluster.ReadReplica(ctx, block, f.node, int64(f.from*size), int64((f.to-f.from)*size))
	if err != nil {
		return err
	}
	defer r.Close()
	f.buffer = takeBuffer((f.to - f.from) * size)
	buf := (*f.buffer)[:(f.to-f.from)*size]
	n, err := io.ReadFull(r, buf)
	f.bytes = int64(n)
	decrypt(buf[:n], int64(f.from*size))
	for buf = buf[:n]; len(buf) >= size; buf, f.next = buf[size:], f.next+1 {
		seed := f.first + uint64(f.next)
		if payload, bad := f.payload(buf[:size], seed); bad != nil {
			f.wrong = bad
		} else {
			f.good = append(f.good, codeword{seed, payload})
		}
	}
	return err
}

// A cipher encrypts or decrypts part of a shard in place.
type cipher = func(p []byte, offset int64)

func asIs([]byte, int64) {}

// cipherOf asks for the key of a shard in an encryption zone.
func (s *Store) cipherOf(ctx context.Context, shard store.File) (cipher, error) {
	if shard.Encryption == nil {
		return asIs, nil
	}
	return s.cluster.Unlock(ctx, *shard.Encryption)
}
