package hdfs

import (
	"context"
	"errors"
	"io/fs"
	"iter"
	"path"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"google.golang.org/protobuf/proto"
)

// A namenode makes single calls to the active NameNode, and gives their errors the store's kinds.
type namenode struct {
	files      *rpc.Client
	keys       *rpc.Client // For NamenodeProtocol, which the Balancer speaks.
	beforeCall func(context.Context) error
}

func (nn *namenode) close() error { return errors.Join(nn.keys.Close(), nn.files.Close()) }

func (nn *namenode) call(ctx context.Context, method string, request, reply proto.Message) error {
	return nn.callOn(ctx, nn.files, method, request, reply)
}

func (nn *namenode) callBalancer(ctx context.Context, method string, request, reply proto.Message) error {
	return nn.callOn(ctx, nn.keys, method, request, reply)
}

func (nn *namenode) callOn(ctx context.Context, client *rpc.Client, method string, request, reply proto.Message) error {
	if nn.beforeCall != nil {
		if err := nn.beforeCall(ctx); err != nil {
			return err
		}
	}
	return translate(client.Call(ctx, method, request, reply))
}

// do is call for methods whose answer says nothing.
func (nn *namenode) do(ctx context.Context, method string, request proto.Message) error {
	return nn.call(ctx, method, request, new(pb.Empty))
}

// located makes a call that, unlike getBlockLocations, leaves the access time alone, and answers in
// safe mode when blocks are missing.
func (nn *namenode) located(ctx context.Context, name string, tokens bool) (*pb.FileStatus, error) {
	if !path.IsAbs(name) {
		return nil, errRelative
	}
	var reply pb.FileReply
	err := nn.call(ctx, "getLocatedFileInfo", &pb.LocatedFileRequest{Path: new(path.Clean(name)), NeedTokens: &tokens}, &reply)
	if tripsOverGutted(err, name) {
		return nn.status(ctx, path.Clean(name))
	}
	return reply.GetStatus(), err
}

// status returns a status without blocks, or nil.
func (nn *namenode) status(ctx context.Context, name string) (*pb.FileStatus, error) {
	var reply pb.FileReply
	err := nn.call(ctx, "getFileInfo", &pb.PathRequest{Path: &name}, &reply)
	return reply.GetStatus(), err
}

func (nn *namenode) entries(ctx context.Context, dir, after string, located bool) iter.Seq2[*pb.FileStatus, error] {
	return func(yield func(*pb.FileStatus, error) bool) {
		for after := after; ; {
			page, err := nn.page(ctx, dir, after, located)
			if err != nil {
				yield(nil, err)
				return
			}
			for _, status := range page.GetEntries() {
				if !yield(status, nil) {
					return
				}
				after = string(status.GetName())
			}
			if page.GetRemaining() == 0 || len(page.GetEntries()) == 0 {
				return
			}
		}
	}
}

func (nn *namenode) page(ctx context.Context, dir, after string, located bool) (*pb.Listing, error) {
	if !path.IsAbs(dir) {
		return nil, errRelative
	}
	var reply pb.ListingReply
	request := &pb.ListingRequest{Path: new(path.Clean(dir)), After: append([]byte{}, after...), NeedLocations: &located}
	err := nn.call(ctx, "getListing", request, &reply)
	switch entries := reply.GetListing().GetEntries(); {
	case located && tripsOverGutted(err, dir):
		return nn.pageByFile(ctx, dir, after)
	case err == nil && reply.Listing == nil, throughFile(err):
		return nil, fs.ErrNotExist
	case len(entries) == 1 && len(entries[0].GetName()) == 0: // A file lists as itself, unnamed.
		return nil, errors.New("not a directory")
	}
	return reply.GetListing(), err
}

// pageByFile asks for each file's blocks by itself, so that one which fails does not hide the others.
func (nn *namenode) pageByFile(ctx context.Context, dir, after string) (*pb.Listing, error) {
	page, err := nn.page(ctx, dir, after, false)
	if err != nil {
		return nil, err
	}
	for _, entry := range page.GetEntries() {
		status, err := nn.located(ctx, path.Join(dir, string(entry.GetName())), false)
		if err != nil {
			return nil, err
		} else if status == nil { // Only a whole snapshot can go.
			return nil, fs.ErrNotExist
		}
		entry.Locations = status.GetLocations()
	}
	return page, nil
}

// attrs returns all the attributes that the user may see, by name.
func (nn *namenode) attrs(ctx context.Context, at string) (map[string][]byte, error) {
	var reply pb.AttrsReply
	err := nn.call(ctx, "getXAttrs", &pb.AttrRequest{Path: &at}, &reply)
	all := map[string][]byte{}
	for _, a := range reply.GetAttrs() {
		all[strings.ToLower(a.GetNamespace().String())+"."+a.GetName()] = append([]byte{}, a.GetValue()...)
	}
	return all, err
}

func (nn *namenode) attr(ctx context.Context, at, name string) ([]byte, error) {
	attr, err := parseAttr(name)
	if err != nil {
		return nil, err
	}
	// Asking by name fails for a user who may not see it. Asking for all would just leave it out.
	var reply pb.AttrsReply
	err = nn.call(ctx, "getXAttrs", &pb.AttrRequest{Path: &at, Attr: attr}, &reply)
	if says(err, "At least one of the attributes provided was not found") {
		err = nil
	}
	if err != nil || len(reply.GetAttrs()) == 0 {
		return nil, err
	}
	return append([]byte{}, reply.GetAttrs()[0].GetValue()...), nil
}
