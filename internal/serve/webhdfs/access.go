package webhdfs

import (
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"slices"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
)

// actions spells each value of three permission bits.
var actions = []string{"---", "--x", "-w-", "-wx", "r--", "r-x", "rw-", "rwx"}

func (x *exchange) checkAccess() error {
	bits := slices.Index(actions, x.text("fsaction"))
	if bits < 0 {
		return invalid("fsaction", "three letters, such as r-x")
	}
	return x.do("checkAccess", &pb.AccessRequest{Path: &x.path, Bits: new(uint32(bits))})
}

func (x *exchange) acl() (any, error) {
	var reply pb.AclReply
	err := x.ask("getAclStatus", &reply)
	acl := reply.GetAcl()
	entries := each(acl.GetEntries(), func(e *pb.AclEntry) string {
		text := strings.ToLower(e.GetType().String()) + ":" + e.GetName() + ":" + actions[e.GetBits()&7]
		if e.GetIsDefault() {
			return "default:" + text
		}
		return text
	})
	return object{"AclStatus": object{
		"owner": acl.GetOwner(), "group": acl.GetGroup(), "stickyBit": acl.GetSticky(), "permission": octal(acl.GetPermission()), "entries": entries,
	}}, err
}

func attrName(a *pb.Attr) string {
	return strings.ToLower(a.GetNamespace().String()) + "." + a.GetName()
}

func (x *exchange) attrs() (any, error) {
	var encode func([]byte) string
	switch strings.ToLower(x.text("encoding")) {
	case "text", "":
		encode = func(value []byte) string { return `"` + string(value) + `"` }
	case "hex":
		encode = func(value []byte) string { return "0x" + hex.EncodeToString(value) }
	case "base64":
		encode = func(value []byte) string { return "0s" + base64.StdEncoding.EncodeToString(value) }
	default:
		return nil, invalid("encoding", "text, hex or base64")
	}
	request := &pb.AttrsRequest{Path: &x.path}
	for _, name := range x.wantedAttrs {
		attr, err := hdfs.ParseAttr(name)
		if err != nil {
			return nil, invalid(attrParameter, "a name with its namespace, such as user.x")
		}
		request.Attrs = append(request.Attrs, attr)
	}
	var reply pb.AttrsReply
	err := x.user.Call(x.ctx, "getXAttrs", request, &reply)
	return object{"XAttrs": each(reply.Attrs, func(a *pb.Attr) object {
		if a.Value == nil {
			return object{"name": attrName(a), "value": nil}
		}
		return object{"name": attrName(a), "value": encode(a.Value)}
	})}, err
}

func (x *exchange) attrNames() (any, error) {
	var reply pb.AttrsReply
	if err := x.ask("listXAttrs", &reply); err != nil {
		return nil, err
	}
	names, err := json.Marshal(each(reply.Attrs, attrName)) // Hadoop's clients expect JSON within a string.
	return object{"XAttrNames": string(names)}, err
}
