package jvm

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster/ports"
)

const (
	blockSize = 1 << 20
	// fileSize is three stripes, and more blocks than Hadoop's client looks up at once.
	fileSize = 11*blockSize + 500_001
	urlsKey  = "hdfsraid.client.raidnodes"
)

func TestMain(m *testing.M) { os.Exit(rig.Run(m)) }

// A scene is a cluster with raided files, and a RaidNode that serves HTTPS and repairs nothing.
type scene struct {
	*java
	cluster   *testcluster.Cluster
	content   []byte
	rack      []string // The nodes that tests stop.
	raidNode  string
	transport http.RoundTripper // It trusts the RaidNode.
}

// newScene raids the paths, which are under /data, and makes one bundle.
func newScene(t testing.TB, paths ...string) *scene {
	t.Helper()
	rig.BinDir(t)
	s := &scene{java: buildJava(t), content: rig.Content(t, "jvm", fileSize)}
	s.cluster = testcluster.Start(t, testcluster.Options{Racks: []int{3, 3, 3}})
	s.rack = s.cluster.Rack("/rack1")
	for _, path := range paths {
		rig.Must(t, s.cluster.Put(path, s.content, testcluster.PutOptions{}))
	}

	dir, listen := t.TempDir(), ports.Address(t)
	cert, key := s.makeCertificate(t, dir)
	config, apiToken, readersToken := filepath.Join(dir, "hdfsraid.yaml"), filepath.Join(dir, "token"), filepath.Join(dir, "readers")
	write(t, apiToken, []byte("a-token-only-for-this-test"))
	write(t, config, fmt.Appendf([]byte(rig.Isolation(listen, filepath.Join(dir, "state"))), `cluster: {namenodes: [%q], user: %q}
web: {tls_cert: %q, tls_key: %q, tls_ca: %[3]q, token_file: %[5]q}
placement: {settle: 0s}
raid: {files: 100}
codes:
  small: {family: rs, data: 4, parity: 2}
policies: [{paths: [/shared], code: small, bundle: true, min_age: 0s}]
`, s.cluster.NameNode(), s.cluster.Superuser(), cert, key, apiToken))
	raid := rig.Shell(t, config, 0, "raid", "--code", "small", "/data")
	if len(s.blocks(t, paths[0])[0].Nodes) != 1 {
		t.Fatalf("the files were not raided:\n%s", &raid.Stdout)
	}
	s.bundle(t, config)
	rig.Shell(t, config, 0, "pause")
	write(t, readersToken, rig.Shell(t, config, 0, "webhdfs-token").Stdout.Bytes())
	s.raidNode = "https://" + listen
	s.startRaidNode(t, config)

	unreachable := "http://" + ports.Address(t)
	s.configure(t, "core-site.xml", map[string]string{
		"fs.defaultFS": "hdfs://" + s.cluster.NameNode(),
		"fs.hdfs.impl": "org.apache.hadoop.hdfs.DistributedRaidFileSystem",
		urlsKey:        unreachable + ",\n  " + s.raidNode + "/",

		"fs.AbstractFileSystem.hdfs.impl": "org.apache.hadoop.hdfs.RaidHdfs",
		"hdfsraid.client.token-file":      readersToken,
	})
	s.configure(t, "hdfs-site.xml", map[string]string{
		// Closing a file otherwise takes 400 ms.
		"dfs.client.block.write.locateFollowingBlock.initial.delay.ms": "10",
		"dfs.client.block.write.locateFollowingBlock.retries":          "12",
	})
	write(t, filepath.Join(dir, "content"), s.content)
	s.properties = []string{"-DHADOOP_USER_NAME=" + s.cluster.Superuser(), "-Dcontent=" + filepath.Join(dir, "content"),
		"-Dstopped=" + strings.Join(s.rack, ","), "-Dunreachable=" + unreachable}
	return s
}

// makeCertificate writes httptest's certificate for loopback, and has both Go and Hadoop trust it.
func (s *scene) makeCertificate(t testing.TB, dir string) (cert, key string) {
	t.Helper()
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	s.transport = server.Client().Transport
	private, err := x509.MarshalPKCS8PrivateKey(server.TLS.Certificates[0].PrivateKey)
	rig.Must(t, err)
	cert, key = filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem")
	write(t, cert, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
	write(t, key, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}))
	store := filepath.Join(dir, "trust.jks")
	tool(t, "keytool", "-importcert", "-noprompt", "-file", cert, "-keystore", store, "-storetype", "jks", "-storepass", "public")
	s.configure(t, "ssl-client.xml", map[string]string{"ssl.client.truststore.location": store})
	return cert, key
}

func (s *scene) startRaidNode(t testing.TB, config string) {
	t.Helper()
	var daemon *rig.Process
	t.Cleanup(func() {
		if t.Failed() && daemon != nil {
			t.Logf("the RaidNode's log:\n%s", &daemon.Stderr)
		}
	})
	daemon = rig.Start(t, 10*rig.WaitLimit, "raidnode", config)
	rig.Await(t, rig.WaitLimit, func() string {
		if daemon.Ended() {
			t.Fatal("the RaidNode has ended")
		}
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, s.raidNode+"/readyz", nil)
		rig.Must(t, err)
		reply, err := s.transport.RoundTrip(request)
		if err != nil {
			return err.Error()
		}
		defer reply.Body.Close()
		return strings.TrimPrefix(reply.Status, "200 OK")
	})
}

func (s *scene) blocks(t testing.TB, path string) []testcluster.Block {
	t.Helper()
	info, err := s.cluster.Stat(path)
	rig.Must(t, err)
	return info.Blocks
}

// onRack returns the blocks that are lost with the rack. There are several.
func (s *scene) onRack(t testing.TB, path string) []testcluster.Block {
	t.Helper()
	lost := slices.DeleteFunc(s.blocks(t, path), func(b testcluster.Block) bool {
		return len(b.Nodes) != 1 || !slices.Contains(s.rack, b.Nodes[0])
	})
	if len(lost) < 2 {
		t.Fatalf("%s has only %d blocks that depend on the rack", path, len(lost))
	}
	return lost
}
