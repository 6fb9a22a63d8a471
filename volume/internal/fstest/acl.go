package fstest

import (
	"math"
	"strconv"
	"strings"

	"github.com/hdfsraid/hdfsraid/volume/internal/acl"
)

// ACL gives the attribute's value for entries such as "u::6 u:11:4 g::0 m::4 o::0".
func ACL(entries string) string {
	tags := map[string]acl.Tag{"u": acl.Owner, "g": acl.OwningGroup, "m": acl.Mask, "o": acl.Other}
	var list acl.ACL
	for _, entry := range strings.Fields(entries) {
		fields := strings.Split(entry, ":")
		e := acl.Entry{Tag: tags[fields[0]], Perm: uint16(fields[2][0] - '0'), ID: math.MaxUint32}
		if id, err := strconv.ParseUint(fields[1], 10, 32); err == nil {
			e.Tag, e.ID = e.Tag<<1, uint32(id) // A named user or group follows the owning one.
		}
		list = append(list, e)
	}
	return list.Encode()
}
