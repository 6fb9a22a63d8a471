package hdfs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"os/user"
	"slices"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/auth"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
)

// An Identity is another user: whoever holds Token if it is set, or else User. Under Kerberos,
// User may be a full principal, which the NameNode maps to a user.
type Identity struct {
	User  string
	Token *auth.Token
}

// As returns a connection as another user, which the caller must close. Under Kerberos, and
// without a token, the NameNode must let our principal be a proxy for that user. If the identity
// is refused, so is every call.
func (c *Cluster) As(who Identity) *Cluster {
	s := c.site
	s.security.Token, s.security.ActFor, s.User = who.Token, "", who.User
	switch {
	case who.Token != nil:
		// A server that checks no token would take us for whoever this one names.
		s.security.Login, s.security.AllowSimple, s.User = nil, false, who.Token.Owner()
	case who.User == "":
		s.refuse(errors.New("no user is named"))
	case s.security.Login != nil:
		s.security.ActFor = who.User
	case c.site.security.Token != nil:
		s.refuse(errors.New("a delegation token cannot act for another user; set cluster.keytab"))
	}
	s.User = s.shortName(s.User)
	s.known, s.MintTokens = true, false
	return s.connect()
}

func (s *site) refuse(why error) {
	s.BeforeCall = func(context.Context) error { return classified{why, os.ErrPermission} }
	s.NameNodes = nil
}

// Conf returns a copy of the cluster's core-site.xml and hdfs-site.xml, if they were read.
func (c *Cluster) Conf() map[string]string { return maps.Clone(c.site.conf) }

// Login returns the Kerberos login. It is nil on a simple cluster, and with a delegation token.
func (c *Cluster) Login() *auth.Login { return c.site.security.Login }

// Tokens returns those of $HADOOP_TOKEN_FILE_LOCATION, of every kind, if we logged in with one.
func (c *Cluster) Tokens() []auth.Token { return slices.Clone(c.tokens) }

// User returns the name by which HDFS knows us.
func (c *Cluster) User() string { return c.site.User }

// DelegationToken returns a new token for our user, which renewer may renew. It returns nil if
// the cluster issues none, as a simple one does not.
func (c *Cluster) DelegationToken(ctx context.Context, renewer string) (*auth.Token, error) {
	var reply pb.DelegationHolder
	if err := c.namenode.call(ctx, "getDelegationToken", &pb.DelegationRequest{Renewer: &renewer}, &reply); err != nil || reply.Token == nil {
		return nil, describe(err, "get a delegation token")
	}
	token := auth.TokenFromWire(reply.GetToken())
	token.Service = c.site.tokenServices(ctx)[0]
	return &token, nil
}

// CancelDelegationToken ends a token of which our user is the owner or the renewer.
func (c *Cluster) CancelDelegationToken(ctx context.Context, t auth.Token) error {
	wire := &pb.Delegation{Identifier: t.Identifier, Password: t.Password, Kind: &t.Kind, Service: &t.Service}
	return describe(c.namenode.do(ctx, "cancelDelegationToken", &pb.DelegationHolder{Token: wire}), "cancel a delegation token")
}

// logIn decides who we are. It returns the token file's tokens, if one of them says so.
func (s *site) logIn(ctx context.Context) (tokens []auth.Token, err error) {
	asked := s.Keytab != "" || s.TicketCache != "" || s.Principal != "" || s.Token != nil
	switch method := strings.ToLower(s.conf["hadoop.security.authentication"]); {
	case method != "" && method != "simple" && method != "kerberos":
		return nil, fmt.Errorf("hadoop.security.authentication is %q; only simple and kerberos are supported", method)
	case method != "kerberos" && asked:
		return nil, errors.New("a Kerberos login is configured, but hadoop.security.authentication is not kerberos; " +
			"set cluster.hadoop_conf_dir to the cluster's own configuration")
	case method != "kerberos":
		s.User, err = simpleUser(s.User)
		return nil, err
	}
	if err := s.readSecurity(); err != nil {
		return nil, err
	}
	if s.Token != nil {
		tokens, s.security.Token = []auth.Token{*s.Token}, s.Token
	} else if !asked {
		tokens, s.security.Token, err = s.findToken(ctx)
		if err != nil {
			return nil, err
		}
	}
	if s.security.Token != nil {
		s.User = s.shortName(s.security.Token.Owner())
		return tokens, nil
	}
	s.security.Login, err = auth.NewLogin(auth.LoginOptions{
		Keytab: s.Keytab, Principal: s.Principal, TicketCache: s.TicketCache, Krb5Conf: s.Krb5Conf,
	})
	if err != nil {
		return nil, err
	}
	s.User = s.shortName(s.security.Login.Principal())
	return nil, nil
}

