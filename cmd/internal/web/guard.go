package web

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/serve/peer"
	"github.com/hdfsraid/hdfsraid/internal/serve/token"
)

// An access is what a route asks of its callers. From figures on, each includes those before it.
type access int

const (
	public   access = iota // It tells no secret, or checks its callers itself.
	loopback               // It is for this host only, with no token.
	figures                // It shows no path, so every user of this host may ask.
	paths                  // It can show a path, if only in an error. A pass will do.
	invite                 // It gives out passes, which a pass must not do, or it would never expire.
	write                  // It acts as the HDFS superuser, and only the token will do.
)

func (s *Server) guard(need access, next http.Handler) http.Handler {
	var origins http.CrossOriginProtection
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case need == public, need == loopback && isLocal(r):
			next.ServeHTTP(w, r)
		case need == loopback:
			refuse(w, http.StatusForbidden, "this is told only over loopback; elsewhere, TLS does its job")
		case r.TLS == nil && !isLoopback(r.RemoteAddr):
			refuse(w, http.StatusForbidden, "off loopback the API needs TLS and a token; set web.tls_cert, web.tls_key and web.token_file, and ask with https")
		case origins.Check(r) != nil:
			refuse(w, http.StatusForbidden, "another site's page may not use this API")
		default:
			s.admitCaller(need, next, w, r)
		}
	})
}

func (s *Server) admitCaller(need access, next http.Handler, w http.ResponseWriter, r *http.Request) {
	granted := s.accessOf(r)
	if granted < need {
		w.Header().Set("WWW-Authenticate", `Bearer realm="hdfsraid"`)
		refuse(w, http.StatusUnauthorized, "the token is missing or wrong; send Authorization: Bearer with that in web.token_file, "+
			"or else in the file token in state_dir; for the page, raidshell page prints a link")
		return
	}
	switch granted {
	case write, invite:
		seat(r, maxConnections)
	case paths:
		seat(r, maxGuestSeats)
	}
	next.ServeHTTP(w, r)
}

// accessOf returns the most that a caller may do.
func (s *Server) accessOf(r *http.Request) access {
	secret := token.Of(r)
	// An operator sets web.token_file when being on this host proves nothing, as behind a proxy.
	local := isLocal(r) && s.opts.Config.Web.TokenFile == ""
	switch {
	case token.Equal(secret, s.opts.Token):
		return write
	case local && s.isOperator(r):
		return invite
	case token.IsPass(s.opts.Token, secret, time.Now()):
		return paths
	case local:
		return figures
	}
	return public
}

// isOperator reports whether the caller is our own user or root, either of whom could read the token.
func (s *Server) isOperator(r *http.Request) bool {
	// A proxy's user says nothing about who is behind it.
	if slices.ContainsFunc([]string{"Forwarded", "X-Forwarded-For", "X-Real-Ip", "Via"}, func(name string) bool { return r.Header[name] != nil }) {
		return false
	}
	local, localErr := netip.ParseAddrPort(fmt.Sprint(r.Context().Value(http.LocalAddrContextKey)))
	remote, remoteErr := netip.ParseAddrPort(r.RemoteAddr)
	if localErr != nil || remoteErr != nil {
		return false
	}
	uid, err := peer.User(local, remote)
	if err != nil && !errors.Is(err, peer.ErrUnknown) {
		s.noPeers.Do(func() {
			s.opts.Log.Warn("local callers cannot be told apart, so all need the token to see paths; allow the RaidNode AF_NETLINK sockets", "error", err)
		})
	}
	return err == nil && (uid == 0 || uid == s.user)
}

// isLocal looks at the Host too: a web page can point its own name at 127.0.0.1.
func isLocal(r *http.Request) bool { return isLoopback(r.RemoteAddr) && isLoopback(r.Host) }

// isLoopback takes a host with or without a port.
func isLoopback(authority string) bool {
	host := (&url.URL{Host: authority}).Hostname()
	ip, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && ip.IsLoopback()
}

func withSafeHeaders(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'")
		h.Set("Cross-Origin-Resource-Policy", "same-origin")
		h.Set("Referrer-Policy", "no-referrer")
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Cache-Control", "no-store")
		next.ServeHTTP(w, r)
	})
}
