package auth

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jcmturner/gokrb5/v8/client"
	"github.com/jcmturner/gokrb5/v8/crypto"
	"github.com/jcmturner/gokrb5/v8/iana/keyusage"
	"github.com/jcmturner/gokrb5/v8/iana/nametype"
	"github.com/jcmturner/gokrb5/v8/iana/patype"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/types"
)

const maxTrustHops = 10

// serviceTicket goes from realm to realm until it has a ticket for the service. A KDC may
// answer any request with a ticket for the next realm on the way.
func (l *Login) serviceTicket(kdc *client.Client, t *ticket, service types.PrincipalName, realm string) (_ *ticket, err error) {
	at := l.realm
	for range maxTrustHops + 1 {
		arrived := at == realm
		if arrived {
			t, err = l.exchange(kdc, t, service, at)
		} else {
			t, err = l.towards(kdc, t, at, realm)
		}
		if err != nil {
			return nil, err
		}
		name := t.sealed.SName.NameString
		if len(name) != 2 || name[0] != "krbtgt" {
			return t, nil
		}
		at = name[1]
		if arrived { // The KDC knows better where the service is.
			realm = at
		}
	}
	return nil, fmt.Errorf("the way to the realm %s has more than %d trusts; check capaths in krb5.conf for a loop", realm, maxTrustHops)
}

// towards gets a ticket for the realm nearest to the goal that the one at hand trusts.
func (l *Login) towards(kdc *client.Client, granting *ticket, at, goal string) (*ticket, error) {
	path := append(l.profile.trustPath(l.realm, goal), goal)
	for _, next := range slices.Backward(path[slices.Index(path, at)+1:]) {
		t, err := l.exchange(kdc, granting, types.NewPrincipalName(nametype.KRB_NT_SRV_INST, "krbtgt/"+next), at)
		if !errors.Is(err, errUnknownService) {
			return t, err
		}
	}
	return nil, fmt.Errorf("the realm %s has no trust that leads to %s; check capaths and domain_realm in krb5.conf (%w)", at, goal, errUnknownService)
}

// exchange asks one KDC once. The library would follow a referral by itself, and wrongly: see
// signRequest. Told that its referrals are used up, it returns the checked reply beside an error.
func (l *Login) exchange(kdc *client.Client, granting *ticket, name types.PrincipalName, realm string) (*ticket, error) {
	request, err := messages.NewTGSReq(l.name, realm, kdc.Config, granting.sealed, granting.key, name, false)
	if err == nil {
		err = l.signRequest(&request, granting)
	}
	if err != nil {
		return nil, err
	}
	const usedUp = 100
	_, reply, err := kdc.TGSExchange(request, realm, granting.sealed, granting.key, usedUp)
	if err != nil && !strings.Contains(err.Error(), "maximum number of referrals exceeded") {
		return nil, advise(err)
	}
	end := reply.DecryptedEncPart.EndTime
	return &ticket{sealed: reply.Ticket, key: reply.DecryptedEncPart.Key, stale: end.Add(-time.Until(end) / 2), end: end}, nil
}

// signRequest replaces the library's authenticator. That gives the realm that issued the ticket
// as ours, which a KDC refuses from the second trust on.
func (l *Login) signRequest(request *messages.TGSReq, granting *ticket) error {
	body, err := request.ReqBody.Marshal()
	if err != nil {
		return err
	}
	cipher, err := crypto.GetEtype(granting.key.KeyType)
	if err != nil {
		return err
	}
	who, err := types.NewAuthenticator(l.realm, l.name)
	if err != nil {
		return err
	}
	who.Cksum.CksumType = cipher.GetHashID()
	who.Cksum.Checksum, err = cipher.GetChecksumHash(granting.key.KeyValue, body, keyusage.TGS_REQ_PA_TGS_REQ_AP_REQ_AUTHENTICATOR_CHKSUM)
	if err != nil {
		return err
	}
	proof, err := messages.NewAPReq(granting.sealed, granting.key, who)
	if err != nil {
		return err
	}
	raw, err := proof.Marshal()
	request.PAData = types.PADataSequence{{PADataType: patype.PA_TGS_REQ, PADataValue: raw}}
	return err
}
