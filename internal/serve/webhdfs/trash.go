package webhdfs

import (
	"errors"
	"io/fs"
	"path"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
)

const trashName = ".Trash"

// trashRoot is in the user's home, unless the path is in a directory that has a trash of its own.
// Then it is in the deepest such.
func (x *exchange) trashRoot() (any, error) {
	keepers, err := x.snapshottableWithTrash()
	if err != nil {
		return nil, err
	}
	var zone pb.ZoneReply
	if err := x.user.Call(x.ctx, "getEZForPath", &pb.PathRequest{Path: new(path.Dir(x.path))}, &zone); err != nil {
		return nil, err
	}
	deepest := zone.GetZone().GetPath()
	for _, dir := range keepers {
		if hdfspath.Within(x.path, dir) && len(dir) > len(deepest) {
			deepest = dir
		}
	}
	if deepest == "" {
		return object{"Path": path.Join(x.homes(), x.who.User, trashName)}, nil
	}
	return object{"Path": path.Join(deepest, trashName, x.who.User)}, nil
}

func (x *exchange) snapshottableWithTrash() ([]string, error) {
	var defaults pb.DefaultsReply
	if err := x.askCluster("getServerDefaults", &defaults); err != nil || !defaults.Defaults.GetTrashInSnapshottable() {
		return nil, err
	}
	all, err := x.snapshottableDirectories()
	return each(all, func(d *pb.Snapshottable) string { return path.Join("/", string(d.Parent), string(d.Status.GetName())) }), err
}

func (x *exchange) zones() (dirs []string, _ error) {
	for after := int64(0); ; {
		var reply pb.ZonesReply
		err := x.user.Call(x.ctx, "listEncryptionZones", &pb.ZonesRequest{After: &after}, &reply)
		for _, zone := range reply.Zones {
			dirs, after = append(dirs, zone.GetPath()), zone.GetId()
		}
		if err != nil || !reply.GetMore() || len(reply.Zones) == 0 {
			return dirs, err
		}
	}
}

// unlessHidden passes over what is not there, or is not for this user to see.
func unlessHidden(err error) error {
	if errors.Is(err, fs.ErrNotExist) || isDenial(err) {
		return nil
	}
	return err
}

func (x *exchange) trashRoots() (any, error) {
	everyone, err := x.flag("allusers")
	if err != nil {
		return nil, err
	}
	zones, err := x.zones()
	if unlessHidden(err) != nil {
		return nil, err
	}
	keepers, err := x.snapshottableWithTrash()
	if err != nil {
		return nil, err
	}
	var roots []object
	seen := map[string]bool{}
	// collect looks in each user's entry of a directory, or only in this user's.
	collect := func(dir, below string) error {
		add := func(user string) error {
			root := path.Join(dir, user, below)
			s, err := x.stat("getFileInfo", root)
			if err == nil && !seen[root] {
				seen[root], roots = true, append(roots, trashStatus(root, s))
			}
			return unlessHidden(err)
		}
		if !everyone {
			return add(x.who.User)
		}
		return unlessHidden(x.entries(dir, func(s *pb.FileStatus) error { return add(string(s.Name)) }))
	}
	if err := collect(x.homes(), trashName); err != nil {
		return nil, err
	}
	for _, dir := range append(zones, keepers...) {
		if err := collect(path.Join(dir, trashName), ""); err != nil {
			return nil, err
		}
	}
	return object{"Paths": roots}, nil
}

func trashStatus(root string, s *pb.FileStatus) object {
	return object{
		"path": root, "length": s.GetLength(), "isdir": s.GetType() == pb.FileType_DIRECTORY, "block_replication": s.GetReplication(),
		"blocksize": s.GetBlockSize(), "modification_time": s.GetModifiedMs(), "access_time": s.GetAccessedMs(),
		"permission": octal(s.Permission), "owner": s.GetOwner(), "group": s.GetGroup(),
	}
}
