package datanode

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httputil"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/pacing/share"
)

const (
	nodesAge    = 30 * time.Second
	connectTime = 3 * time.Second
	nodesToTry  = 8
	maxHeaders  = 64 << 10
	// webStall ends a request on which no byte has moved for so long.
	webStall = 5 * time.Minute
)

// A forwarder passes WebHDFS requests on to a real DataNode. A NameNode sends its WebHDFS clients to
// any holder of the block, and for an empty file to any node at all. The DataNode decides who may do
// what, and reads an offered block from us like any client.
type forwarder struct {
	node  *Node
	nodes share.Answer[[]*pb.Node]
	rules sync.Map // From a DataNode's URL to its answer for judgesAddresses.
}

func newForwarder(n *Node) *forwarder { return &forwarder{node: n} }

// serve answers one request.
func (f *forwarder) serve(ctx context.Context, socket net.Conn, secure bool) error {
	if secure && !f.node.self.https {
		return errors.New("it speaks TLS, and there is no web.tls_cert")
	}
	raw := socket
	watchdog := time.AfterFunc(webStall, func() { raw.Close() })
	defer watchdog.Stop()
	socket = watched{raw, watchdog}
	if secure {
		socket = tls.Server(socket, f.node.opts.TLS)
	}
	listener := &single{conns: make(chan net.Conn, 1), address: socket.LocalAddr()}
	listener.conns <- socket
	server := &http.Server{
		Handler: f, ReadHeaderTimeout: greetingTime, MaxHeaderBytes: maxHeaders,
		ErrorLog:    slog.NewLogLogger(f.node.opts.Log.Handler(), slog.LevelDebug),
		BaseContext: func(net.Listener) context.Context { return ctx },
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateClosed || state == http.StateHijacked {
				close(listener.conns)
			}
		},
	}
	server.SetKeepAlivesEnabled(false)
	_ = server.Serve(listener) // It ends with the connection.
	return nil
}

func (f *forwarder) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if !strings.HasPrefix(path.Clean(r.URL.Path), "/webhdfs/v1/") || r.Header.Get("Upgrade") != "" {
		http.Error(w, "This is hdfsraid's stand-in, which has no pages.", http.StatusNotFound)
		return
	}
	address, upstream, err := f.connect(r.Context(), r.TLS != nil)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadGateway)
		return
	}
	defer upstream.Close()
	target := *r.URL
	target.Scheme, target.Host = "http", address
	if r.TLS != nil {
		target.Scheme = "https"
	}
	// Hadoop's own client follows no second redirect. But a DataNode that judges readers by their
	// address must see the reader's, and not ours.
	if r.Method == http.MethodGet && f.judgesAddresses(r.Context(), target.Scheme+"://"+address) {
		http.Redirect(w, r, target.String(), http.StatusTemporaryRedirect)
		return
	}
	proxy := &httputil.ReverseProxy{
		Rewrite: func(p *httputil.ProxyRequest) { p.Out.URL, p.Out.Host = &target, "" },
		Transport: &http.Transport{
			DialContext:       func(context.Context, string, string) (net.Conn, error) { return upstream, nil },
			TLSClientConfig:   f.node.opts.TLS,
			DisableKeepAlives: true, DisableCompression: true,
		},
		ErrorLog: slog.NewLogLogger(f.node.opts.Log.Handler(), slog.LevelDebug),
	}
	proxy.ServeHTTP(w, r)
}

// judgesAddresses keeps an answer for a while, since a DataNode must restart to change it. In doubt it says yes.
func (f *forwarder) judgesAddresses(ctx context.Context, dataNode string) bool {
	answer, _ := f.rules.LoadOrStore(dataNode, new(share.Answer[bool]))
	judges, err := answer.(*share.Answer[bool]).Within(ctx, nodesAge, func(ctx context.Context) (bool, error) {
		return f.hasRules(ctx, dataNode)
	})
	return judges || err != nil
}

// hasRules asks the DataNode, since this host may not have its files. If that will not tell, as
// under Kerberos, the files decide, and with none the answer is yes.
func (f *forwarder) hasRules(ctx context.Context, dataNode string) (bool, error) {
	const rules = "dfs.web.authentication.host.allow.rules"
	o := f.node.opts
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, dataNode+"/conf?name="+rules, nil)
	if err != nil || o.Conf[rules] != "" {
		return true, err
	}
	client := http.Client{
		Timeout: connectTime, Transport: &http.Transport{TLSClientConfig: o.TLS, DisableKeepAlives: true},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	reply, err := client.Do(request)
	if err != nil {
		return true, err
	}
	defer reply.Body.Close()
	return reply.StatusCode == http.StatusOK || reply.StatusCode != http.StatusNotFound && len(o.Conf) == 0, nil
}

// connect tries DataNodes at random, since the NameNode lists some that have stopped.
func (f *forwarder) connect(ctx context.Context, secure bool) (address string, _ net.Conn, _ error) {
	nodes, err := f.nodes.Within(ctx, nodesAge, f.fetch)
	if err != nil {
		return "", nil, errors.New("no NameNode lists the DataNodes")
	}
	for _, i := range rand.Perm(len(nodes))[:min(len(nodes), nodesToTry)] {
		n := nodes[i].GetAddress()
		host, port := n.GetIp(), n.GetInfoPort()
		if secure {
			port = n.GetSecureInfoPort()
		}
		if secure || f.node.opts.Conf.Bool("dfs.client.use.datanode.hostname") {
			host = n.GetHost()
		}
		address = net.JoinHostPort(host, strconv.Itoa(int(port)))
		if socket, err := (&net.Dialer{Timeout: connectTime}).DialContext(ctx, "tcp", address); err == nil {
			return address, socket, nil
		}
	}
	return "", nil, fmt.Errorf("none of %d DataNodes takes the request; try again", min(len(nodes), nodesToTry))
}

func (f *forwarder) fetch(ctx context.Context) (nodes []*pb.Node, err error) {
	for _, s := range f.node.sessions {
		if s.standing.Load().Registered {
			nodes, err = report(ctx, s.client, pb.NodeFilter_LIVE)
			if err == nil {
				return slices.DeleteFunc(nodes, func(n *pb.Node) bool { return !isReal(n) }), nil
			}
		}
	}
	return nil, errors.Join(errors.New("no NameNode answers"), err)
}

// A watched connection puts off its watchdog whenever bytes move.
type watched struct {
	net.Conn
	watchdog *time.Timer
}

func (w watched) Read(p []byte) (int, error) {
	defer w.watchdog.Reset(webStall)
	return w.Conn.Read(p)
}

func (w watched) Write(p []byte) (int, error) {
	defer w.watchdog.Reset(webStall)
	return w.Conn.Write(p)
}

// A single is a listener that has one connection.
type single struct {
	conns   chan net.Conn
	address net.Addr
}

func (s *single) Accept() (net.Conn, error) {
	if socket, open := <-s.conns; open {
		return socket, nil
	}
	return nil, net.ErrClosed
}

func (s *single) Addr() net.Addr { return s.address }

func (*single) Close() error { return nil }
