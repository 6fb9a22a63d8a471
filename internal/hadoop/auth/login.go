package auth

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/jcmturner/gokrb5/v8/config"
	"github.com/jcmturner/gokrb5/v8/krberror"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/spnego"
	"github.com/jcmturner/gokrb5/v8/types"
	"golang.org/x/sync/singleflight"
)

// ErrNoKDC means that no KDC answered. Unlike a refusal, that may pass.
var ErrNoKDC = errors.New("no KDC answered")

// LoginOptions say where a login's secrets are.
type LoginOptions struct {
	Keytab      string // Without one, the ticket cache is used.
	Principal   string // May hold _HOST. The default is the only one in the keytab or the cache.
	TicketCache string // The default is $KRB5CCNAME, then krb5.conf's, then /tmp/krb5cc_UID.
	Krb5Conf    string // The default is $KRB5_CONFIG, or else /etc/krb5.conf.
}

// A Login gets Kerberos tickets for one principal, and is safe for concurrent use. It never
// expires: each new ticket starts from the keytab or the ticket cache as that file is then.
type Login struct {
	keytab, cache string
	profile       *profile
	krb5          *config.Config
	name          types.PrincipalName
	realm         string

	fetches singleflight.Group
	mu      sync.Mutex
	tickets map[string]*ticket // By service.
}

type ticket struct {
	sealed     messages.Ticket
	key        types.EncryptionKey
	stale, end time.Time
}

// NewLogin checks the files that a login needs, without calling the KDC.
func NewLogin(opts LoginOptions) (*Login, error) {
	p, err := readKrb5Conf(opts.Krb5Conf)
	if err != nil {
		return nil, err
	}
	l := &Login{keytab: opts.Keytab, profile: p, krb5: p.config(), tickets: map[string]*ticket{}}
	var principals []string
	if l.keytab != "" {
		principals, err = keytabPrincipals(l.keytab)
	} else {
		l.cache, err = cachePath(opts.TicketCache, p.setting("default_ccache_name"))
		if err == nil {
			var c ticketCache
			c, err = readTicketCache(l.cache)
			principals = []string{c.principal}
		}
	}
	if err != nil {
		return nil, err
	}
	principal, err := choosePrincipal(opts.Principal, principals, l.DefaultRealm())
	if err != nil {
		return nil, fmt.Errorf("%s %w", l.Source(), err)
	}
	l.name, l.realm = types.ParseSPNString(principal)
	return l, nil
}

// Principal returns the full name, with its realm.
func (l *Login) Principal() string { return l.name.PrincipalNameString() + "@" + l.realm }

// DefaultRealm returns that of krb5.conf.
func (l *Login) DefaultRealm() string { return l.krb5.LibDefaults.DefaultRealm }

// WithRealm completes a service's name, if it has no realm, with that of its host.
func (l *Login) WithRealm(service string) string {
	if strings.Contains(service, "@") {
		return service
	}
	_, host, _ := strings.Cut(service, "/")
	return service + "@" + cmp.Or(l.krb5.ResolveRealm(strings.ToLower(host)), l.DefaultRealm(), l.realm)
}

// FromKeytab reports whether the login lasts without anyone running kinit.
func (l *Login) FromKeytab() bool { return l.keytab != "" }

// Source names the file that the login rests on.
func (l *Login) Source() string {
	if l.FromKeytab() {
		return "the keytab " + l.keytab
	}
	return "the ticket cache " + l.cache
}

func (l *Login) String() string { return l.Principal() + " from " + l.Source() }

// Format hides the keys from every verb.
func (l *Login) Format(f fmt.State, _ rune) { fmt.Fprint(f, l.String()) }

// LogValue hides the keys from logs.
func (l *Login) LogValue() slog.Value { return slog.StringValue(l.String()) }

