package vault

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"path"
	"regexp"
	"slices"
	"strconv"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	// excerptReplicas outlast any two nodes or one rack, as those of a new pack do.
	excerptReplicas = 3
	// MaxExcerpt is the most of a journal that one excerpt holds.
	MaxExcerpt = 32 << 20
	// excerptsMark is beside the volume's directory. A program that knows only version 1 would pass
	// over the excerpts, and so lose what fsync acknowledged. This makes it refuse the volume.
	excerptsMark = "volume-v2"
)

var excerptPattern = regexp.MustCompile(`^([0-9]{20})\.([1-9][0-9]{0,17})\.([1-9][0-9]{0,17})\.journal$`)

// An Excerpt is a range of one layer of the holder's journal. It lies among the records, until a
// commit includes the layer.
type Excerpt struct {
	Layer    uint64
	From, To int64
	Stored   int64
	Lost     bool // It has no replica on a node that answers.
}

func (e Excerpt) name() string { return fmt.Sprintf("%020d.%d.%d.journal", e.Layer, e.From, e.To) }

func parseExcerpt(name string) (Excerpt, bool) {
	m := excerptPattern.FindStringSubmatch(name)
	if m == nil {
		return Excerpt{}, false
	}
	layer, err := strconv.ParseUint(m[1], 10, 64)
	from, _ := strconv.ParseInt(m[2], 10, 64) // The pattern keeps these two in range.
	to, _ := strconv.ParseInt(m[3], 10, 64)
	return Excerpt{Layer: layer, From: from, To: to}, err == nil && from < to && to-from <= MaxExcerpt
}

// Excerpts lists them in order. Of two with the same start, the longer comes first.
func (v *Vault) Excerpts(ctx context.Context) ([]Excerpt, error) {
	nodes, err := v.survey.Nodes(ctx, nodesAge)
	if err != nil {
		return nil, err
	}
	var all []Excerpt
	err = v.In(ctx, records, func(dir string) error {
		all = nil
		for f, err := range v.cluster.List(ctx, dir, "") {
			if err != nil {
				return err
			}
			if e, ok := parseExcerpt(path.Base(f.Path)); ok {
				e.Stored, e.Lost = f.Length*int64(f.Replication), len(nodes.LostBlocks(f)) > 0
				all = append(all, e)
			}
		}
		return nil
	})
	slices.SortFunc(all, func(a, b Excerpt) int {
		return cmp.Or(cmp.Compare(a.Layer, b.Layer), cmp.Compare(a.From, b.From), cmp.Compare(b.To, a.To))
	})
	return all, err
}

// PublishExcerpt is as Publish is for a record.
func (v *Vault) PublishExcerpt(ctx context.Context, e Excerpt, content []byte) error {
	if !v.marked.Load() {
		err := v.Change(ctx, records, func(string) error { return v.cluster.Mkdir(ctx, path.Join(v.path, excerptsMark)) })
		if err != nil {
			return err
		}
		v.marked.Store(true)
	}
	return v.Write(ctx, Upload{
		Dir: records, Name: e.name(), From: bytes.NewReader(content), Replicas: excerptReplicas, unraided: true,
		Plan: func(nodes []store.Node) ([]Part, error) {
			policy, err := v.StoragePolicy(ctx)
			if err != nil {
				return nil, err
			}
			p := Part{Size: int64(len(content))}
			p.Targets, err = NewSpreader(nodes, policy, excerptReplicas).Pick(p.Size, "")
			return []Part{p}, err
		},
	})
}

// ReadExcerpt fails as OpenRecord and its reader do.
func (v *Vault) ReadExcerpt(ctx context.Context, e Excerpt) ([]byte, error) {
	from, err := v.openAmongRecords(ctx, e.name())
	if err != nil {
		return nil, err
	}
	defer from.Close()
	return io.ReadAll(io.LimitReader(from, 2*MaxExcerpt))
}

// DeleteExcerpt is no error for one that is not there.
func (v *Vault) DeleteExcerpt(ctx context.Context, e Excerpt) error {
	return v.Change(ctx, records, func(dir string) error { return v.cluster.Delete(ctx, path.Join(dir, e.name())) })
}
