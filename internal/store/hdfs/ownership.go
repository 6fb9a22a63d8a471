package hdfs

import (
	"context"
	"io/fs"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

// Chown gives a file or directory to a user and a group. Only the superuser can.
func (e *editor) Chown(ctx context.Context, name, user, group string) error {
	err := clean(&name)
	if err == nil {
		err = e.namenode.do(ctx, "setOwner", &pb.OwnerRequest{Path: &name, User: &user, Group: &group})
	}
	return describe(err, "give %s to %s", name, user)
}

// SetAccess makes a mode the only rule for a file or directory: it also removes any ACL.
func (e *editor) SetAccess(ctx context.Context, name string, mode fs.FileMode) error {
	err := clean(&name)
	if err == nil {
		err = e.namenode.do(ctx, "removeAcl", &pb.PathRequest{Path: &name})
	}
	if err == nil || says(err, "Support for ACLs has been disabled") {
		err = e.namenode.do(ctx, "setPermission", &pb.PermissionRequest{Path: &name, Permission: &pb.Permission{Bits: new(uint32(mode.Perm()))}})
	}
	return describe(err, "set the mode of %s", name)
}

// Remove deletes a file or an empty directory, if it exists.
func (e *editor) Remove(ctx context.Context, name string) error {
	err := clean(&name)
	if err == nil {
		err = e.namenode.do(ctx, "delete", &pb.DeleteRequest{Path: &name, Recursive: new(false)})
	}
	return describe(err, "remove %s", name)
}
