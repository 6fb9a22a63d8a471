package auth

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jcmturner/gokrb5/v8/client"
	"github.com/jcmturner/gokrb5/v8/keytab"
	"github.com/jcmturner/gokrb5/v8/types"
)

// client returns one for a single use. The library's own renewal gives up after a failure, and
// never reads a file twice.
func (l *Login) client(keys *keytab.Keytab) *client.Client {
	krb5 := *l.krb5
	// The library shuffles each list of KDCs in place.
	krb5.Realms = slices.Clone(krb5.Realms)
	for i := range krb5.Realms {
		krb5.Realms[i].KDC = slices.Clone(krb5.Realms[i].KDC)
	}
	return client.NewWithKeytab(l.name.PrincipalNameString(), l.realm, cmp.Or(keys, keytab.New()), &krb5, client.DisablePAFXFAST(true))
}

func (l *Login) grantingTicket() (*client.Client, *ticket, error) {
	if l.FromKeytab() {
		return l.logInWithKeytab()
	}
	c, err := readTicketCache(l.cache)
	switch {
	case err != nil:
		return nil, nil, err
	case c.principal != l.Principal():
		return nil, nil, fmt.Errorf("the cache now belongs to %s; run kinit %s", c.principal, l.Principal())
	case c.granting == nil:
		return nil, nil, errors.New("the cache holds no ticket-granting ticket; run kinit")
	case time.Now().After(c.granting.end):
		return nil, nil, fmt.Errorf("the ticket expired at %s; run kinit, or set cluster.keytab", c.granting.end.Format(time.RFC3339))
	}
	return l.client(nil), c.granting, nil
}

// readKeytab, like all that reads a local file here, does not wrap the error: a caller would take
// fs.ErrNotExist for the NameNode's word about a file in HDFS.
func readKeytab(path string) (*keytab.Keytab, error) {
	raw, err := readFile(path)
	if err != nil {
		return nil, fmt.Errorf("read the keytab: %s; check cluster.keytab", err.Error())
	}
	keys := parseKeytab(raw)
	if keys == nil {
		return nil, fmt.Errorf("%s is not a keytab, or is empty; check it with klist -k", path)
	}
	return keys, nil
}

// parseKeytab drops the library's error, which quotes the keys.
func parseKeytab(raw []byte) (keys *keytab.Keytab) {
	defer func() {
		if recover() != nil {
			keys = nil
		}
	}()
	keys = keytab.New()
	if keys.Unmarshal(raw) != nil || len(keys.Entries) == 0 {
		return nil
	}
	return keys
}

func keytabPrincipals(path string) ([]string, error) {
	keys, err := readKeytab(path)
	if err != nil {
		return nil, err
	}
	var names []string
	for _, e := range keys.Entries {
		names = append(names, strings.Join(e.Principal.Components, "/")+"@"+e.Principal.Realm)
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

func cachePath(given, configured string) (string, error) {
	name := cmp.Or(given, os.Getenv("KRB5CCNAME"), configured, "/tmp/krb5cc_%{uid}")
	uid := strconv.Itoa(os.Getuid())
	name = strings.NewReplacer("%{uid}", uid, "%{euid}", uid, "%{TEMP}", os.TempDir()).Replace(strings.TrimPrefix(name, "FILE:"))
	if kind, _, ok := strings.Cut(name, ":"); ok && !strings.Contains(kind, "/") {
		return "", fmt.Errorf("the ticket cache %s is of type %s, and only FILE is supported; "+
			"set KRB5CCNAME=FILE:/tmp/krb5cc_%s and run kinit, or set cluster.keytab", name, kind, uid)
	}
	return name, nil
}

type ticketCache struct {
	principal string
	granting  *ticket
}

func readTicketCache(path string) (ticketCache, error) {
	raw, err := readFile(path)
	if err != nil {
		return ticketCache{}, fmt.Errorf("the cluster needs a Kerberos login: %s; run kinit, or set cluster.keytab", err.Error())
	}
	c, ok := parseTicketCache(raw)
	if !ok {
		return c, fmt.Errorf("%s is not a ticket cache of version 3 or 4; run kinit", path)
	}
	return c, nil
}

// parseTicketCache stands in for the library's parser, which allocates whatever a damaged file
// claims, and panics on one that kinit is still writing.
func parseTicketCache(raw []byte) (c ticketCache, ok bool) {
	r := writable{rest: raw}
	data := func() []byte { return r.take(r.number(4)) }
	principal := func() (name, realm string) {
		r.take(4) // Its type.
		count, realm := r.number(4), string(data())
		var parts []string
		for ; count > 0 && !r.broken; count-- {
			parts = append(parts, string(data()))
		}
		return strings.Join(parts, "/") + "@" + realm, realm
	}
	version := r.number(2)
	if version == 0x504 {
		r.take(r.number(2))
	} else if version != 0x503 {
		return c, false
	}
	var realm string
	c.principal, realm = principal()
	for len(r.rest) > 0 && !r.broken {
		owner, _ := principal()
		service, _ := principal()
		if version == 0x503 {
			r.take(2) // It has the cipher twice.
		}
		t := &ticket{key: types.EncryptionKey{KeyType: int32(r.number(2)), KeyValue: data()}}
		r.take(8) // When it was issued, and when it starts.
		t.end = time.Unix(int64(r.number(4)), 0)
		r.take(9)     // How long it can be renewed, and flags.
		for range 2 { // Addresses, and authorization data.
			for n := r.number(4); n > 0 && !r.broken; n-- {
				r.take(2)
				data()
			}
		}
		sealed := data()
		data()
		if owner == c.principal && service == "krbtgt/"+realm+"@"+realm && t.sealed.Unmarshal(sealed) == nil {
			c.granting = t
		}
	}
	return c, !r.broken
}
