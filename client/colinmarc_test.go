package client

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	colinmarc "github.com/colinmarc/hdfs/v2"
	"github.com/colinmarc/hdfs/v2/hadoopconf"
	krb "github.com/jcmturner/gokrb5/v8/client"
	krbconfig "github.com/jcmturner/gokrb5/v8/config"
	"github.com/jcmturner/gokrb5/v8/keytab"

	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

func TestAdoptedOptions(t *testing.T) {
	given := &colinmarc.ClientOptions{Addresses: []string{"nn:1"}, User: "a", NamenodeReadTimeout: time.Second}
	s, err := Options{HDFS: given, User: "b"}.resolve()
	if c := s.cluster; err != nil || !slices.Equal(c.NameNodes, given.Addresses) || c.User != "b" || c.Timeout != time.Second {
		t.Errorf("got %+v and %v", c, err)
	}
	for want, given := range map[string]*colinmarc.ClientOptions{
		"DatanodeDialFunc": {DatanodeDialFunc: new(net.Dialer).DialContext},
		"no credentials":   {KerberosClient: new(krb.Client)},
	} {
		if _, err := (Options{HDFS: given}).resolve(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestATokenIsRenewedThroughFailuresUntilItsEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const day = 24 * time.Hour
		began, tries := time.Now(), 0
		expiry := began.Add(day)
		keepRenewed(t.Context(), expiry, func() (time.Time, error) {
			tries++
			if tries%3 != 0 || time.Now().After(expiry) {
				return time.Time{}, errors.New("no answer")
			}
			expiry = began.Add(min(time.Since(began)+day, 7*day))
			return expiry, nil
		})
		if lasted := time.Since(began).Round(time.Minute); lasted != 7*day || tries > 100 {
			t.Errorf("it lasted %v, with %d tries", lasted, tries)
		}
	})
}

// readWithKerberosOptions reads a damaged file that only Alice may, with none of Hadoop's files.
func readWithKerberosOptions(t *testing.T, h *testcluster.Cluster, raidNodes []string, name string, data []byte) {
	t.Setenv("HADOOP_TOKEN_FILE_LOCATION", "")
	t.Setenv("HADOOP_CONF_DIR", "")
	conf, err := hadoopconf.Load(h.ConfDir())
	must(t, err)
	krb5, err := krbconfig.Load(h.Krb5Conf())
	must(t, err)
	optionsOf := func(user string) *colinmarc.ClientOptions {
		keys, err := keytab.Load(h.Keytab(user))
		must(t, err)
		options := colinmarc.ClientOptionsFromConf(conf)
		options.KerberosClient = krb.NewWithKeytab(user, testcluster.Realm, keys, krb5, krb.DisablePAFXFAST(true))
		t.Cleanup(options.KerberosClient.Destroy)
		return &options
	}
	dial := func(o Options) *Client {
		o.RaidNodes = raidNodes
		c, err := Dial(t.Context(), o)
		must(t, err)
		t.Cleanup(func() { c.Close() })
		return c
	}
	alices, bobs := optionsOf(testcluster.Alice), optionsOf(testcluster.Bob)
	alice := dial(Options{HDFS: alices})
	byToken := *bobs
	byToken.Token = alice.loan.token
	var dialled atomic.Bool
	byToken.NamenodeDialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		dialled.Store(true)
		return new(net.Dialer).DialContext(ctx, network, address)
	}
	for i, c := range []*Client{alice, dial(Options{HDFS: &byToken}), dial(Options{HDFS: bobs, Keytab: h.Keytab(testcluster.Alice)})} {
		if readBack(t, c, name, data) == 0 {
			t.Errorf("client %d decoded nothing", i)
		}
	}
	if !dialled.Load() {
		t.Error("NamenodeDialFunc was not used")
	}
	if _, err := dial(Options{HDFS: bobs}).OpenFile(t.Context(), name); !errors.Is(err, fs.ErrPermission) {
		t.Errorf("Bob gets %v", err)
	}
	must(t, alice.Close())
	if _, err := Dial(t.Context(), Options{HDFS: &byToken}); !errors.Is(err, fs.ErrPermission) {
		t.Errorf("the token of a client that was closed gives %v", err)
	}
}
