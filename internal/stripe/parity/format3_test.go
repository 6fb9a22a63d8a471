package parity_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"reflect"
	"slices"
	"testing"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// A stretchedCluster repeats each 32 bytes of a block's content 256 times.
type stretchedCluster struct{ fixedCluster }

func (stretchedCluster) ReadReplica(_ context.Context, b store.Block, _ store.NodeID, offset, length int64) (io.ReadCloser, error) {
	var pieces []io.Reader
	for sum := range slices.Chunk(content(b.ID, (offset+length)/256)[offset/256:], 32) {
		pieces = append(pieces, bytes.NewReader(bytes.Repeat(sum, 256)))
	}
	return io.NopCloser(io.MultiReader(pieces...)), nil
}

func largeClay() codes.Code { return codes.ForBlocks(goldenCode("clay"), 18<<20) }

// The payloads would take 72 MiB, so the sample is the manifest, which has their hashes.
func TestLargeUnitsGiveTheGoldenManifest(t *testing.T) {
	template, blocks := goldenSource("clay")
	template.Code, template.Stripes, template.Source.BlockSize, template.Source.Length = largeClay().Spec(), 1, 18<<20, 0
	for i := range blocks[:10] {
		blocks[i].Offset, blocks[i].Length = template.Source.Length, template.Source.BlockSize
		if i == 4 {
			blocks[i].Length /= 3
		}
		template.Source.Length += blocks[i].Length
	}
	cluster := stretchedCluster{make(fixedCluster, 4)}
	encoder := engine.Encoder{Cluster: cluster, Code: largeClay(), Template: template, LongestPayload: 18 << 20, Advance: func(int64) {}}
	if _, err := encoder.Encode(t.Context(), engine.Encoding{Data: blocks[:10], Paths: []string{"0", "1", "2", "3"}, Targets: make([][]store.Replica, 4)}); err != nil {
		t.Fatal(err)
	}
	today := lastTrailer(t, cluster.fixedCluster[0].Bytes())
	stored := goldenAt(t, "testdata/format3/clay.manifest", today)
	if !bytes.Equal(today, stored) || binary.BigEndian.Uint32(stored[len(stored)-20:]) != 3 {
		t.Error("the encoder no longer writes format 3")
	}
	m, err := parity.Parse(stored)
	if err != nil {
		t.Fatal(err)
	}
	template.Data, template.Parity = m.Data, m.Parity
	if !reflect.DeepEqual(*m, template) {
		t.Errorf("got %+v, want %+v", *m, template)
	}
}

func TestMarkerOfLargeUnits(t *testing.T) {
	want := parity.Marker{
		Version: 3, Inode: goldenInode, State: parity.Raided, Original: 3, Generation: 2,
		Terms: parity.Terms{CodeID: "clay", Code: largeClay().Spec(), Replication: 1, ParityReplication: 1},
	}
	today, err := want.Encode()
	if err != nil {
		t.Fatal(err)
	}
	stored := goldenAt(t, "testdata/format3/marker.json", today)
	if got, err := parity.ParseMarker(stored, goldenInode); err != nil || !reflect.DeepEqual(*got, want) || !bytes.Equal(today, stored) {
		t.Errorf("got %+v, %v from %s; want %+v", got, err, stored, want)
	}
	older := bytes.Replace(stored, []byte(`"version":3`), []byte(`"version":2`), 1)
	if _, err := parity.ParseMarker(older, goldenInode); err == nil || errors.Is(err, parity.ErrNewer) {
		t.Errorf("in format 2: got %v, want it damaged", err)
	}
}
