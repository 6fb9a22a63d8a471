package client

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/auth"
	"github.com/hdfsraid/hdfsraid/internal/serve/webhdfs"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

const smallCode = "placement: {settle: 0s}\ncodes: [{id: small, family: rs, data: 4, parity: 2}]\npolicies: [{paths: [/data], code: small}]\n"

// serveWebHDFS returns the URLs of a RaidNode that hangs up and of one that works, and counts
// the second's answers.
func serveWebHDFS(t *testing.T, c store.Cluster, cfg *config.Config) ([]string, *atomic.Int32) {
	backend, err := webhdfs.BackendOf(c)
	must(t, err)
	answers := new(atomic.Int32)
	server := webhdfs.New(webhdfs.Options{})
	server.Attach(backend, cfg)
	var urls []string
	for _, handler := range []http.HandlerFunc{
		func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
		func(w http.ResponseWriter, r *http.Request) { answers.Add(1); server.ServeHTTP(w, r) },
	} {
		s := httptest.NewServer(handler)
		t.Cleanup(s.Close)
		urls = append(urls, strings.Replace(s.URL, "127.0.0.1", "localhost", 1)) // As the principal has it.
	}
	return urls, answers
}

// writeTokens writes a job's token file, with the user's tokens for HDFS and the KMS.
func writeTokens(t *testing.T, c *hdfs.Cluster, provider string) string {
	forHDFS, err := c.DelegationToken(t.Context(), c.User())
	must(t, err)
	request, err := http.NewRequest(http.MethodGet, strings.Replace(provider, "kms://http@", "http://", 1)+"/v1/?op=GETDELEGATIONTOKEN&renewer=yarn", nil)
	must(t, errors.Join(err, c.Login().SetSPNEGO(request)))
	response, err := new(http.Transport).RoundTrip(request)
	must(t, err)
	defer response.Body.Close()
	var reply struct{ Token struct{ URLString string } }
	must(t, json.NewDecoder(response.Body).Decode(&reply))
	forKMS, err := auth.ParseToken(reply.Token.URLString)
	must(t, err)
	foreign := *forHDFS
	forKMS.Service, foreign.Service, foreign.Password = provider, "ha-hdfs:other", []byte("another cluster's")
	file := []byte("HDTS\x00\x03")
	for i, token := range []auth.Token{foreign, *forHDFS, forKMS} {
		wire, err := base64.RawURLEncoding.DecodeString(token.Encode())
		must(t, err)
		file = append(append(file, 1, byte('a'+i)), wire...)
	}
	name := filepath.Join(t.TempDir(), "tokens")
	must(t, os.WriteFile(name, append(file, 0), 0o600))
	return name
}

