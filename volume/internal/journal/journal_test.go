package journal

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
)

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// scratch is in memory where that is possible, since these tests sync hundreds of times.
func scratch(t testing.TB) string {
	dir, err := os.MkdirTemp("/dev/shm", "journal")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { ok(t, os.RemoveAll(dir)) })
	return dir
}

// image is a layer's file after a script: "." syncs, "!" seals, and any other letter is a record.
func image(t testing.TB, layer uint64, script string) []byte {
	f, err := Create(scratch(t), layer, nil)
	ok(t, err)
	defer f.Abandon()
	for _, step := range []byte(script) {
		switch step {
		case '.':
			err = f.Sync()
		case '!':
			err = f.Seal()
		default:
			_, err = f.Append([]byte{step}, Sum([]byte{step, step}))
		}
		ok(t, err)
	}
	p, err := os.ReadFile(f.path)
	ok(t, err)
	return p
}

type images = map[uint64][]byte

// replayed recovers layers, and gives them as a script, with "?" for lost data. A failure must leave them as they were.
func replayed(t testing.TB, layers images, steady bool) (string, error) {
	dir := scratch(t)
	for layer, p := range layers {
		ok(t, os.WriteFile(pathOf(dir, layer), p, 0o600))
	}
	var scripts [2]string
	for i := range scripts {
		rows := map[*File]string{}
		files, err := Recover(dir, 1, Options{Steady: steady}, func(f *File, r []byte, data *Blob) error {
			rows[f] += string(r)
			if data != nil && data.Read(make([]byte, data.Size()), 0) != nil {
				rows[f] += "?"
			}
			return nil
		})
		if err != nil {
			for layer, want := range layers {
				if got, _ := os.ReadFile(pathOf(dir, layer)); !bytes.Equal(got, want) {
					t.Fatalf("layer %d was changed before %v", layer, err)
				}
			}
			return "", err
		}
		for _, f := range files {
			scripts[i] += rows[f]
			if f.Sealed() {
				scripts[i] += "!"
			}
			ok(t, f.Close())
		}
	}
	if scripts[0] != scripts[1] {
		t.Fatalf("recovered %q, and then %q", scripts[0], scripts[1])
	}
	return scripts[0], nil
}

func TestOneBadBitCostsOnlyTheDataThatItIsIn(t *testing.T) {
	whole, next := image(t, 2, "ab.c!"), image(t, 3, "d")
	for bit := range 8 * len(whole) {
		at, flipped := bit/8, slices.Clone(whole)
		flipped[at] ^= 1 << (bit % 8)
		want := "abc!d"
		if in := int64(at - headerSize); in >= 0 && in%Cost(1, 2) >= Cost(1, 2)-2 {
			record := in/Cost(1, 2) + 1
			want = want[:record] + "?" + want[record:]
		}
		got, err := replayed(t, images{2: flipped, 3: next}, true)
		if v := order.Uint32(flipped[len(magic):]); v > version && v <= maxVersion {
			want = "" // It passes for a later format, which is refused.
		}
		if got != want {
			t.Fatalf("with bit %d of byte %d flipped: got %q, %v; want %q", bit%8, at, got, err, want)
		}
	}
}

func TestAPowerCutTearsOnlyWhatWasNotSynced(t *testing.T) {
	whole := image(t, 2, "ab.cd")
	for at := headerSize; at < len(whole); at++ {
		for _, p := range [][]byte{whole[:at], slices.Concat(whole[:at], make([]byte, 99))} {
			if bytes.HasPrefix(p, whole[:at+1]) {
				continue // A zero replaced a zero.
			}
			got, err := replayed(t, images{2: p}, false)
			intact := (int64(at) - headerSize) / Cost(1, 2)
			if intact < 2 && err == nil && got != "ab?" || intact >= 2 && got != "abcd"[:intact] {
				t.Fatalf("with damage at %d: got %q, %v", at, got, err)
			}
		}
	}
}

func salvaged(t testing.TB, layers images) (script string, gaps int) {
	dir := scratch(t)
	for layer, p := range layers {
		ok(t, os.WriteFile(pathOf(dir, layer), p, 0o600))
	}
	files, gaps, _ := Salvage(dir, func(_ *File, rows []byte, _ *Blob) error {
		script += string(rows)
		return nil
	})
	for _, f := range files {
		f.Abandon()
	}
	return script, gaps
}

func TestALostRecordIsNotTakenForTheEnd(t *testing.T) {
	p := image(t, 2, "abcd")
	clear(p[headerSize+Cost(1, 2):][:Cost(1, 2)])
	_, err := replayed(t, images{2: p}, true)
	if b, broken := errors.AsType[*BreakError](err); !broken || b.Layer != 2 || b.At != headerSize+Cost(1, 2) {
		t.Errorf("with no reboot, recovery gave %v", err)
	}
	if got, gaps := salvaged(t, images{2: p}); got != "acd" || gaps != 1 {
		t.Errorf("salvaged %q, with %d gaps", got, gaps)
	}
	p = image(t, 2, "abcd")
	if got, err := replayed(t, images{2: p[:len(p)-1]}, true); got != "abc" {
		t.Errorf("after a kill in the midst of a write: got %q, %v", got, err)
	}
}

