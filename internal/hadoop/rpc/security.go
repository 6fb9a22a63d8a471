package rpc

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"regexp"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/auth"
)

// Security says how to authenticate. With neither a login nor a token, the server takes our word.
type Security struct {
	Login *auth.Login
	Token *auth.Token // It comes before Login.
	// ActFor is the user for whom Login acts as a proxy, if any.
	ActFor string
	// ServerPrincipal is whom Login expects, with _HOST for the server's host. ServerPattern is a
	// glob that replaces it.
	ServerPrincipal, ServerPattern string
	// PrincipalKey is the setting that those come from, for errors. The default is the NameNode's.
	PrincipalKey string
	// ServerPrincipals replace ServerPrincipal for the servers at these addresses.
	ServerPrincipals map[string]string
	// Protection lists the acceptable levels, the preferred one first.
	Protection []auth.Protection
	// AllowSimple accepts a server that authenticates nobody.
	AllowSimple bool
}

func (s Security) enabled() bool { return s.Login != nil || s.Token != nil }

// service returns the principal to get a ticket for. Without this check, anyone with a principal
// could pose as the server, by naming its own.
func (s Security) service(ctx context.Context, address, claimed string) (string, error) {
	key := cmp.Or(s.PrincipalKey, "dfs.namenode.kerberos.principal")
	if s.ServerPattern != "" {
		if full := s.Login.WithRealm(claimed); matchesGlob(s.ServerPattern, full) {
			return full, nil
		}
		return "", fmt.Errorf("the server's principal is %q, which does not match %s; check the address and %s.pattern",
			claimed, s.ServerPattern, key)
	}
	s.ServerPrincipal = cmp.Or(s.ServerPrincipals[address], s.ServerPrincipal)
	if s.ServerPrincipal == "" {
		return "", fmt.Errorf("the server's principal is not configured; set %s in hdfs-site.xml", key)
	}
	host, _, _ := net.SplitHostPort(address)
	expected := auth.WithHost(s.ServerPrincipal, host)
	isClaimed := func() bool { name, _, _ := strings.Cut(expected, "@"); return strings.EqualFold(name, claimed) }
	if !isClaimed() && expected != s.ServerPrincipal {
		expected = auth.WithHost(s.ServerPrincipal, auth.CanonicalHost(ctx, host))
	}
	if !isClaimed() {
		return "", fmt.Errorf("the server's principal is %q, and %s was expected; check the address and %s",
			claimed, expected, key)
	}
	return expected, nil
}

func matchesGlob(glob, name string) bool {
	pattern := strings.NewReplacer(`\*`, ".*", `\?`, ".", `\{`, "(?:", ",", "|", `\}`, ")", `\[!`, "[^", `\[`, "[", `\]`, "]")
	matches, _ := regexp.MatchString("^(?:"+pattern.Replace(regexp.QuoteMeta(glob))+")$", name)
	return matches
}
