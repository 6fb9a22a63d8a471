package webhdfs

import (
	"cmp"
	"encoding/json"
	"io"
	"io/fs"
	"net/http"
	"strconv"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

// An object is part of an answer. Its names are Hadoop's.
type object = map[string]any

// each never returns nil, so that an empty list is [] in JSON.
func each[From, To any](list []From, convert func(From) To) []To {
	converted := make([]To, len(list))
	for i, item := range list {
		converted[i] = convert(item)
	}
	return converted
}

// eachOrNull is for the lists that Hadoop gives as null when they are empty.
func eachOrNull[From, To any](list []From, convert func(From) To) []To {
	if len(list) == 0 {
		return nil
	}
	return each(list, convert)
}

func octal(p *pb.Permission) string { return strconv.FormatUint(uint64(p.GetBits()&0o1777), 8) }

func statusOf(s *pb.FileStatus) object {
	o := object{
		"accessTime": s.GetAccessedMs(), "blockSize": s.GetBlockSize(), "childrenNum": s.GetChildren(), "fileId": int64(s.GetInode()),
		"group": s.GetGroup(), "length": s.GetLength(), "modificationTime": s.GetModifiedMs(), "owner": s.GetOwner(),
		"pathSuffix": string(s.GetName()), "permission": octal(s.GetPermission()), "replication": s.GetReplication(),
		"storagePolicy": s.GetStoragePolicy(), "type": s.GetType().String(),
	}
	for bit, name := range []string{"aclBit", "encBit", "ecBit", "snapshotEnabled"} {
		if s.GetFlags()&(1<<bit) != 0 {
			o[name] = true
		}
	}
	if s.GetType() == pb.FileType_SYMLINK {
		o["symlink"] = string(s.GetSymlink())
	}
	if o["ecBit"] != nil && s.ErasureCoding != nil {
		policy := codingOf(s.ErasureCoding)
		o["ecPolicy"], o["ecPolicyObj"] = policy["name"], policy
	}
	return o
}

// stat takes getFileInfo or getFileLinkInfo.
func (x *exchange) stat(method, path string) (*pb.FileStatus, error) {
	var reply pb.FileReply
	err := x.user.Call(x.ctx, method, &pb.PathRequest{Path: &path}, &reply)
	if err == nil && reply.Status == nil {
		err = fs.ErrNotExist
	}
	return reply.Status, err
}

func (x *exchange) fileStatus() (any, error) {
	s, err := x.stat("getFileInfo", x.path)
	return object{"FileStatus": statusOf(s)}, err
}

func (x *exchange) linkStatus() (any, error) {
	s, err := x.stat("getFileLinkInfo", x.path)
	return object{"FileStatus": statusOf(s)}, err
}

func (x *exchange) linkTarget() (any, error) {
	var reply pb.LinkReply
	err := x.ask("getLinkTarget", &reply)
	return object{"Path": reply.Target}, err
}

// listing returns a page of a directory. A file lists as itself, unnamed.
func (x *exchange) listing(dir string, after []byte) (*pb.Listing, error) {
	var reply pb.ListingReply
	err := x.user.Call(x.ctx, "getListing", &pb.ListingRequest{Path: &dir, After: append([]byte{}, after...), NeedLocations: new(false)}, &reply)
	if err == nil && reply.Listing == nil {
		err = fs.ErrNotExist
	}
	return reply.Listing, err
}

// entries visits all of a directory, until visit fails.
func (x *exchange) entries(dir string, visit func(*pb.FileStatus) error) error {
	for after := []byte(nil); ; {
		page, err := x.listing(dir, after)
		if err != nil {
			return err
		}
		for _, s := range page.Entries {
			if err := visit(s); err != nil {
				return err
			}
			after = s.Name
		}
		if page.GetRemaining() == 0 || len(page.Entries) == 0 {
			return nil
		}
	}
}

// list holds back its answer until the first entry, so that a refusal has its own status.
func (x *exchange) list() error {
	send := func(text string) error {
		if x.out.status == 0 {
			x.out.begin(http.StatusOK, "application/json")
			text = `{"FileStatuses":{"FileStatus":[` + text
		}
		_, err := io.WriteString(x.out, text)
		return err
	}
	separator := "\n"
	err := x.entries(x.path, func(s *pb.FileStatus) error {
		text, _ := json.Marshal(statusOf(s)) // It has only numbers and strings.
		before := separator
		separator = ",\n"
		return send(before + string(text))
	})
	if err != nil {
		return err
	}
	return send("\n]}}\n")
}

func (x *exchange) page() (any, error) {
	page, err := x.listing(x.path, []byte(x.parameters["startafter"]))
	return object{"DirectoryListing": object{
		"partialListing":   object{"FileStatuses": object{"FileStatus": each(page.GetEntries(), statusOf)}},
		"remainingEntries": page.GetRemaining(),
	}}, err
}

func (x *exchange) homes() string { return cmp.Or(x.cluster.Conf["dfs.user.home.dir.prefix"], "/user") }

func (x *exchange) home() (any, error) { return object{"Path": x.homes() + "/" + x.who.User}, nil }
