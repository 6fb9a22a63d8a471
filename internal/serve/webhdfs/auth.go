package webhdfs

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"regexp"
	"strings"

	"github.com/jcmturner/gokrb5/v8/types"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/auth"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
)

const defaultUserPattern = `^[A-Za-z_][A-Za-z0-9._-]*[$]?$`

// A gatekeeper holds the cluster's rules for telling who a user is.
type gatekeeper struct {
	simple    bool   // The cluster has no Kerberos.
	secret    string // What callers on a simple cluster must show, if anything.
	anonymous string // Who asks with no name, on a simple cluster.
	userForm  *regexp.Regexp
	names     nameRules
	acceptor  *acceptor
	// noSPNEGO is why tickets cannot be checked. Delegation tokens work all the same.
	noSPNEGO error
}

func newGatekeeper(b Backend, cfg config.WebHDFS, secret string) (*gatekeeper, error) {
	const patternKey, rulesKey = "dfs.webhdfs.user.provider.user.pattern", "hadoop.security.auth_to_local"
	g := &gatekeeper{simple: b.Realm == "", secret: secret, anonymous: cmp.Or(b.Conf["hadoop.http.staticuser.user"], "dr.who")}
	var err error
	if g.simple {
		g.userForm, err = regexp.Compile(`^(?:` + cmp.Or(b.Conf[patternKey], defaultUserPattern) + `)$`)
		if err != nil {
			g.userForm = regexp.MustCompile(defaultUserPattern)
			return g, fmt.Errorf("%s is left at its default: %w", patternKey, err)
		}
		return g, nil
	}
	setting := func(name string) string {
		return cmp.Or(b.Conf["dfs.web.authentication.kerberos."+name], b.Conf["hadoop.http.authentication.kerberos."+name])
	}
	service := parsePrincipal(cmp.Or(cfg.Principal, setting("principal"), "*"))
	if service.parts[0] == "*" {
		service.parts[0] = "HTTP"
	}
	if len(service.parts) == 2 && service.parts[1] == "_HOST" { // The keytab says which names are this host's.
		service.parts = service.parts[:1]
	}
	g.acceptor = &acceptor{keytabFile: cmp.Or(cfg.Keytab, setting("keytab")), service: service}
	g.names = nameRules{defaultRealm: b.Realm, lenient: strings.EqualFold(b.Conf[rulesKey+".mechanism"], "mit")}
	g.names.rules, err = parseNameRules(cmp.Or(b.Conf[rulesKey], "DEFAULT"))
	if err != nil {
		g.noSPNEGO = fmt.Errorf("only delegation tokens are taken, since %s cannot be used: %w", rulesKey, err)
		return g, g.noSPNEGO
	}
	if g.acceptor.keytabFile == "" {
		return g, errors.New("only delegation tokens are taken until webhdfs.keytab names a keytab for HTTP/ and this host")
	}
	if _, err := g.acceptor.keys(); err != nil {
		return g, fmt.Errorf("only delegation tokens are taken until webhdfs.keytab names a keytab for HTTP/ and this host: %w", err)
	}
	return g, nil
}

// identify says who is asking. With a refusal it still gives any name that it has, for the log.
func (g *gatekeeper) identify(r *http.Request, asked request, header http.Header) (who hdfs.Identity, err error) {
	switch {
	case g.simple:
		if err := g.checkBearer(r); err != nil {
			return who, err
		}
		who.User = cmp.Or(asked.parameters["user.name"], g.anonymous)
		if !g.userForm.MatchString(who.User) {
			return who, badRequest.errorf(`Invalid value for webhdfs parameter "user.name": it must match %s`, g.userForm)
		}
	case r.TLS == nil && !config.Loopback(r.RemoteAddr):
		return who, forbidden.errorf("under Kerberos, a RaidNode needs TLS off loopback; set web.tls_cert and web.tls_key, and ask with https")
	case asked.text("delegation") != "":
		token, err := auth.ParseToken(asked.text("delegation"))
		if err != nil {
			return who, invalidToken.errorf("the delegation token is malformed; get a new one")
		}
		// The NameNode goes by the token, and checkToken has it do so before this name is used.
		name, _ := g.names.user(parsePrincipal(token.Owner()))
		return hdfs.Identity{Token: &token, User: cmp.Or(name, token.Owner())}, nil // As in Hadoop, doas is ignored.
	default:
		who.User, err = g.negotiate(r, header)
		if err != nil {
			return who, err
		}
	}
	// Only the NameNode knows whom a user may act for, and it cannot be asked that by a third party.
	if other := asked.text("doas"); other != "" && other != who.User {
		return who, forbidden.errorf("User: %s is not allowed to impersonate %.100s through a RaidNode; use that user's delegation token", who.User, other)
	}
	return who, nil
}

