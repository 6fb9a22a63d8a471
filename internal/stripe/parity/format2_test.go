package parity_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"reflect"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// goldenBundles has the lengths of each bundle's files: one bundle of like files in two stripes,
// one of left-overs in a short stripe, and one of what two large files have after ten blocks.
var goldenBundles = map[string][]int64{
	"alike":      {501, 520, 540, 560, 580, 600, 620, 640, 660, 680},
	"leftovers":  {1200, 1, 1000},
	"remainders": {6200, 5001},
}

func goldenBundle(name string) (parity.Manifest, []store.Block) {
	const blockSize = 500
	m := parity.Manifest{CodeID: "rs", Code: goldenCode("rs").Spec(), Generation: 1, Pool: "BP-1", Source: parity.Source{
		Path: parity.Root("/raid").Record(16386, goldenInode), Inode: goldenInode, BlockSize: blockSize, Replication: 3,
	}}
	var files [][]store.Block
	var n uint64
	for i, length := range goldenBundles[name] {
		s := parity.Source{
			Path: fmt.Sprint("/warehouse/café/part-", i), Inode: goldenInode + 1 + uint64(i), Owner: []string{"ada", "bob"}[i%2], Group: "etl",
			Mode: 0o600, ModifiedMS: 1700000000123, AccessedMS: 1700000000456, Length: length, BlockSize: blockSize, Replication: 3 - i%2,
		}
		if name == "leftovers" {
			s.Encryption = &parity.Encryption{Suite: 2, ProtocolVersion: 2, EncryptedKey: []byte{byte(i)}, IV: []byte{1, byte(i)}, KeyName: "k", KeyVersion: "k@0"}
		}
		var blocks []store.Block
		first := length / (10 * blockSize) * 10 * blockSize
		for at := first; at < length; at, n = at+blockSize, n+1 {
			blocks = append(blocks, store.Block{ID: firstBlock + n, Stamp: 1000 + n, Offset: at, Length: min(blockSize, length-at), Replicas: make([]store.Replica, 1)})
			s.BlockIDs = append(s.BlockIDs, firstBlock+n)
		}
		files, m.Sources, m.Source.Length = append(files, blocks), append(m.Sources, s), m.Source.Length+length-first
	}
	m.Stripes = (int(n) + m.Code.Data - 1) / m.Code.Data
	return m, parity.Interleave(files)
}

func TestGoldenBundles(t *testing.T) {
	for name := range goldenBundles {
		template, blocks := goldenBundle(name)
		today := encode(t, goldenCode("rs"), template, blocks)
		stored := goldenAt(t, "testdata/format2/"+name+".parity", today)
		if !bytes.Equal(today, stored) {
			t.Errorf("%s: the encoder no longer writes format 2", name)
		}
		checkOpensWhole(t, name, stored, template, blocks)
	}
}

func TestGoldenSplitMarker(t *testing.T) {
	m, blocks := goldenBundle("remainders")
	own := parity.Name{Inode: goldenInode + 1, Generation: 2}
	want := parity.Marker{
		Version: 2, Inode: own.Inode, State: parity.Raided, Original: 3, Generation: own.Generation, Parity: parity.Root("/raid").Path(own),
		SourceBlocks: parity.Fingerprint(blocks[:2]), ParityBlocks: parity.Fingerprint(blocks[2:]), Bundle: goldenInode, Remainder: blocks[0].Offset,
		Terms: parity.Terms{CodeID: "rs", Code: m.Code, Replication: 1, ParityReplication: 1},
	}
	today, err := want.Encode()
	stored := goldenAt(t, "testdata/format2/marker-split.json", today)
	if err != nil || !bytes.Equal(today, stored) {
		t.Errorf("it encodes to %s, %v; want %s", today, err, stored)
	}
	got, err := parity.ParseMarker(stored, want.Inode)
	if err != nil || !reflect.DeepEqual(got, &want) || got.Name() != own || !got.Split() || got.Bundled() {
		t.Errorf("got %+v, %v", got, err)
	}
}

const goldenBundledMarker = "testdata/format2/marker-bundled.json"

func TestGoldenBundledMarker(t *testing.T) {
	m, blocks := goldenBundle("leftovers")
	want := parity.Marker{
		Version: 2, Inode: goldenInode + 1, State: parity.Raided, Original: 3, Generation: 1, Bundle: goldenInode,
		SourceBlocks: parity.Fingerprint(blocks[:2]), ParityBlocks: parity.Fingerprint(blocks[2:]),
		Terms: parity.Terms{CodeID: "rs", Code: m.Code, Replication: 1, ParityReplication: 1},
	}
	want.Parity = parity.Root("/raid").Path(parity.Name{Inode: goldenInode, Generation: 1})
	today, err := want.Encode()
	stored := goldenAt(t, goldenBundledMarker, today)
	if err != nil || !bytes.Equal(today, stored) {
		t.Errorf("it encodes to %s, %v; want %s", today, err, stored)
	}
	got, err := parity.ParseMarker(stored, want.Inode)
	if err != nil || !reflect.DeepEqual(got, &want) || parity.Root("/raid").Path(got.Name()) != want.Parity {
		t.Errorf("got %+v, %v", got, err)
	}
	if got, err := parity.ParseMarker(stored, goldenInode); got != nil || err != nil || parity.CopiedOriginal(stored) != 3 {
		t.Errorf("copied to another file: got %+v, %v", got, err)
	}
}

func bundleSample(t testing.TB) (table, header []byte) {
	trailer := lastTrailer(t, goldenAt(t, "testdata/format2/leftovers.parity", nil))
	footer := len(trailer) - parity.FooterSize
	n := binary.BigEndian.Uint64(trailer[footer:])
	return trailer[:n], trailer[n:footer]
}

func TestNonsenseAboutBundledFilesIsRefused(t *testing.T) {
	table, header := bundleSample(t)
	if _, err := parity.Parse(seal(table, header, 2)); err != nil {
		t.Fatal(err)
	}
	wantDamaged(t, seal(table, header, 1), "a bundle in format", 1)
	const second, itsBlock = `"inode":9007199254740995`, `"block_ids":[9223372036854775812]`
	for _, edit := range [][2]string{
		{second, `"inode":0`}, {second, `"inode":9007199254740994`}, {second, `"inode":9007199254740993`},
		{itsBlock, `"block_ids":[]`}, {itsBlock, `"block_ids":[7]`}, {itsBlock, `"block_ids":[9223372036854775812,9223372036854775813]`},
		{`"replication":2`, `"replication":0`}, {`"length":1200`, `"length":1199`},
	} {
		if !bytes.Contains(header, []byte(edit[0])) {
			t.Fatalf("the sample lacks %s", edit[0])
		}
		wantDamaged(t, seal(table, bytes.ReplaceAll(header, []byte(edit[0]), []byte(edit[1])), 2), "edit", edit)
	}
}