// SetSPNEGO authorizes one sending of a request to HTTP/host, for the host in its URL. For an
// address, or a name that the KDC does not know, it tries the host's canonical name.
func (l *Login) SetSPNEGO(req *http.Request) error {
	ctx, host := req.Context(), strings.ToLower(req.URL.Hostname())
	t, err := l.ticket(ctx, "HTTP/"+host)
	if errors.Is(err, errUnknownService) {
		if canonical := CanonicalHost(ctx, host); canonical != host {
			t, err = l.ticket(ctx, "HTTP/"+canonical)
		}
	}
	if err != nil {
		return err
	}
	opening, err := spnego.NewNegTokenInitKRB5(l.client(nil), t.sealed, t.key)
	if err != nil {
		return err
	}
	raw, err := (&spnego.SPNEGOToken{Init: true, NegTokenInit: opening}).Marshal()
	if err != nil {
		return err
	}
	req.Header.Set("Authorization", "Negotiate "+base64.StdEncoding.EncodeToString(raw))
	return nil
}

// ticket returns one for a service, whose name may lack a realm. It is replaced some time before
// its end, so that a KDC that is away for a while does no harm.
func (l *Login) ticket(ctx context.Context, service string) (*ticket, error) {
	l.mu.Lock()
	cached := l.tickets[service]
	l.mu.Unlock()
	if cached != nil && time.Now().Before(cached.stale) {
		return cached, nil
	}
	fetched := l.fetches.DoChan(service, func() (any, error) {
		t, err := l.fetch(service)
		if err != nil {
			return nil, fmt.Errorf("get a Kerberos ticket for %s as %s: %w", service, l, err)
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		l.tickets[service] = t
		return t, nil
	})
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case result := <-fetched:
		if t, ok := result.Val.(*ticket); ok {
			return t, nil
		}
		if cached != nil && time.Now().Before(cached.end) {
			return cached, nil
		}
		return nil, result.Err
	}
}

// Forget drops the ticket that a service has refused. The service may have a new key.
func (l *Login) Forget(service string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.tickets, service)
}

func (l *Login) fetch(service string) (t *ticket, err error) {
	defer func() {
		if recover() != nil { // The library is not proof against every malformed answer.
			err = errors.New("the KDC's answer is malformed; check the kdc lines of krb5.conf")
		}
	}()
	kdc, granting, err := l.grantingTicket()
	if err != nil {
		return nil, err
	}
	defer kdc.Destroy()
	name, realm := types.ParseSPNString(l.WithRealm(service))
	return l.serviceTicket(kdc, granting, name, realm)
}

var errUnknownService = errors.New("the KDC does not know that service; " +
	"use the host name in its principal, and check dfs.namenode.kerberos.principal")

// advise adds the next step to an error of the library, which keeps a KDC's code only as text.
func advise(err error) error {
	says := func(words string) bool { return strings.Contains(err.Error(), words) }
	kind, _ := errors.AsType[krberror.Krberror](err)
	switch {
	case says("KDC_ERR_S_PRINCIPAL_UNKNOWN"):
		return errUnknownService
	case says("KDC_ERR_C_PRINCIPAL_UNKNOWN"):
		return errors.New("the KDC does not know that principal; check cluster.principal and its realm")
	case says("KRB_AP_ERR_SKEW"), says("clock skew"), says("KRB_AP_ERR_TKT_NYV"):
		return errors.New("the clock skew between this host and the KDC is too great; synchronize their clocks")
	case says("KRB_AP_ERR_TKT_EXPIRED"):
		return errors.New("the ticket has expired; run kinit, or set cluster.keytab")
	case says("KDC_ERR_PREAUTH_FAILED"), says("keytab incorrect"), says("matching key not found"):
		return errors.New("the KDC has another key for that principal; export the keytab again")
	case kind.RootCause == krberror.NetworkingError:
		return fmt.Errorf("%w; check that one is running, and the kdc lines of krb5.conf (%w)", ErrNoKDC, err)
	}
	return fmt.Errorf("%w; check that kinit works with the same files", err)
}