func TestZonesAndUsersUnderKerberos(t *testing.T) {
	const tokenLife, blockSize = 4 * time.Second, 1 << 20
	h := testcluster.Start(t, testcluster.Options{Racks: []int{9}, Kerberos: true, KMS: true, TokenLifetime: tokenLife})
	t.Setenv("KRB5_CONFIG", h.Krb5Conf())
	shell := filepath.Join(t.TempDir(), "raidshell")
	if out, err := exec.Command("go", "build", "-o", shell, "../cmd/raidshell").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	var raidNodes []string
	dial := func(o Options) *Client {
		o.HadoopConfDir, o.RaidNodes = h.ConfDir(), raidNodes
		c, err := Dial(t.Context(), o)
		must(t, err)
		t.Cleanup(func() { c.Close() })
		return c
	}
	super := dial(Options{Keytab: h.Keytab(h.Superuser())})
	cluster := super.survey.Cluster
	cfg, err := config.Parse("test.yaml", fmt.Appendf(nil, "%swebhdfs: {keytab: %q}", smallCode, h.Keytab(testcluster.HTTP)))
	must(t, err)
	raidNodes, answers := serveWebHDFS(t, cluster, cfg)
	cache, err := h.Kinit(testcluster.Bob)
	must(t, err)
	alice, bob, stock := dial(Options{Keytab: h.Keytab(testcluster.Alice)}), dial(Options{TicketCache: cache}), h.As(testcluster.Alice)

	data := make([]byte, 4*blockSize-12345)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(data) // It never fails.
	const secret, private, raw = "/zone/a b", "/data/private", "/.reserved/raw"
	must(t, errors.Join(h.CreateZone("/zone", "k"), stock.Put(secret, data, testcluster.PutOptions{})))
	must(t, errors.Join(h.Put(private, data, testcluster.PutOptions{}), h.SetOwner(private, testcluster.Alice), h.SetMode(private, 0o600)))
	stat := func(name string) store.File {
		f, err := cluster.Stat(t.Context(), name)
		must(t, err)
		return f
	}
	ciphertext, err := fs.ReadFile(bob.FS(t.Context()), raw[1:]+secret)
	must(t, err)
	checkStock := func() {
		t.Helper()
		for name, want := range map[string][]byte{secret: data, raw + secret: ciphertext} {
			if sum, err := stock.SHA256(name); err != nil || sum != fmt.Sprintf("%x", sha256.Sum256(want)) {
				t.Fatalf("the stock client reads other bytes from %s; its error is %v", name, err)
			}
		}
	}
	checkStock()
	readBack(t, alice, secret, data)

	inZone := *cfg
	inZone.ParityRoot = "/zone/raid"
	var said string
	err = raidnode.New(cluster, &inZone, raidnode.Options{}).Raid(t.Context(), []string{secret}, "small", func(o raidnode.Outcome) { said += fmt.Sprintf("%+v", o) })
	said += fmt.Sprint(err)
	if !strings.Contains(said, "encryption zone") || stat(secret).Replication != 3 {
		t.Errorf("a parity root in a zone gives %s", said)
	}

	// The KMS refuses the superuser, so what follows needs no key.
	node := raidnode.New(cluster, cfg, raidnode.Options{})
	must(t, node.Raid(t.Context(), []string{secret, private}, "small", func(o raidnode.Outcome) { t.Logf("%+v", o) }))
	protection, err := super.survey.Protection(t.Context(), stat(secret))
	if err != nil || protection.Current == nil || stat(secret).Replication != 1 {
		t.Fatalf("it was not raided: %v", err)
	}
	recipe, err := super.survey.Recipe(t.Context(), protection.Current.Stripes[0], nil)
	must(t, err)
	if got, want := fmt.Sprint(recipe.Manifest.Source.Encryption), fmt.Sprint(stat(secret).Encryption); got != want {
		t.Errorf("the manifest has %s, want %s", got, want)
	}

	early, err := alice.OpenFile(t.Context(), private)
	must(t, err)
	defer early.Close()
	time.Sleep(tokenLife + time.Second)
	if got, err := io.ReadAll(early); err != nil || !bytes.Equal(got, data) || answers.Load() > 0 {
		t.Errorf("with expired tokens: %d bytes, %v and %d requests to a RaidNode", len(got), err, answers.Load())
	}

	catLogged := func(user, name string) (out, log []byte, err error) {
		file := filepath.Join(t.TempDir(), "c.yaml")
		must(t, os.WriteFile(file, fmt.Appendf(nil, "%scluster: {hadoop_conf_dir: %q, keytab: %q}\nweb: {url: %q}",
			smallCode, h.ConfDir(), h.Keytab(user), raidNodes[1]), 0o600))
		var logged bytes.Buffer
		cmd := exec.Command(shell, "--config", file, "--log-level", "debug", "cat", name)
		cmd.Stderr = &logged
		out, err = cmd.Output()
		return out, logged.Bytes(), err
	}
	cat := func(user, name string) ([]byte, error) {
		out, log, err := catLogged(user, name)
		if err != nil {
			err = fmt.Errorf("%w: %s", err, log)
		}
		return out, err
	}
	checkRefusals := func() {
		t.Helper()
		byInode := fmt.Sprint("/.reserved/.inodes/", stat(private).Inode)
		for _, name := range []string{secret, private, raw + private, byInode, protection.Marker.Parity} {
			if _, err := bob.OpenFile(t.Context(), name); !errors.Is(err, fs.ErrPermission) {
				t.Errorf("%s: Bob gets %v", name, err)
			}
			if out, err := cat(testcluster.Bob, name); len(out) > 0 || !strings.Contains(strings.ToLower(fmt.Sprint(err)), "permission denied") {
				t.Errorf("%s: Bob's cat gives %d bytes and %v", name, len(out), err)
			}
		}
		if _, err := super.OpenFile(t.Context(), secret); !errors.Is(err, fs.ErrPermission) {
			t.Errorf("the superuser gets %v", err)
		}
	}
	checkRefusals()
	for _, name := range []string{secret, private} {
		b := stat(name).Blocks[1]
		must(t, h.RemoveReplica(string(b.Replicas[0].Node), int64(b.ID)))
	}
	checkRefusals()
	if out, err := cat(testcluster.Alice, secret); err != nil || !bytes.Equal(out, data) || answers.Load() != 1 {
		t.Errorf("Alice's cat gives %d bytes and %v, after %d requests", len(out), err, answers.Load())
	}
	t.Setenv("HADOOP_TOKEN_FILE_LOCATION", writeTokens(t, alice.survey.Cluster.(*hdfs.Cluster), h.KMS()))
	job := dial(Options{})
	for i, decoded := range []int64{
		readBack(t, alice, secret, data), readBack(t, alice, private, data), readBack(t, job, secret, data),
		readBack(t, bob, raw+secret, ciphertext), readBack(t, super, raw+secret, ciphertext),
	} {
		if decoded != blockSize {
			t.Errorf("read %d decoded %d bytes", i, decoded)
		}
	}
	t.Run("with the options of colinmarc", func(t *testing.T) { readWithKerberosOptions(t, h, raidNodes, private, data) })
	moved, err := alice.OpenFile(t.Context(), secret)
	must(t, errors.Join(err, h.Rename(secret, "/zone/moved")))
	defer moved.Close()
	if got, err := io.ReadAll(moved); err != nil || !bytes.Equal(got, data) {
		t.Errorf("after a rename: %d bytes and %v", len(got), err)
	}
	must(t, h.Rename("/zone/moved", secret))

	_, err = node.Repair(t.Context(), []string{secret}, func(raidnode.Outcome) {})
	must(t, err)
	checkStock()

	t.Run("a volume", func(t *testing.T) { checkVolumeInZone(t, h, super, cfg) })
	t.Run("files that share a bundle", func(t *testing.T) {
		(&neighbours{T: t, hadoop: h, super: super, alice: alice, cat: catLogged}).check()
	})
}
