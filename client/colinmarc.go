package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	colinmarc "github.com/colinmarc/hdfs/v2"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/auth"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
)

// adopt fills in from HDFS the fields that are not set.
func (o Options) adopt() (Options, error) {
	switch {
	case o.HDFS == nil:
		return o, nil
	case o.HDFS.DatanodeDialFunc != nil: // To ignore it could be to go round the program's proxy.
		return o, errors.New("HDFS.DatanodeDialFunc is set, but DataNodes are always dialled directly; set it to nil, and use Timeout to bound the wait")
	case o.HDFS.KerberosClient != nil && o.HDFS.KerberosClient.Credentials == nil && o.HDFS.Token == nil && o.Keytab+o.TicketCache == "":
		return o, errors.New("HDFS.KerberosClient has no credentials; replace it with one that is logged in, or set Keytab or TicketCache")
	}
	if len(o.NameNodes) == 0 {
		o.NameNodes = o.HDFS.Addresses
	}
	o.User = cmp.Or(o.User, o.HDFS.User)
	o.Timeout = cmp.Or(o.Timeout, o.HDFS.NamenodeReadTimeout)
	return o, nil
}

// settingsOf spells the options as Hadoop's files would.
func settingsOf(given *colinmarc.ClientOptions) map[string]string {
	settings := map[string]string{}
	if given.UseDatanodeHostname {
		settings["dfs.client.use.datanode.hostname"] = "true"
	}
	if given.KerberosClient != nil || given.Token != nil {
		settings["hadoop.security.authentication"] = "kerberos"
		settings["hadoop.rpc.protection"] = "privacy,integrity,authentication" // The options leave it to the NameNode.
		settings["dfs.namenode.kerberos.principal"] = given.KerberosServicePrincipleName
		settings["dfs.data.transfer.protection"] = given.DataTransferProtection
	}
	return settings
}

// dialAdopted connects with Options.HDFS. The loan is nil unless a token had to be got.
func (o Options) dialAdopted(ctx context.Context, c config.Cluster) (_ store.Cluster, l *loan, err error) {
	opts := hdfs.OptionsFor(c)
	opts.Fallback, opts.DialNameNode = settingsOf(o.HDFS), o.HDFS.NamenodeDialFunc
	token := o.HDFS.Token
	switch {
	case o.Keytab+o.TicketCache != "":
		token = nil
	case token == nil && o.HDFS.KerberosClient != nil:
		l = &loan{lender: *o.HDFS, timeout: c.Timeout}
		if len(c.NameNodes) > 0 {
			l.lender.Addresses = c.NameNodes
		}
		if err := l.begin(ctx); err != nil {
			return nil, nil, fmt.Errorf("get a delegation token with HDFS.KerberosClient: %w; check its login, or set Keytab or TicketCache", err)
		}
		token = l.token
	}
	if token != nil {
		opts.Token = &auth.Token{Identifier: token.Identifier, Password: token.Password, Kind: auth.KindHDFS, Service: token.Service}
	}
	cluster, err := hdfs.Dial(ctx, opts)
	if err != nil {
		l.end()
		return nil, nil, err
	}
	return cluster, l, nil
}

// A loan is a delegation token that the program's own Kerberos client gets and renews for us.
type loan struct {
	lender  colinmarc.ClientOptions
	timeout time.Duration
	token   *colinmarc.Token
	stop    context.CancelFunc
	stopped chan struct{}
}

// with lends a connection for one use. An idle one would call the NameNode every second.
func (l *loan) with(ctx context.Context, use func(*colinmarc.Client) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	options := l.lender
	options.NamenodeReadTimeout, options.NamenodeWriteTimeout = l.timeout, l.timeout
	options.NamenodeDialFunc = func(_ context.Context, network, address string) (net.Conn, error) {
		dial := l.lender.NamenodeDialFunc
		if dial == nil {
			dial = new(net.Dialer).DialContext
		}
		dialling, done := context.WithTimeout(ctx, l.timeout)
		defer done()
		socket, err := dial(dialling, network, address)
		if err == nil {
			context.AfterFunc(ctx, func() { socket.Close() }) // The library's calls take no context.
		}
		return socket, err
	}
	c, err := colinmarc.NewClient(options)
	if err != nil {
		return err
	}
	defer c.Close()
	return use(c)
}

func (l *loan) begin(ctx context.Context) error {
	me := l.lender.KerberosClient.Credentials
	var expiry time.Time
	err := l.with(ctx, func(c *colinmarc.Client) (err error) {
		l.token, err = c.GetDelegationToken(me.CName().PrincipalNameString() + "@" + me.Realm())
		if err == nil {
			expiry, err = c.RenewDelegationToken(l.token) // Nothing else tells when it is due.
		}
		return err
	})
	if err != nil {
		return err
	}
	ctx, l.stop = context.WithCancel(context.WithoutCancel(ctx))
	l.stopped = make(chan struct{})
	go func() {
		defer close(l.stopped)
		keepRenewed(ctx, expiry, func() (next time.Time, err error) {
			err = l.with(ctx, func(c *colinmarc.Client) (err error) {
				next, err = c.RenewDelegationToken(l.token)
				return err
			})
			return next, err
		})
	}()
	return nil
}

// keepRenewed tries each time that half of what was left has passed, until the token has expired.
func keepRenewed(ctx context.Context, expiry time.Time, renew func() (time.Time, error)) {
	for time.Now().Before(expiry) {
		select {
		case <-ctx.Done():
			return
		case <-time.After(max(time.Until(expiry)/2, time.Second)):
		}
		if next, err := renew(); err == nil {
			expiry = next
		}
	}
}

func (l *loan) end() {
	if l == nil {
		return
	}
	l.stop()
	<-l.stopped
	// If this fails, the token lapses for want of renewal.
	_ = l.with(context.Background(), func(c *colinmarc.Client) error { return c.CancelDelegationToken(l.token) })
}
