// Package webhdfs serves read-only WebHDFS that decodes around lost blocks, and is its client.
// It judges no permission by itself: the NameNode is asked as the user, for every request.
package webhdfs

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/pacing/memory"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
)

// The limits on a server, which docs/webhdfs.md states.
const (
	maxRequests  = 512
	maxReads     = 64
	maxReports   = 4
	queueTimeout = 3 * time.Second // How long a read waits for its turn.
	stallTimeout = time.Minute     // How long one write to the client may take.
)

// Options are a Server's settings. Any may be left out.
type Options struct {
	// Loopback says that the server listens only on loopback, so that no other name leads to it.
	Loopback bool
	// Token is the API's. If it is set, callers on a simple cluster need it, or token.ForWebHDFS of it.
	Token string
	Log   *slog.Logger
	// Damaged is told of each file that a read found damaged. It must not block.
	Damaged func(store.File)
	// Answered is told of each request. The op is one that is served, or "other". The status of an
	// aborted answer is 0.
	Answered func(op string, status int)
	// Sent is told of the files' bytes as they go out, and how many of them were decoded.
	Sent func(bytes, decoded int64)
	// Reporter, if set, answers for users' stat and usage.
	Reporter Reporter
	Buffers  *memory.Pool // What decoding waits for, and what long reads borrow from.
	// Failures is shared with whatever watches the nodes, so that no read waits for one that is known to be away.
	Failures *reader.Failures
}

// A Server answers requests under Prefix.
type Server struct {
	opts            Options
	cluster         atomic.Pointer[attachment]
	requests, reads wait.Slots
	reports         wait.Slots
	stall, queue    time.Duration
}

// New returns a Server that is unavailable until Attach.
func New(o Options) *Server {
	o.Log = cmp.Or(o.Log, slog.New(slog.DiscardHandler))
	o.Failures = cmp.Or(o.Failures, new(reader.Failures))
	if o.Damaged == nil {
		o.Damaged = func(store.File) {}
	}
	if o.Answered == nil {
		o.Answered = func(string, int) {}
	}
	if o.Sent == nil {
		o.Sent = func(int64, int64) {}
	}
	return &Server{
		opts: o, requests: make(wait.Slots, maxRequests), reads: make(wait.Slots, maxReads),
		reports: make(wait.Slots, maxReports), stall: stallTimeout, queue: queueTimeout,
	}
}

// An exchange is one request and its answer.
type exchange struct {
	*Server
	request
	ctx     context.Context
	out     *response
	r       *http.Request
	cluster *attachment
	who     hdfs.Identity
	user    User // The NameNode, as who.
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	h := w.Header()
	h.Set("Content-Security-Policy", "sandbox; default-src 'none'; frame-ancestors 'none'")
	h.Set("Cross-Origin-Resource-Policy", "same-origin")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Cache-Control", "no-store")
	x := &exchange{Server: s, ctx: r.Context(), out: &response{w: w, stall: s.stall}, r: r, cluster: s.cluster.Load()}
	err := x.serve()
	if operations[x.op] == nil {
		x.op = "other"
	}
	if err != nil && (x.out.status != 0 || x.ctx.Err() != nil) {
		s.opts.Answered(x.op, 0)
		s.opts.Log.Debug("a WebHDFS answer was cut short", "op", x.op, "path", x.path, "user", x.who.User, "error", err)
		// What was written is good, and its end tells the client where to ask again.
		if x.out.status != 0 {
			_ = http.NewResponseController(w).Flush()
		}
		panic(http.ErrAbortHandler)
	}
	if err != nil {
		x.refuse(err)
	}
	s.opts.Answered(x.op, x.out.status)
	s.opts.Log.Debug("WebHDFS", "op", x.op, "path", x.path, "user", x.who.User, "from", r.RemoteAddr, "status", x.out.status)
}

func (x *exchange) serve() (err error) {
	select {
	case x.requests <- struct{}{}:
		defer func() { <-x.requests }()
	default:
		return unavailable.errorf("this RaidNode is serving %d requests already; try another, or again", cap(x.requests))
	}
	if err := x.checkSource(); err != nil {
		return err
	}
	x.request, err = parseRequest(x.r.URL)
	if err != nil {
		return err
	}
	// Hadoop's client logs in with OPTIONS.
	if x.r.Method != methodOf(x.op) && x.r.Method != http.MethodOptions {
		return unsupported.errorf("a RaidNode's WebHDFS only reads, with GET, and renews or cancels tokens, with PUT; send changes to the NameNode")
	}
	if x.cluster == nil {
		return unavailable.errorf("this RaidNode has yet to reach the NameNode; try another, or again")
	}
	x.who, err = x.cluster.gate.identify(x.r, x.request, x.out.w.Header())
	if err != nil {
		return err
	}
	operation := operations[x.op]
	switch {
	case x.r.Method == http.MethodOptions:
		x.out.w.Header().Set("Allow", "GET, PUT, OPTIONS")
		return x.out.ok(struct{}{})
	case x.op == "":
		return badRequest.errorf(`the parameter "op" is missing; try op=%s`, opStatus)
	case operation == nil:
		return unsupported.errorf("op=%.40s is not served by a RaidNode; ask the NameNode", x.op)
	}
	x.user = x.cluster.As(x.who)
	defer x.user.Close()
	if err := x.checkToken(); err != nil {
		return err
	}
	return operation(x)
}

// checkSource keeps web pages out: a browser would lend them its place on the network, or its
// user's tickets.
func (x *exchange) checkSource() error {
	site := x.r.Header.Get("Sec-Fetch-Site")
	switch {
	case x.r.Header.Get("Origin") != "", site != "" && site != "none":
		return forbidden.errorf("web pages may not read through a RaidNode")
	case x.opts.Loopback && x.r.TLS == nil && !config.Loopback((&url.URL{Host: x.r.Host}).Hostname()):
		return forbidden.errorf("this RaidNode listens on loopback; call it localhost or 127.0.0.1")
	}
	return nil
}

func (x *exchange) refuse(err error) {
	refusal, ok := errors.AsType[*Error](err)
	if !ok {
		refusal = x.explain(err)
	}
	switch refusal.Status {
	case unauthorized.status:
		challenge := "Negotiate"
		if x.cluster.Realm == "" {
			challenge = `Bearer realm="hdfsraid"`
		}
		x.out.w.Header().Set("WWW-Authenticate", challenge)
	case unavailable.status:
		x.out.w.Header().Set("Retry-After", "1")
	}
	_ = x.out.writeJSON(refusal.Status, errorBody{refusal}) // It fails only if the client has left.
}
