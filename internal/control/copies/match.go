package copies

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// An Original is the raided file that another is a copy of.
type Original struct {
	Path     string // When it was encoded.
	Replicas int    // Before it was thinned.
}

// Original finds the file from which a closed one has its bytes and its few replicas. It returns
// nil if there is none. An error means that it cannot tell yet.
func (x Index) Original(ctx context.Context, f store.File) (*Original, error) {
	if len(f.Blocks) == 0 || !x.HasLength(f.Length) {
		return nil, nil
	}
	nodes, err := x.Survey.Nodes(ctx, nodesAge)
	if err != nil {
		return nil, err
	}
	c := &comparison{Surveyor: x.Survey, nodes: nodes, file: f, crcs: map[int]uint32{}}
	first, err := c.crc(ctx, 0)
	if err != nil {
		return nil, err
	}
	var doubt error
	for s, err := range x.like(f.Length, first) {
		if err != nil {
			return nil, err
		}
		original, err := c.with(ctx, s)
		if original != nil {
			return original, nil
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			doubt = err
		}
	}
	return nil, doubt
}

// A comparison holds one file against the manifests of several.
type comparison struct {
	*survey.Surveyor
	nodes *survey.Nodes
	file  store.File
	crcs  map[int]uint32 // By block, as far as they were needed.
}

func (c *comparison) with(ctx context.Context, s source) (*Original, error) {
	thinnedTo, replicas, err := c.replication(ctx, s)
	if err != nil || c.file.Replication > thinnedTo {
		return nil, err // It did not get that number from this file.
	}
	var original parity.Source
	block, split := 0, false
	for m, err := range c.Parity.Manifests(ctx, s.parity, c.nodes) {
		if err != nil {
			return nil, err
		}
		// A split file's parity ends one stripe early. The length and all full stripes are proof enough.
		split = m.Stripe == m.Stripes-2 && len(m.Sources) == 0
		for _, member := range m.Data {
			file := m.SourceOf(member)
			if file.Inode != s.inode {
				continue
			}
			original = *file
			if same, err := c.sameBlock(ctx, block, member); !same {
				return nil, err
			}
			block++
		}
	}
	replicas = max(replicas, original.Replication)
	if block != len(c.file.Blocks) && !split || replicas <= c.file.Replication {
		return nil, nil
	}
	return &Original{original.Path, replicas}, nil
}

// replication is what a source was thinned to under its parity and, if its marker says, from what.
func (c *comparison) replication(ctx context.Context, s source) (to, from int, _ error) {
	var m *parity.Marker
	p, err := c.ProtectionOf(ctx, s.inode)
	if err == nil {
		m = p.Marker
	} else if !survey.Vanished(err) {
		return 0, 0, err
	}
	switch {
	case m == nil || m.Name() != s.parity:
		// The source is gone or has newer parity. Each built-in code keeps as many replicas of
		// its parity as of its data.
		file, err := c.Cluster.Stat(ctx, c.Root.Path(s.parity))
		return file.Replication, 0, err
	case m.State == parity.Trial:
		return 0, 0, nil // It was never thinned.
	case p.Raised():
		return p.File.Replication, m.Original, nil
	}
	return m.Terms.Replication, m.Original, nil
}

func (c *comparison) sameBlock(ctx context.Context, i int, member parity.Member) (bool, error) {
	if i >= len(c.file.Blocks) || c.file.Blocks[i].Length != member.Length {
		return false, nil
	}
	if i > 0 && c.nodes.Lost(c.file.Blocks[i]) {
		return true, nil // The other blocks need their replicas all the more.
	}
	crc, err := c.crc(ctx, i)
	return err == nil && crc == member.CRC, err
}

// crc gives a block's CRC32C. A DataNode knows that without reading the block, unless the block
// was written with another kind of checksum.
func (c *comparison) crc(ctx context.Context, i int) (uint32, error) {
	if crc, known := c.crcs[i]; known {
		return crc, nil
	}
	b, cause := c.file.Blocks[i], errors.New("no replica can be reached")
	for _, replica := range c.nodes.Reachable(b) {
		crc, err := c.Cluster.ReplicaCRC(ctx, b, replica.Node)
		if err != nil || crc.Type != store.CRC32C {
			crc.Sum, err = c.read(ctx, b, replica.Node)
		}
		if err == nil {
			c.crcs[i] = crc.Sum
			return crc.Sum, nil
		}
		cause = err
	}
	// The cause is not wrapped: a replica that is missing must not pass for a deleted file.
	return 0, fmt.Errorf("checksumming %v: %s", b, cause.Error())
}

func (c *comparison) read(ctx context.Context, b store.Block, node store.NodeID) (uint32, error) {
	r, err := c.Cluster.ReadReplica(ctx, b, node, 0, b.Length)
	if err != nil {
		return 0, err
	}
	defer r.Close()
	sum := crc32.New(crc32.MakeTable(crc32.Castagnoli))
	_, err = io.Copy(sum, r)
	return sum.Sum32(), err
}
