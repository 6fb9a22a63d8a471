package parity

import (
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"

	"github.com/zeebo/xxh3"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// MarkerAttr is the extended attribute that holds a file's Marker. Only a superuser sees it.
const MarkerAttr = "trusted.hdfsraid"

const (
	markerVersion  = 3 // The newest. Each marker is written in the earliest that can hold it.
	maxReplication = 1<<15 - 1
)

// A State says how far a file has got.
type State string

// In the first three states a file is meant to have valid parity, and may rely on it.
const (
	Raiding  State = "raiding"  // Parity is published; the layout is not final.
	Raided   State = "raided"   // Thin, in the final layout.
	Trial    State = "trial"    // Has parity, and keeps its replicas.
	Restored State = "restored" // Got its replicas back, and may be raided again.
	Unraided State = "unraided" // Got its replicas back, and policies leave it alone.
)

// Terms are what a file is raided to. They travel with it, since it may leave its policy.
type Terms struct {
	CodeID string     `json:"code_id"`
	Code   codes.Spec `json:"code"`
	// Last is set if the last stripe is short and has a code of its own, with less parity.
	Last              codes.Spec `json:"last_code,omitzero"`
	Replication       int        `json:"replication"`
	ParityReplication int        `json:"parity_replication"`
	TolerateNode      bool       `json:"tolerate_node,omitempty"`
	AcceptWeaker      bool       `json:"accept_weaker,omitempty"`
	// Chosen means that an operator named the code, so no policy changes it.
	Chosen bool `json:"chosen,omitempty"`
}

// LastCode is the code of the last stripe, its own or not.
func (t Terms) LastCode() codes.Spec {
	if t.Last.Data > 0 {
		return t.Last
	}
	return t.Code
}

// Equal reports whether both ask for just the same.
func (t Terms) Equal(o Terms) bool {
	return t.CodeID == o.CodeID && t.Code.Equal(o.Code) && t.Last.Equal(o.Last) && t.Replication == o.Replication &&
		t.ParityReplication == o.ParityReplication && t.TolerateNode == o.TolerateNode && t.AcceptWeaker == o.AcceptWeaker && t.Chosen == o.Chosen
}

// A Marker ties a file to its parity. It is a pointer and a promise to restore replication;
// decoding needs only the manifests.
type Marker struct {
	Version    int    `json:"version"`
	Inode      uint64 `json:"inode"`
	State      State  `json:"state"`
	Original   int    `json:"original_replication"`
	Generation int    `json:"generation,omitempty"`
	Parity     string `json:"parity,omitempty"` // The path, for people and for doubts about the root.
	// SourceBlocks and ParityBlocks are Fingerprints from the time of encoding.
	SourceBlocks string `json:"source_blocks,omitempty"`
	ParityBlocks string `json:"parity_blocks,omitempty"`
	Terms        Terms  `json:"terms,omitzero"`
	// PinnedReplication is the most replicas that some NameNode may want of a Raiding file because of
	// snapshots. A standby goes on wanting them when those are deleted, so it never falls: it ends with
	// the state, after the replication has been restated. Only the NameNode can say what is pinned now.
	PinnedReplication int `json:"pinned_replication,omitempty"`
	// PinnedAt is the file's path in a snapshot that was found to keep its replicas.
	PinnedAt string `json:"pinned_at,omitempty"`
	// Thinned says of a Raiding file that its replication has been lowered, and that we have not
	// raised it since. Of a Raided file that goes without saying.
	Thinned bool `json:"thinned,omitempty"`
	// Bundle is the inode of the bundle that the file is in, or was last in. Generation, Parity and
	// ParityBlocks are then the bundle's, unless it has only the file's remainder.
	Bundle uint64 `json:"bundle,omitempty"`
	// Follows is the bundle that the file was last in, once it has parity of its own.
	Follows uint64 `json:"follows,omitempty"`
	// Remainder is set if the file's own parity ends with its last full stripe. It is the offset of
	// the blocks after that, which are in the bundle.
	Remainder int64 `json:"remainder,omitempty"`
}

// version is the earliest format that can say all that the marker does.
func (m *Marker) version() int {
	if m.Terms.Code.HasLargeUnits() {
		return 3
	}
	if m.Bundle != 0 || m.Follows != 0 || m.Terms.Last.Data != 0 {
		return 2
	}
	return 1
}

// Bundled reports whether the whole file is meant to rely on a bundle's parity. A nil marker does not say so.
func (m *Marker) Bundled() bool { return m.Shares() && m.Remainder == 0 }

// Split reports whether the file is meant to rely on its own parity, and its remainder on a bundle's.
func (m *Marker) Split() bool { return m.Shares() && m.Remainder > 0 }

// Shares reports whether the file is Bundled or Split.
func (m *Marker) Shares() bool { return m.Active() && m.Bundle != 0 }

// LastBundle is the bundle that the file is in, or was last in. It is zero for none, and for a nil marker.
func (m *Marker) LastBundle() uint64 {
	if m == nil {
		return 0
	}
	return cmp.Or(m.Bundle, m.Follows)
}

// LeftThin reports whether we left the file at its terms' replication. A nil marker does not say so.
func (m *Marker) LeftThin() bool {
	return m != nil && (m.State == Raided || m.State == Raiding && m.Thinned)
}

// Pending reports whether the file was left thin, for its replicas to go when some snapshots do.
func (m *Marker) Pending() bool {
	return m.LeftThin() && m.State == Raiding && m.PinnedReplication > 0
}

// Active reports whether the file is meant to have valid parity. A nil marker is not active.
func (m *Marker) Active() bool {
	return m != nil && (m.State == Raiding || m.State == Raided || m.State == Trial)
}

// Name is the parity file that the marker points to.
func (m *Marker) Name() Name {
	if m.Bundle != 0 && m.Remainder == 0 {
		return Name{m.Bundle, m.Generation}
	}
	return Name{m.Inode, m.Generation}
}

// Encode returns the attribute's value.
func (m Marker) Encode() ([]byte, error) {
	m.Version = m.version()
	return json.Marshal(m)
}

// ParseMarker reads the attribute of the given inode. It returns nil for no attribute, and for
// one that came along when another file was copied.
func ParseMarker(value []byte, inode uint64) (*Marker, error) {
	if value == nil {
		return nil, nil
	}
	m := new(Marker)
	err := json.Unmarshal(value, m)
	switch {
	case m.Version > markerVersion:
		return nil, fmt.Errorf("its %s attribute has format %d: %w", MarkerAttr, m.Version, ErrNewer)
	case err == nil && m.Version > 0 && m.Inode != 0 && m.Inode != inode:
		return nil, nil
	case err != nil || !m.valid():
		return nil, fmt.Errorf("its %s attribute is damaged; raise the file's replication with "+
			"hdfs dfs -setrep, then remove the attribute with hdfs dfs -setfattr -x", MarkerAttr)
	}
	return m, nil
}

// CopiedOriginal returns the original replication in another file's marker, or zero.
func CopiedOriginal(value []byte) int {
	var m Marker
	if json.Unmarshal(value, &m) != nil || !m.valid() {
		return 0
	}
	return m.Original
}

func (m *Marker) valid() bool {
	legal := func(replication int) bool { return replication >= 1 && replication <= maxReplication }
	if m.Version < m.version() || m.Version > markerVersion || m.Inode == 0 || !legal(m.Original) || m.Generation < 0 {
		return false
	}
	if last := m.Terms.Last; !last.Equal(codes.Spec{}) && !shortens(last, m.Terms.Code) {
		return false
	}
	if m.Remainder < 0 || m.Remainder > 0 && (m.Bundle == 0 || m.Terms.Last.Data != 0) {
		return false
	}
	if !m.Active() {
		return m.State == Restored || m.State == Unraided
	}
	return m.Generation > 0 && legal(m.Terms.Replication) && legal(m.Terms.ParityReplication)
}

// Fingerprint sums up which blocks a file has. It changes whenever the file's bytes may have.
func Fingerprint(blocks []store.Block) string {
	var list []byte
	for _, b := range blocks {
		list = binary.BigEndian.AppendUint64(list, b.ID)
		list = binary.BigEndian.AppendUint64(list, b.Stamp)
		list = binary.BigEndian.AppendUint64(list, uint64(b.Length))
	}
	sum := xxh3.Hash128(list).Bytes()
	return hex.EncodeToString(sum[:])
}
