package vault

import (
	"encoding/hex"
	"fmt"
	"path"
	"regexp"
	"strconv"
	"strings"
)

// A volume's files are in PATH/volume-v1/ID/LEASE/SUBDIRECTORY.
const (
	versionPrefix = "volume-v"
	version       = 2 // It adds only the excerpts, so the directory keeps its name.
	topName       = "volume-v1"
	draftPrefix   = "volume-draft-" // A volume that is being created.
	maxHost       = 64
)

// The subdirectories.
const (
	Tmp      = "tmp"
	Packs    = "packs"
	Purges   = "purges" // Reminders of deleted packs whose parity is still there.
	Fountain = "fountain"
	records  = "records"
)

var (
	subdirectories = []string{Tmp, Packs, Purges, Fountain, records}

	idPattern     = regexp.MustCompile(`^[0-9a-f]{32}$`)
	leasePattern  = regexp.MustCompile(`^(0|[1-9][0-9]{0,17})\.([0-9a-f]{32})\.([0-9a-f]{16})\.(held|free)\.([A-Za-z0-9._-]{0,64})$`)
	recordPattern = regexp.MustCompile(`^([0-9]{20})\.(commit|checkpoint)$`)
	draftPattern  = regexp.MustCompile(`^` + draftPrefix + `[0-9a-f]{16}$`)
	notInHost     = regexp.MustCompile(`[^A-Za-z0-9._-]`)
)

// A lease is the name of the directory that has everything else. No name is ever used twice, so
// one that exists now has existed ever since it was first seen.
type lease struct {
	Holder
	// nonce tells whose rename it was, even if two machines have copies of one cache.
	nonce string
}

func (l lease) String() string {
	state := "free"
	if l.Held {
		state = "held"
	}
	return fmt.Sprintf("%d.%s.%s.%s.%s", l.Term, l.Cache, l.nonce, state, l.Host)
}

func parseLease(name string) (lease, bool) {
	m := leasePattern.FindStringSubmatch(name)
	if m == nil {
		return lease{}, false
	}
	term, err := strconv.ParseUint(m[1], 10, 64)
	return lease{Holder{Cache: m[2], Host: m[5], Held: m[4] == "held", Term: term}, m[3]}, err == nil
}

// hostInName makes a host's name fit for a path. It is only for people.
func hostInName(host string) string {
	host = notInHost.ReplaceAllString(host, "_")
	return host[:min(len(host), maxHost)]
}

func parseID(name string) (id [16]byte, ok bool) {
	if !idPattern.MatchString(name) {
		return id, false
	}
	_, err := hex.Decode(id[:], []byte(name))
	return id, err == nil
}

func (r Record) name() string {
	if r.Checkpoint {
		return fmt.Sprintf("%020d.checkpoint", r.Seq)
	}
	return fmt.Sprintf("%020d.commit", r.Seq)
}

func parseRecord(name string) (Record, bool) {
	m := recordPattern.FindStringSubmatch(name)
	if m == nil {
		return Record{}, false
	}
	seq, err := strconv.ParseUint(m[1], 10, 64)
	return Record{Seq: seq, Checkpoint: m[2] == "checkpoint"}, err == nil
}

// FountainDir reports whether a file in the cluster is under the volume's "fountain" directory,
// whoever holds it.
func FountainDir(volumePath, filePath string) bool {
	rest, ok := strings.CutPrefix(path.Clean(filePath), path.Join(volumePath, topName)+"/")
	names := strings.Split(rest, "/")
	if !ok || len(names) < 4 || names[2] != Fountain {
		return false
	}
	_, isID := parseID(names[0])
	_, isLease := parseLease(names[1])
	return isID && isLease
}

// KeepsReplicas reports whether a file in the cluster is the volume's, and is not a striped pack.
func KeepsReplicas(volumePath, filePath string) bool {
	rest, ok := strings.CutPrefix(path.Clean(filePath), path.Join(volumePath, topName)+"/")
	names := strings.Split(rest, "/")
	return ok && (len(names) < 4 || names[2] != Packs)
}
