package webhdfs

import (
	"slices"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

func TestTrashInZonesAndSnapshottableDirectories(t *testing.T) {
	scenario(t, "one inside the other", func(f *fixture) {
		zone := &pb.Zone{Id: new(int64(1)), Path: new("/zone")}
		f.canned = map[string]proto.Message{
			"getServerDefaults":   &pb.DefaultsReply{Defaults: &pb.Defaults{TrashInSnapshottable: new(true)}},
			"getEZForPath":        &pb.ZoneReply{Zone: zone},
			"listEncryptionZones": &pb.ZonesReply{Zones: []*pb.Zone{zone}},
			"getSnapshottableDirListing": &pb.SnapshottableReply{List: &pb.SnapshottableList{
				Directories: []*pb.Snapshottable{{Parent: []byte("/zone"), Status: &pb.FileStatus{Name: []byte("s")}}},
			}},
		}
		for path, want := range map[string]string{"/zone/s/f": "/zone/s/.Trash/ann", "/zone/same/f": "/zone/.Trash/ann"} {
			var got struct{ Path string }
			f.wantJSON(f.get(path+"?op=GETTRASHROOT&user.name=ann"), &got)
			if got.Path != want {
				f.t.Errorf("the trash of %s is %s, want %s", path, got.Path, want)
			}
		}
		all := []string{"/user/bob/.Trash", "/zone/.Trash/ann", "/zone/s/.Trash/ann", "/zone/s/.Trash/bob"}
		for _, dir := range append(all, "/user/ann") {
			f.Must(f.Mkdir(f.t.Context(), dir))
		}
		for everyone, want := range map[string][]string{"true": all, "false": all[1:3]} {
			type root struct{ Path string }
			var got struct{ Paths []root }
			f.wantJSON(f.get("/?op=GETTRASHROOTS&user.name=ann&allusers="+everyone), &got)
			if !slices.Equal(each(got.Paths, func(r root) string { return r.Path }), want) {
				f.t.Errorf("got %v, want %v", got.Paths, want)
			}
		}
	})
}
