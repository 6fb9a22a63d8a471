package parity_test

import (
	"bytes"
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

func goldenMarker(state parity.State) parity.Marker {
	m := parity.Marker{Version: 1, Inode: goldenInode, State: state, Original: 3, Generation: 2}
	if m.Active() {
		manifest, blocks := goldenSource("qcfmsr")
		m.Parity = parity.Root("/raid").Path(m.Name())
		m.SourceBlocks, m.ParityBlocks = parity.Fingerprint(blocks), parity.Fingerprint(blocks[:1])
		m.Terms = parity.Terms{CodeID: "qcfmsr", Code: manifest.Code, Replication: 1, ParityReplication: 2}
	}
	if state == parity.Raiding {
		m.Terms.TolerateNode, m.Terms.Chosen, m.PinnedAt = true, true, "/a/.snapshot/s/b"
	}
	return m
}

func TestGoldenMarkers(t *testing.T) {
	for _, state := range []parity.State{parity.Raiding, parity.Raided, parity.Trial, parity.Restored, parity.Unraided} {
		want := goldenMarker(state)
		today, err := want.Encode()
		stored := golden(t, "marker-"+string(state)+".json", today)
		if err != nil || !bytes.Equal(today, stored) {
			t.Errorf("%s encodes to %s, %v; want %s", state, today, err, stored)
		}
		if got, err := parity.ParseMarker(stored, goldenInode); err != nil || !reflect.DeepEqual(got, &want) {
			t.Errorf("%s: got %+v, %v", state, got, err)
		}
		if got, err := parity.ParseMarker(stored, goldenInode-1); got != nil || err != nil {
			t.Errorf("%s, copied to another file: got %+v, %v", state, got, err)
		}
	}
}

// A bad marker must never pass for none: the file may be thin.
func TestBadMarkersAreErrors(t *testing.T) {
	good := string(golden(t, "marker-raided.json", nil))
	bad := []string{"null", "{}", `{"version":1}`, good + "x"}
	for i := range good {
		bad = append(bad, good[:i])
	}
	for _, edit := range [][2]string{
		{`"inode"`, `"inodf"`}, {`"raided"`, `"raidee"`}, {`"generation":2`, `"generation":0`}, {`"version":1`, `"version":0`},
		{`"original_replication":3`, `"original_replication":32768`}, {`"replication":1`, `"replication":0`},
	} {
		bad = append(bad, strings.Replace(good, edit[0], edit[1], 1))
	}
	for _, value := range bad {
		if _, err := parity.ParseMarker([]byte(value), goldenInode); err == nil || errors.Is(err, parity.ErrNewer) {
			t.Errorf("%s: got %v, want damage", value, err)
		}
	}
	if _, err := parity.ParseMarker([]byte(`{"inode":"other type","version":4}`), 7); !errors.Is(err, parity.ErrNewer) {
		t.Errorf("format 4: got %v, want ErrNewer", err)
	}
}

func FuzzParseMarker(f *testing.F) {
	f.Add(golden(f, "marker-raiding.json", nil))
	f.Add(golden(f, "marker-unraided.json", nil))
	f.Add(goldenAt(f, goldenAutoMarker, nil))
	f.Add(bytes.Replace(goldenAt(f, goldenBundledMarker, nil), []byte(`"inode":9007199254740994`), []byte(`"inode":9007199254740993`), 1))
	f.Fuzz(func(t *testing.T, value []byte) {
		m, err := parity.ParseMarker(value, goldenInode)
		if err != nil || m == nil {
			return
		}
		first, _ := m.Encode()
		again, err := parity.ParseMarker(first, goldenInode)
		if err != nil || again == nil || m.Original < 1 {
			t.Fatalf("%s: got %+v, %v", first, again, err)
		}
		if second, _ := again.Encode(); !bytes.Equal(first, second) {
			t.Fatalf("%s became %s", first, second)
		}
	})
}

func TestNames(t *testing.T) {
	const root = parity.Root("/raid")
	if n, ok := root.NameOf("/raid/parity/0002/16386.3"); !ok || n != (parity.Name{Inode: 16386, Generation: 3}) {
		t.Errorf("got %v, %v", n, ok)
	}
	for _, p := range []string{"0002/16386.0", "0002/16386.+3", "0002/016386.3", "0003/16386.3", "0002/16386.3/", "0002/16386.3.tmp", "1023/18446744073709551616.1"} {
		if n, ok := root.NameOf("/raid/parity/" + p); ok {
			t.Errorf("%s passed for %v", p, n)
		}
	}
	if !root.Holds("/raid") || !root.Holds("/raid/work") || root.Holds("/raiders") {
		t.Error("the root holds the wrong paths")
	}
}

func FuzzNameOf(f *testing.F) {
	f.Add("/raid/parity/0002/16386.3", uint64(1<<64-1), 1)
	f.Fuzz(func(t *testing.T, p string, inode uint64, generation int) {
		const root = parity.Root("/raid")
		if n, ok := root.NameOf(p); ok && root.Path(n) != p {
			t.Fatalf("%q passed for %v", p, n)
		}
		want := parity.Name{Inode: inode, Generation: generation}
		if n, ok := root.NameOf(root.Path(want)); ok != (generation > 0) || ok && n != want {
			t.Fatalf("%v came back as %v, %v", want, n, ok)
		}
	})
}