func TestGoldenExcerpt(t *testing.T) {
	golden, err := os.ReadFile("testdata/excerpt-v2")
	ok(t, err)
	dir, second := scratch(t), Range{Start + Cost(1, 2), Start + 3*Cost(1, 2)}
	ok(t, os.WriteFile(pathOf(dir, 2), image(t, 2, "a"), 0o600))
	ok(t, Restore(dir, 2, []Range{second}, true, func(r Range) ([]byte, error) { return Records(golden, 2, r.From, r.To) }))
	f, _, err := open(dir, 2, os.O_RDONLY)
	ok(t, err)
	defer f.Abandon()
	if again, err := f.Excerpt(second.From, second.To); err != nil || !bytes.Equal(again, golden) {
		t.Errorf("it is now written as %q, %v", again, err)
	}
	restored, err := os.ReadFile(f.path)
	ok(t, err)
	if got, err := replayed(t, images{2: restored}, false); got != "abc!" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestWhichLayersAreKept(t *testing.T) {
	torn := image(t, 2, "a.b!")
	torn = torn[:len(torn)-1]
	newer := image(t, 2, "a")
	newer[len(magic)]++
	for name, c := range map[string]struct {
		layers    images
		want, err string
	}{
		"flushed":          {layers: images{1: image(t, 1, "a!."), 2: image(t, 2, "b")}, want: "b"},
		"killed":           {layers: images{2: image(t, 2, "a!"), 3: image(t, 3, "b")}, want: "a!b"},
		"before the seal":  {layers: images{2: image(t, 2, "a"), 3: image(t, 3, "")}, want: "a"},
		"power cut":        {layers: images{2: torn, 3: image(t, 3, "c")}, want: "a"},
		"all of it lost":   {layers: images{2: image(t, 2, ""), 3: image(t, 3, "c")}},
		"torn, yet synced": {layers: images{2: torn, 3: image(t, 3, "c.")}, err: "damaged"},
		"a gap":            {layers: images{1: image(t, 1, "a!."), 3: image(t, 3, "c")}, err: "next is 2"},
		"misnamed":         {layers: images{2: image(t, 3, "c")}, err: "damaged"},
		"newer":            {layers: images{2: newer}, err: "newer release"},
	} {
		got, err := replayed(t, c.layers, false)
		if got != c.want || (err == nil) != (c.err == "") || err != nil && !strings.Contains(err.Error(), c.err) {
			t.Errorf("%s: got %q, %v; want %q, %q", name, got, err, c.want, c.err)
		}
	}
}

func TestAFailedSyncIsForGood(t *testing.T) {
	f, err := Create(scratch(t), 1, nil)
	ok(t, err)
	defer f.Abandon()
	_, err = f.Append([]byte("a"), Summed{})
	ok(t, err)
	r, pipe, err := os.Pipe()
	ok(t, err)
	defer r.Close()
	defer pipe.Close()
	file := f.file
	f.file = pipe
	failure := f.Sync()
	f.file = file
	if _, err := f.Append([]byte("b"), Summed{}); failure == nil || !errors.Is(err, failure) || !errors.Is(f.Sync(), failure) {
		t.Errorf("after %v, an append gave %v and a sync %v", failure, err, f.Sync())
	}
}

func TestReadsAroundTheEdgesOfBlocks(t *testing.T) {
	f, err := Create(scratch(t), 1, nil)
	ok(t, err)
	defer f.Abandon()
	if info, err := os.Stat(f.path); err != nil || info.Mode() != 0o600 {
		t.Errorf("the file is %v, %v", info, err)
	}
	data := make([]byte, 3*blockSize+5)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	blob, err := f.Append([]byte("a"), Sum(data))
	ok(t, err)
	edges := []int{0, 1, blockSize - 1, blockSize, blockSize + 1, 2 * blockSize, 3 * blockSize, len(data) - 1, len(data)}
	for i, from := range edges {
		for _, to := range edges[i:] {
			got := make([]byte, to-from)
			if err := blob.Read(got, int64(from)); err != nil || !bytes.Equal(got, data[from:to]) {
				t.Errorf("bytes %d to %d differ: %v", from, to, err)
			}
		}
	}
}

func FuzzRecover(f *testing.F) {
	f.Add(image(f, 2, "ab.c!"), image(f, 3, "d"))
	f.Fuzz(func(t *testing.T, first, second []byte) {
		for _, steady := range []bool{false, true} {
			_, _ = replayed(t, images{2: first, 3: second}, steady) // It checks that recovery is repeatable, or harmless.
		}
		salvaged(t, images{2: first, 3: second})
		if records, err := Records(first, 2, Start, int64(len(first))); err == nil && len(records) != len(first)-Start {
			t.Errorf("an excerpt of %d bytes gave %d", len(first), len(records))
		}
	})
}
