package webhdfs

import (
	"cmp"
	"path"
	"strconv"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

func (x *exchange) snapshottableDirectories() ([]*pb.Snapshottable, error) {
	var reply pb.SnapshottableReply
	err := x.askCluster("getSnapshottableDirListing", &reply)
	return reply.GetList().GetDirectories(), err
}

func (x *exchange) snapshottable() (any, error) {
	all, err := x.snapshottableDirectories()
	return object{"SnapshottableDirectoryList": each(all, func(d *pb.Snapshottable) object {
		return object{
			"snapshotNumber": d.GetSnapshots(), "snapshotQuota": d.GetQuota(), "parentFullPath": string(d.Parent), "dirStatus": statusOf(d.Status),
		}
	})}, err
}

func (x *exchange) snapshots() (any, error) {
	var reply pb.SnapshotsReply
	err := x.ask("getSnapshotListing", &reply)
	return object{"SnapshotList": each(reply.GetList().GetEntries(), func(s *pb.SnapshotsReply_Entry) object {
		state := "ACTIVE"
		if s.GetDeleted() {
			state = "DELETED"
		}
		return object{
			"snapshotID": s.GetId(), "deletionStatus": state, "dirStatus": statusOf(s.Status),
			"fullPath": path.Join("/", string(s.Directory), ".snapshot", string(s.Status.GetName())),
		}
	})}, err
}

// changesRequest does not use text: "null" is a name that a snapshot may have.
func (x *exchange) changesRequest() *pb.ChangesRequest {
	return &pb.ChangesRequest{Directory: &x.path, From: new(x.parameters["oldsnapshotname"]), To: new(x.parameters["snapshotname"])}
}

var changeTypes = map[string]string{"+": "CREATE", "-": "DELETE", "M": "MODIFY", "R": "RENAME"}

func (x *exchange) changes() (any, error) {
	var reply pb.ChangesReply
	err := x.user.Call(x.ctx, "getSnapshotDiffReport", x.changesRequest(), &reply)
	r := reply.GetReport()
	return object{"SnapshotDiffReport": object{
		"snapshotRoot": r.GetDirectory(), "fromSnapshot": r.GetFrom(), "toSnapshot": r.GetTo(),
		"diffList": each(r.GetEntries(), func(e *pb.ChangesReply_Entry) object {
			return withTarget(object{"type": changeTypes[e.GetLabel()], "sourcePath": string(e.Path)}, e.Target)
		}),
	}}, err
}

func withTarget(change object, target []byte) object {
	if len(target) > 0 {
		change["targetPath"] = string(target)
	}
	return change
}

func (x *exchange) changesPage() (any, error) {
	index, err := strconv.ParseInt(cmp.Or(x.text("snapshotdiffindex"), "-1"), 10, 32)
	if err != nil {
		return nil, invalid("snapshotdiffindex", "the lastIndex of the page before")
	}
	request := x.changesRequest()
	request.Cursor = &pb.ChangesCursor{Path: append([]byte{}, x.parameters["snapshotdiffstartpath"]...), Index: new(int32(index))}
	var reply pb.ChangesPageReply
	err = x.user.Call(x.ctx, "getSnapshotDiffReportListing", request, &reply)
	change := func(e *pb.ChangesPageReply_Entry) object {
		return withTarget(object{"dirId": e.GetDirectory(), "fileId": e.GetInode(), "sourcePath": string(e.Path), "isReference": e.GetReference()}, e.Target)
	}
	p := reply.GetPage()
	return object{"SnapshotDiffReportListing": object{
		"lastPath": string(p.GetCursor().GetPath()), "lastIndex": p.GetCursor().GetIndex(), "isFromEarlier": p.GetFromEarlier(),
		"modifyList": each(p.GetModified(), change), "createList": each(p.GetCreated(), change), "deleteList": each(p.GetDeleted(), change),
	}}, err
}