func (g *gatekeeper) negotiate(r *http.Request, header http.Header) (string, error) {
	scheme, text, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Negotiate") {
		return "", unauthorized.errorf("the cluster uses Kerberos; use SPNEGO, as with curl --negotiate -u :, or give a token as delegation=")
	}
	token, err := base64.StdEncoding.DecodeString(strings.TrimSpace(text))
	if err != nil || len(token) > maxTicketBytes {
		return "", unauthorized.errorf("the Negotiate header is not base64, or holds more than %d bytes", maxTicketBytes)
	}
	keys, err := g.acceptor.keys()
	if cmp.Or(err, g.noSPNEGO) != nil {
		return "", unauthorized.errorf("this RaidNode is not set up for SPNEGO, and its log says why; use a delegation token")
	}
	from, _ := types.GetHostAddress(r.RemoteAddr) // Without one, a ticket that is bound to addresses fails.
	who, reply, err := g.acceptor.accept(token, keys, from)
	if errors.Is(err, errTooManyLogins) {
		return "", unavailable.errorf("%v; use a delegation token", err)
	} else if err != nil {
		return "", unauthorized.errorf("the Negotiate header is refused: %.300s", err.Error())
	}
	header.Set("WWW-Authenticate", "Negotiate "+base64.StdEncoding.EncodeToString(reply))
	name, err := g.names.user(who)
	if err != nil {
		return "", forbidden.errorf("%v", err)
	}
	return name, nil
}

// checkToken has the NameNode judge a token. It does so only as a connection opens, which is why
// none outlives its request.
func (x *exchange) checkToken() error {
	if x.who.Token == nil {
		return nil
	}
	_, err := x.stat("getFileInfo", "/")
	if _, refused := errors.AsType[*rpc.RemoteError](err); (refused || errors.Is(err, fs.ErrPermission)) && !errors.Is(err, rpc.ErrUnavailable) {
		return invalidToken.errorf("the NameNode refuses the delegation token: it is expired, cancelled or altered; get a new one")
	}
	return err
}

type issuer interface {
	DelegationToken(ctx context.Context, renewer string) (*auth.Token, error)
}

func (x *exchange) delegate() error {
	if x.who.Token != nil {
		return badRequest.errorf("a delegation token cannot get another; use SPNEGO")
	}
	var token *auth.Token
	if user, ok := x.user.(issuer); ok && x.cluster.Realm != "" {
		var err error
		token, err = user.DelegationToken(x.ctx, cmp.Or(x.text("renewer"), x.who.User))
		if err != nil {
			return err
		}
	}
	if token == nil {
		return x.out.ok(map[string]any{"Token": nil})
	}
	token.Kind, token.Service = cmp.Or(x.text("kind"), tokenKind(x.r)), cmp.Or(x.text("service"), token.Service)
	return x.out.ok(map[string]any{"Token": map[string]string{"urlString": token.Encode()}})
}

// namedToken is the one that a request is about. The NameNode judges who may renew or cancel it.
func (x *exchange) namedToken() (*pb.DelegationHolder, error) {
	t, err := auth.ParseToken(x.text("token"))
	if err != nil {
		return nil, invalid("token", "the urlString of a delegation token")
	}
	return &pb.DelegationHolder{Token: &pb.Delegation{
		Identifier: append([]byte{}, t.Identifier...), Password: append([]byte{}, t.Password...), Kind: &t.Kind, Service: &t.Service,
	}}, nil
}

func (x *exchange) renew() (any, error) {
	token, err := x.namedToken()
	if err != nil {
		return nil, err
	}
	var reply pb.RenewalReply
	err = x.user.Call(x.ctx, "renewDelegationToken", token, &reply)
	return object{"long": reply.GetExpiryMs()}, err
}

func (x *exchange) cancel() error {
	token, err := x.namedToken()
	if err != nil {
		return err
	}
	return x.do("cancelDelegationToken", token)
}

// tokenKind is what Hadoop's WebHDFS client looks for among a job's tokens.
func tokenKind(r *http.Request) string {
	if r.TLS != nil {
		return "SWEBHDFS delegation"
	}
	return "WEBHDFS delegation"
}
