package webhdfs

import (
	"net/http"

	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

// The operations that are named outside the table.
const (
	opOpen   = "OPEN"
	opStatus = "GETFILESTATUS"
	opRenew  = "RENEWDELEGATIONTOKEN"
	opCancel = "CANCELDELEGATIONTOKEN"
	// These two are ours, and not Hadoop's.
	opDescribe = "GETRAIDSTATUS"
	opUsage    = "GETRAIDUSAGE"
)

var operations = map[string]func(*exchange) error{
	opOpen:                  (*exchange).open,
	"GETFILECHECKSUM":       (*exchange).checksum,
	"GETFILEBLOCKLOCATIONS": inJSON((*exchange).blockLocations),
	"GET_BLOCK_LOCATIONS":   inJSON((*exchange).locatedBlocks),

	opStatus:            inJSON((*exchange).fileStatus),
	"GETFILELINKSTATUS": inJSON((*exchange).linkStatus),
	"GETLINKTARGET":     inJSON((*exchange).linkTarget),
	"LISTSTATUS":        (*exchange).list,
	"LISTSTATUS_BATCH":  inJSON((*exchange).page),
	"GETHOMEDIRECTORY":  inJSON((*exchange).home),
	"GETTRASHROOT":      inJSON((*exchange).trashRoot),
	"GETTRASHROOTS":     inJSON((*exchange).trashRoots),

	"CHECKACCESS":  (*exchange).checkAccess,
	"GETACLSTATUS": inJSON((*exchange).acl),
	"GETXATTRS":    inJSON((*exchange).attrs),
	"LISTXATTRS":   inJSON((*exchange).attrNames),

	"GETCONTENTSUMMARY":   inJSON((*exchange).summary),
	"GETQUOTAUSAGE":       inJSON((*exchange).quota),
	"GETSTATUS":           inJSON((*exchange).capacity),
	"GETSERVERDEFAULTS":   inJSON((*exchange).defaults),
	"GETSTORAGEPOLICY":    inJSON((*exchange).storagePolicy),
	"GETALLSTORAGEPOLICY": inJSON((*exchange).storagePolicies),
	"GETECPOLICY":         inJSON((*exchange).codingPolicy),
	"GETECPOLICIES":       inJSON((*exchange).codingPolicies),
	"GETECCODECS":         inJSON((*exchange).codecs),

	"GETSNAPSHOTTABLEDIRECTORYLIST": inJSON((*exchange).snapshottable),
	"GETSNAPSHOTLIST":               inJSON((*exchange).snapshots),
	"GETSNAPSHOTDIFF":               inJSON((*exchange).changes),
	"GETSNAPSHOTDIFFLISTING":        inJSON((*exchange).changesPage),

	"GETDELEGATIONTOKEN": (*exchange).delegate,
	opRenew:              inJSON((*exchange).renew),
	opCancel:             (*exchange).cancel,

	opDescribe: (*exchange).describe,
	opUsage:    (*exchange).usage,
}

// methodOf returns the HTTP method that an operation takes.
func methodOf(op string) string {
	if op == opRenew || op == opCancel {
		return http.MethodPut
	}
	return http.MethodGet
}

// inJSON sends what answer returns, which is ignored if it comes with an error.
func inJSON(answer func(*exchange) (any, error)) func(*exchange) error {
	return func(x *exchange) error {
		body, err := answer(x)
		if err != nil {
			return err
		}
		return x.out.ok(body)
	}
}

// ask calls the NameNode about the request's path, as the user.
func (x *exchange) ask(method string, reply proto.Message) error {
	return x.user.Call(x.ctx, method, &pb.PathRequest{Path: &x.path}, reply)
}

// askCluster is ask for a method that takes nothing.
func (x *exchange) askCluster(method string, reply proto.Message) error {
	return x.user.Call(x.ctx, method, new(pb.Empty), reply)
}

// do makes a call whose success is all the answer.
func (x *exchange) do(method string, request proto.Message) error {
	err := x.user.Call(x.ctx, method, request, new(pb.Empty))
	if err == nil {
		x.out.begin(http.StatusOK, "application/octet-stream")
	}
	return err
}
