package webhdfs

import (
	"net/http"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/serve/token"
)

// checkBearer is all that keeps a stranger out of a simple cluster, where any name is believed.
func (g *gatekeeper) checkBearer(r *http.Request) error {
	shown := token.Of(r)
	switch {
	case g.secret == "":
		return nil
	case r.TLS == nil && !config.Loopback(r.RemoteAddr):
		return forbidden.errorf("with web.token_file set, a RaidNode needs TLS off loopback; set web.tls_cert and web.tls_key, and ask with https")
	case token.Equal(shown, g.secret), token.Equal(shown, token.ForWebHDFS(g.secret)):
		return nil
	}
	return unauthorized.errorf("the token is missing or wrong; send Authorization: Bearer with what raidshell webhdfs-token prints, " +
		"or name a file that holds it in hdfsraid.client.token-file (Java), Options.TokenFile (Go) or web.token_file (raidshell)")
}
