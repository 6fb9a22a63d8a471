package auth

import (
	"cmp"
	"errors"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/jcmturner/gokrb5/v8/client"
	"github.com/jcmturner/gokrb5/v8/keytab"
	"github.com/jcmturner/gokrb5/v8/messages"
)

// wantedVersion finds the KDC's number for a key in the library's error, the only place that has it.
var wantedVersion = regexp.MustCompile(`matching key not found.* kvno: (-?\d+)`)

// logInWithKeytab uses the newest keys, as kinit does, and likewise whatever number the KDC has
// for them. Active Directory's is often not the keytab's.
func (l *Login) logInWithKeytab() (*client.Client, *ticket, error) {
	keys, err := readKeytab(l.keytab)
	if err != nil {
		return nil, nil, err
	}
	kdc := l.client(keys)
	offer := l.keepNewest(keys)
	if len(offer) == 0 {
		return nil, nil, errors.New("the keytab has no AES key for that principal; export it again with one")
	}
	kdc.Config.LibDefaults.DefaultTktEnctypeIDs = offer
	ask := func() (messages.ASRep, error) {
		request, err := messages.NewASReqForTGT(l.realm, kdc.Config, l.name)
		if err != nil {
			return messages.ASRep{}, err
		}
		return kdc.ASExchange(l.realm, request, 0)
	}
	reply, err := ask()
	if err != nil && wantedVersion.MatchString(err.Error()) {
		version, _ := strconv.ParseInt(wantedVersion.FindStringSubmatch(err.Error())[1], 10, 64)
		for i := range keys.Entries {
			keys.Entries[i].KVNO = uint32(version)
		}
		reply, err = ask()
	}
	if err != nil {
		return nil, nil, advise(err)
	}
	return kdc, &ticket{sealed: reply.Ticket, key: reply.DecryptedEncPart.Key}, nil
}

// keepNewest leaves our newest key of each cipher, and returns those ciphers, the newest first.
// The library goes by when a key was written, and ktutil writes all at once.
func (l *Login) keepNewest(keys *keytab.Keytab) (offer []int32) {
	newest := map[int32]keyAge{}
	for i, e := range keys.Entries {
		age := keyAge{i, e.KVNO, e.Timestamp}
		best, seen := newest[e.Key.KeyType]
		if e.Principal.Realm == l.realm && slices.Equal(e.Principal.Components, l.name.NameString) && (!seen || age.compare(best) > 0) {
			newest[e.Key.KeyType] = age
		}
	}
	all := keys.Entries
	keys.Entries = nil
	for _, cipher := range ciphers() {
		if age, ok := newest[cipher]; ok {
			keys.Entries, offer = append(keys.Entries, all[age.entry]), append(offer, cipher)
		}
	}
	slices.SortStableFunc(offer, func(a, b int32) int { return newest[b].compare(newest[a]) })
	return offer
}

type keyAge struct {
	entry   int
	version uint32
	written time.Time
}

// compare is positive if a is the newer. Some tools keep a version in one byte, so a low one that
// was written no earlier than a high one has wrapped around.
func (a keyAge) compare(b keyAge) int {
	wrapped := func(low, high keyAge) bool {
		return low.version < 128 && high.version > 240 && !low.written.Before(high.written)
	}
	switch {
	case wrapped(a, b):
		return 1
	case wrapped(b, a):
		return -1
	}
	return cmp.Compare(a.version, b.version)
}
