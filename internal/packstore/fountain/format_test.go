package fountain

import (
	"bytes"
	"flag"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

var update = flag.Bool("update", false, "rewrite the golden shard, which changes a stored format")

func encodeShard(l label, padded []byte) []byte {
	file, code, seed := make([]byte, l.length()), l.code(), l.first
	for codeword := range slices.Chunk(file, l.codewordSize()) {
		l.encode(code, codeword, padded, seed)
		seed++
	}
	return file
}

// golden has seeds that wrap around.
func golden() (label, []byte) {
	p, data := newPack(1, 1000)
	return label{content{p.ID, len(data), hashOf(data)}, batch{1<<64 - 100, 300}, final}, append(data, make([]byte, 24)...)
}

func TestGoldenShard(t *testing.T) {
	want, padded := golden()
	at := filepath.Join("testdata", want.name())
	if *update {
		if err := os.WriteFile(at, encodeShard(want, padded), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	file, err := os.ReadFile(at)
	if err != nil || !bytes.Equal(file, encodeShard(want, padded)) {
		t.Fatalf("the format has changed: %v", err)
	}
	l, err := parseName(want.name())
	if err != nil || l != want {
		t.Fatalf("got %+v, %v", l, err)
	}
	decoder := l.code().NewDecoder(l.symbolSize())
	for i, codeword := range slices.Collect(slices.Chunk(file, l.codewordSize())) {
		payload, err := l.payload(codeword, l.first+uint64(i))
		if err != nil {
			t.Fatal(err)
		}
		decoder.Add(l.first+uint64(i), payload)
	}
	if got, err := l.finish(decoder, allocate); err != nil || !bytes.Equal(got, padded) {
		t.Errorf("wrong bytes, or the error %v", err)
	}
}

func TestCodewordsOfOtherPacksAndVersionsAreRefused(t *testing.T) {
	l, padded := golden()
	for name, change := range map[string]func(*label){
		"id": func(l *label) { l.id[3]++ }, "hash": func(l *label) { l.hash[3]++ }, "seed": func(l *label) { l.first++ },
	} {
		other := l
		change(&other)
		if _, err := l.payload(encodeShard(other, padded)[:l.codewordSize()], l.first); err == nil {
			t.Errorf("one with another %s passed", name)
		}
	}
}

func FuzzShard(f *testing.F) {
	l, padded := golden()
	good := encodeShard(l, padded)[:l.codewordSize()]
	f.Add(l.name(), good)
	f.Add(tombstone(l.id), good[1:])
	f.Fuzz(func(t *testing.T, name string, codeword []byte) {
		if got, err := parseName(name); err == nil {
			got.code()
			if got.name() != name || got.length() <= 0 || got.length() > 5*MaxPack {
				t.Errorf("%q parsed as %+v", name, got)
			}
		}
		if _, err := l.payload(codeword, l.first); (err == nil) != bytes.Equal(codeword, good) {
			t.Errorf("%x: %v", codeword, err)
		}
	})
}
