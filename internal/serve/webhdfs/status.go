package webhdfs

import (
	"cmp"
	"encoding/json"
	"io"
	"io/fs"
	"net/http"
	"path"
	"strconv"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

const pageSize = 1000

// A status is a file as Hadoop's JSON has it.
type status struct {
	AccessTime       int64  `json:"accessTime"`
	BlockSize        int64  `json:"blockSize"`
	ErasureCoded     bool   `json:"ecBit,omitempty"`
	Encrypted        bool   `json:"encBit,omitempty"`
	FileID           uint64 `json:"fileId"`
	Group            string `json:"group"`
	Length           int64  `json:"length"`
	ModificationTime int64  `json:"modificationTime"`
	Owner            string `json:"owner"`
	PathSuffix       string `json:"pathSuffix"`
	Permission       string `json:"permission"`
	Replication      int    `json:"replication"`
	StoragePolicy    int    `json:"storagePolicy"`
	Type             string `json:"type"`
}

func statusOf(f store.File, suffix string) status {
	bits := uint64(f.Mode.Perm())
	if f.Mode&fs.ModeSticky != 0 {
		bits |= 0o1000
	}
	s := status{
		AccessTime: max(f.Accessed.UnixMilli(), 0), BlockSize: f.BlockSize, ErasureCoded: f.Striped, Encrypted: f.Encryption != nil,
		FileID: f.Inode, Group: f.Group, Length: f.Length, ModificationTime: max(f.Modified.UnixMilli(), 0), Owner: f.Owner,
		PathSuffix: suffix, Permission: strconv.FormatUint(bits, 8), Replication: f.Replication, StoragePolicy: f.StoragePolicy, Type: "FILE",
	}
	switch {
	case f.Mode.IsDir():
		s.Type = "DIRECTORY"
	case !f.Mode.IsRegular():
		s.Type = "SYMLINK"
	}
	return s
}

func (x *exchange) fileStatus() error {
	f, err := x.user.Stat(x.ctx, x.path)
	if err != nil {
		return err
	}
	return x.out.ok(map[string]status{"FileStatus": statusOf(f, "")})
}

// entries visits those of a directory until visit returns false. A file lists as itself, unnamed.
func (x *exchange) entries(after string, visit func(status) bool) error {
	f, err := x.user.Stat(x.ctx, x.path)
	if err != nil {
		return err
	}
	if !f.Mode.IsDir() {
		visit(statusOf(f, ""))
		return nil
	}
	for entry, err := range x.user.List(x.ctx, x.path, after) {
		if err != nil || !visit(statusOf(entry, path.Base(entry.Path))) {
			return err
		}
	}
	return nil
}

// list holds back its answer until the first entry, so that a refusal has its own status.
func (x *exchange) list() error {
	const opening = `{"FileStatuses":{"FileStatus":[`
	var sendErr error
	send := func(text string) bool {
		if x.out.status == 0 {
			x.out.begin(http.StatusOK, "application/json")
			text = opening + text
		}
		_, sendErr = io.WriteString(x.out, text)
		return sendErr == nil
	}
	separator := "\n"
	err := x.entries("", func(s status) bool {
		text, _ := json.Marshal(s) // It has only numbers and strings.
		before := separator
		separator = ",\n"
		return send(before + string(text))
	})
	if err == nil && sendErr == nil {
		send("\n]}}\n")
	}
	return cmp.Or(err, sendErr)
}

func (x *exchange) page() error {
	entries, remaining := []status{}, 0
	err := x.entries(x.parameters["startafter"], func(s status) bool {
		if len(entries) == pageSize {
			remaining = 1
			return false
		}
		entries = append(entries, s)
		return true
	})
	if err != nil {
		return err
	}
	type object = map[string]any
	return x.out.ok(object{"DirectoryListing": object{
		"partialListing": object{"FileStatuses": object{"FileStatus": entries}}, "remainingEntries": remaining,
	}})
}

func (x *exchange) home() error {
	return x.out.ok(map[string]string{"Path": cmp.Or(x.cluster.Conf["dfs.user.home.dir.prefix"], "/user") + "/" + x.who.User})
}
