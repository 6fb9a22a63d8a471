package catalog

import (
	"encoding/hex"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const xorSpec = `{"family":"xor","data":2,"parity":1}`

var sampleLayout = Layout{
	{Code: xorSpec, Members: []Member{
		{Offer: store.Offer{ID: 1<<30 + 5, Stamp: 1001, Length: 1 << 27}, Holder: 16400, Nodes: []NodeKey{KeyOf("a")}},
		{Offer: store.Offer{ID: 1<<30 + 2, Stamp: 1002, Length: 1 << 27}, Holder: 16400},
		{Nodes: []NodeKey{1, 2}},
	}},
	{Code: xorSpec, Zero: codes.SetOf(1), Members: []Member{
		{Offer: store.Offer{ID: 1<<63 + 9, Stamp: 900, Length: 77}, Holder: 16390, Nodes: []NodeKey{KeyOf("b")}}, {}, {Nodes: []NodeKey{3}},
	}},
}

func TestTheStoredLayoutStaysTheSame(t *testing.T) {
	golden, err := os.ReadFile("testdata/layout-v1.hex")
	if err != nil {
		t.Fatal(err)
	}
	stored, _ := hex.DecodeString(strings.TrimSpace(string(golden)))
	if got, err := ParseLayout(stored); err != nil || !reflect.DeepEqual(got, sampleLayout) {
		t.Errorf("read %+v, %v", got, err)
	}
	if got := sampleLayout.Marshal(); !reflect.DeepEqual(got, stored) {
		t.Errorf("wrote %x", got)
	}
}

func FuzzParseLayout(f *testing.F) {
	f.Add(sampleLayout.Marshal())
	f.Fuzz(func(t *testing.T, stored []byte) {
		layout, err := ParseLayout(stored)
		if err != nil {
			return
		}
		if again, err := ParseLayout(layout.Marshal()); err != nil || !reflect.DeepEqual(again, layout) {
			t.Errorf("%+v came back as %+v, %v", layout, again, err)
		}
	})
}
