package webhdfs

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/auth"
	"github.com/hdfsraid/hdfsraid/internal/serve/webhdfs"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster/ports"
)

func TestKerberizedCluster(t *testing.T) {
	const path, tokenLife = "/data/a", 10 * time.Second
	s := newScene(t, testcluster.Options{
		Kerberos: true, Protection: testcluster.Protection{RPC: "privacy", Transfer: "privacy", AES: true},
		Conf: map[string]string{"dfs.namenode.delegation.token.renew-interval": fmt.Sprint(tokenLife.Milliseconds())},
	})
	c := s.cluster
	data := s.raid(path)
	listen := ports.Address(s)
	s.start(listen, "")
	s.must(c.Stop(c.Rack(s.holder(path).Rack)...))

	host := strings.Replace(listen, "127.0.0.1", "localhost", 1)
	open := address(host, path, "op=OPEN")
	as := func(user, target string, args ...string) answer {
		cache, err := c.Kinit(user)
		s.must(err)
		return s.curl(append(c.Env(), "KRB5CCNAME="+cache), append(args, "--negotiate", "-u", ":", target)...)
	}
	fetchToken := func(user string) auth.Token {
		var got struct{ Token struct{ URLString string } }
		a := as(user, address(host, "/", "op=GETDELEGATIONTOKEN"))
		s.must(json.Unmarshal(a.body, &got))
		token, err := auth.ParseToken(got.Token.URLString)
		if err != nil {
			s.Fatalf("got %v: %v", a, err)
		}
		return token
	}
	with := func(token auth.Token) answer { return s.get(open + "&delegation=" + token.Encode()) }

	expiring, expiry := fetchToken(testcluster.Alice), time.Now().Add(tokenLife)
	s.wantBytes("a token", with(expiring).body, data)
	s.wantBytes("SPNEGO", as(testcluster.Alice, open).body, data)
	s.wantRefusal(s.get(open+"&user.name=alice"), http.StatusUnauthorized, "SecurityException")
	s.wantRefusal(as(testcluster.Bob, open+"&user.name=alice"), http.StatusForbidden, "AccessControlException")
	s.wantRefusal(as(testcluster.Bob, open+"&doas=alice"), http.StatusForbidden, "SecurityException")
	s.wantRefusal(as(testcluster.Bob, address(host, "/raid/parity", "op=LISTSTATUS")), http.StatusForbidden, "AccessControlException")

	renewed := fetchToken(testcluster.Alice)
	manage := func(user, op string) answer {
		return as(user, address(host, "/", "op="+op+"&token="+renewed.Encode()), "-XPUT")
	}
	asked := time.Now()
	var renewal struct{ Long int64 }
	if a := manage(testcluster.Alice, "RENEWDELEGATIONTOKEN"); json.Unmarshal(a.body, &renewal) != nil || renewal.Long < asked.Add(tokenLife).UnixMilli() {
		s.Errorf("the renewal at %d gave %v", asked.UnixMilli(), a)
	}
	s.wantRefusal(manage(testcluster.Bob, "RENEWDELEGATIONTOKEN"), http.StatusForbidden, "AccessControlException")
	s.wantRefusal(manage(testcluster.Bob, "CANCELDELEGATIONTOKEN"), http.StatusForbidden, "AccessControlException")
	if a := manage(testcluster.Alice, "CANCELDELEGATIONTOKEN"); a.status != http.StatusOK {
		s.Errorf("the cancellation gave %v", a)
	}
	s.wantRefusal(with(renewed), http.StatusForbidden, "InvalidToken")
	s.wantRefusal(manage(testcluster.Alice, "RENEWDELEGATIONTOKEN"), http.StatusForbidden, "InvalidToken")
	s.wantRefusal(as(testcluster.Bob, address(host, path, "op=GET_BLOCK_LOCATIONS")), http.StatusForbidden, "AccessControlException")

	bobs := fetchToken(testcluster.Bob)
	s.wantRefusal(with(bobs), http.StatusForbidden, "AccessControlException")
	renamed := bobs
	renamed.Identifier = bytes.Replace(bobs.Identifier, []byte("\x03bob"), []byte("\x05alice"), 1)
	guessed := fetchToken(testcluster.Alice)
	guessed.Password[0] ^= 1
	for _, altered := range []auth.Token{renamed, guessed, {Identifier: []byte{0, 1}, Password: []byte{1}}} {
		s.wantRefusal(with(altered), http.StatusForbidden, "InvalidToken")
	}

	alice, err := hdfs.Dial(t.Context(), hdfs.Options{HadoopConfDir: c.ConfDir(), Keytab: c.Keytab(testcluster.Alice), Krb5Conf: c.Krb5Conf()})
	s.must(err)
	defer alice.Close()
	own, err := alice.DelegationToken(t.Context(), testcluster.Alice)
	s.must(err)
	s.wantBytes("a token from the NameNode", with(*own).body, data)
	s.must(alice.CancelDelegationToken(t.Context(), *own))
	s.wantRefusal(with(*own), http.StatusForbidden, "InvalidToken")

	file, err := alice.Stat(t.Context(), path)
	s.must(err)
	client := webhdfs.Client{URLs: []string{"http://" + host}, Negotiate: alice.Login().SetSPNEGO}
	body, err := client.Open(t.Context(), webhdfs.Range{Path: path, Inode: file.Inode, Offset: 5, Length: 1000, Block: &file.Blocks[0]})
	s.must(err)
	defer body.Close()
	got, err := io.ReadAll(body)
	s.must(err)
	s.wantBytes("our own client", got, data[5:1005])

	s.sub("Hadoop's own client", func(s *scene) { s.useFsShell(host, data) })

	time.Sleep(time.Until(expiry))
	s.wantRefusal(with(expiring), http.StatusForbidden, "InvalidToken")
}