func simpleUser(given string) (string, error) {
	if name := cmp.Or(given, os.Getenv("HADOOP_USER_NAME")); name != "" {
		return name, nil
	}
	me, err := user.Current()
	if err != nil {
		return "", fmt.Errorf("find the user's name: %w; set cluster.user or $HADOOP_USER_NAME", err)
	}
	return me.Username, nil
}

func (s *site) readSecurity() error {
	const principal = "dfs.namenode.kerberos.principal"
	s.security = rpc.Security{
		ServerPrincipal: cmp.Or(s.conf[principal+"."+s.Nameservice], s.conf[principal]),
		ServerPattern:   s.conf[principal+".pattern"],
		AllowSimple:     s.conf.Bool("ipc.client.fallback-to-simple-auth-allowed"),
	}
	s.security.ServerPrincipals = map[string]string{}
	for _, address := range s.NameNodes {
		own := s.conf.ForNameNode(principal, s.Nameservice, address)
		s.security.ServerPrincipals[address] = own
		if service, err := s.conf.ServiceAddress(s.Nameservice, address); err == nil {
			s.security.ServerPrincipals[service] = own
		}
	}
	for _, name := range s.conf.List("hadoop.rpc.protection") {
		level, err := auth.ParseProtection(name)
		if err != nil {
			return fmt.Errorf("hadoop.rpc.protection: %w", err)
		}
		s.security.Protection = append(s.security.Protection, level)
	}
	if s.security.Protection == nil {
		s.security.Protection = []auth.Protection{auth.Authentication}
	}
	return nil
}

func (s *site) shortName(principal string) string {
	if s.security.Protection != nil {
		return auth.ShortName(s.conf["hadoop.security.auth_to_local"], principal)
	}
	return principal
}

func (s *site) findToken(ctx context.Context) (all []auth.Token, ours *auth.Token, err error) {
	for path := range strings.SplitSeq(os.Getenv("HADOOP_TOKEN_FILE_LOCATION"), ",") {
		path = strings.TrimSpace(path)
		if path == "" {
			continue
		}
		tokens, err := auth.ReadTokenFile(path)
		if err != nil {
			return nil, nil, fmt.Errorf("$HADOOP_TOKEN_FILE_LOCATION: %w", err)
		}
		all = append(all, tokens...)
	}
	if len(all) == 0 {
		return nil, nil, nil
	}
	services := s.tokenServices(ctx)
	for _, t := range all {
		if t.Kind == auth.KindHDFS && slices.Contains(services, t.Service) {
			ours = &t
		}
	}
	return all, ours, nil
}

// tokenServices lists the names under which Hadoop files this cluster's tokens, the usual first.
func (s *site) tokenServices(ctx context.Context) []string {
	var names []string
	if s.conf["dfs.ha.namenodes."+s.Nameservice] != "" {
		names = append(names, "ha-hdfs:"+s.Nameservice)
	}
	if strings.EqualFold(s.conf["hadoop.security.token.service.use_ip"], "false") {
		names = append(names, s.NameNodes...)
	}
	for _, address := range s.NameNodes {
		host, port, _ := net.SplitHostPort(address)
		ips, _ := net.DefaultResolver.LookupIP(ctx, "ip4", host)
		for _, ip := range ips {
			names = append(names, net.JoinHostPort(ip.String(), port))
		}
	}
	return append(names, s.NameNodes...)
}
