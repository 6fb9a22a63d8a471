package independent

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"slices"
	"testing"

	"github.com/zeebo/xxh3"
)

// The sample repeats each 32 bytes 256 times. Clay works byte by byte, so its parity does too, and
// can be computed on a stripe that is this much shorter.
const stretch = 256

// documentedOrder reads the order of a large unit's layers from the specification itself.
func documentedOrder(t *testing.T) []byte {
	page, err := os.ReadFile("../../../../docs/parity-format.md")
	if err != nil {
		t.Fatal(err)
	}
	rows := regexp.MustCompile(`(?m)^    ([0-9a-f]{2} ){15}[0-9a-f]{2}$`).FindAll(page, -1)
	order, err := hex.DecodeString(string(bytes.ReplaceAll(bytes.Join(rows, nil), []byte(" "), nil)))
	if err != nil || len(order) != 256 {
		t.Fatalf("the page lists %d layers: %v", len(order), err)
	}
	return order
}

// decodePayloads fills in the lost nodes of shortened payloads, in format 3.
func decodePayloads(t *testing.T, nodes [16][]byte, lost []int) {
	order := documentedOrder(t)
	for at := 0; at < len(nodes[0]); {
		unit, layerAt := 16<<20/stretch, func(place int) int { return int(order[place]) }
		if len(nodes[0])-at < unit {
			unit, layerAt = 2<<20/stretch, func(place int) int { return place }
		}
		var c [16][256][]byte
		for node := range c {
			for place := range 256 {
				c[node][layerAt(place)] = nodes[node][at+place*unit/256:][:unit/256]
			}
		}
		decodeClay(t, &c, lost)
		for _, node := range lost {
			for place := range 256 {
				copy(nodes[node][at+place*unit/256:], c[node][layerAt(place)])
			}
		}
		at += unit
	}
}

func TestTheDocumentedLargeUnitsDecode(t *testing.T) {
	manifest, err := os.ReadFile("../testdata/format3/clay.manifest")
	if err != nil {
		t.Fatal(err)
	}
	var s stripe
	footer := len(manifest) - 32
	if err := json.Unmarshal(manifest[binary.BigEndian.Uint64(manifest[footer:]):footer], &s); err != nil || s.Code.Unit != 16<<20 {
		t.Fatalf("got the code %+v, %v", s.Code, err)
	}
	var nodes [16][]byte
	members := slices.Concat(s.Data, make([]member, 2), s.Parity)
	for node, m := range members {
		nodes[node] = make([]byte, s.Parity[0].Length/stretch)
		if node < len(s.Data) {
			m.Length /= stretch
			copy(nodes[node], original(m))
		}
	}
	for _, lost := range [][]int{{12, 13, 14, 15}, {0, 1, 4, 9}} {
		for _, node := range lost {
			clear(nodes[node])
		}
		decodePayloads(t, nodes, lost)
		for _, node := range lost {
			hash := xxh3.New()
			for piece := range slices.Chunk(nodes[node][:members[node].Length/stretch], 32) {
				_, _ = hash.Write(bytes.Repeat(piece, stretch)) // A hash never fails.
			}
			if fmt.Sprintf("%x", hash.Sum128().Bytes()) != members[node].Hash {
				t.Errorf("without nodes %v: node %d is wrong", lost, node)
			}
		}
	}
}
