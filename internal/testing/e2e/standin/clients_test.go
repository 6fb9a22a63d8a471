package standin

import (
	"bufio"
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	colinmarc "github.com/colinmarc/hdfs/v2"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

const hdfsNative = "hdfs-native==0.14.7"

func hashOf(data []byte) string { return fmt.Sprintf("%x", sha256.Sum256(data)) }

// A java is a JVM with Hadoop's clients, and no jar of ours.
type java struct {
	in  io.Writer
	out *bufio.Reader
}

func startJava(t *testing.T, c *testcluster.Cluster) *java {
	source, err := os.ReadFile("testdata/Clients.java") // So that go test runs this again when it changes.
	rig.Must(t, err)
	jars, err := testcluster.ClassPath(t.Context())
	rig.Must(t, err)
	dir, hosts := t.TempDir(), "127.0.0.1 localhost\n"
	for _, n := range c.Nodes() {
		hosts += "127.0.0.1 " + n.Name + "\n"
	}
	machine, err := os.Hostname()
	rig.Must(t, err)
	rig.Must(t, os.WriteFile(filepath.Join(dir, "hosts"), []byte(hosts+"127.0.0.1 "+machine+"\n"), 0o600))
	rig.Must(t, os.WriteFile(filepath.Join(dir, "Clients.java"), source, 0o600))
	cmd := exec.CommandContext(t.Context(), "java", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-Djdk.net.hosts.file="+filepath.Join(dir, "hosts"),
		"-cp", c.ConfDir()+string(os.PathListSeparator)+jars, filepath.Join(dir, "Clients.java"))
	cmd.Env = append(os.Environ(), "HADOOP_USER_NAME="+c.Superuser())
	log, err := os.Create(filepath.Join(dir, "log"))
	rig.Must(t, err)
	cmd.Stderr = log
	in, err := cmd.StdinPipe()
	rig.Must(t, err)
	out, err := cmd.StdoutPipe()
	rig.Must(t, err)
	rig.Must(t, cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Wait() // The test's end kills it.
		if t.Failed() {
			t.Logf("the end of the Java client's log:\n%s", testcluster.Tail(log.Name()))
		}
		log.Close()
	})
	return &java{in, bufio.NewReader(out)}
}

func (j *java) ask(t *testing.T, words ...string) string {
	t.Helper()
	fmt.Fprintln(j.in, strings.Join(words, " "))
	answer, err := j.out.ReadString('\n')
	if err != nil || strings.HasPrefix(answer, "failed") {
		t.Fatalf("Java's %.100q: %s %v", words, answer, err)
	}
	return strings.TrimSpace(answer)
}

func (j *java) wantRead(t *testing.T, how string, f rig.File, more ...string) {
	t.Helper()
	if got := j.ask(t, append([]string{how, f.Path}, more...)...); got != hashOf(f.Data) {
		t.Errorf("Java's %s gives the wrong bytes of %s", how, f.Path)
	}
}

// checksums gives both kinds, of the whole file and up to the middle of a chunk in each block.
func (j *java) checksums(t *testing.T, c *testcluster.Cluster, f rig.File) (all []string) {
	t.Helper()
	info, err := c.Stat(f.Path)
	rig.Must(t, err)
	var end int64
	for _, b := range info.Blocks {
		end += b.Length
		for _, mode := range []string{"MD5MD5CRC", "COMPOSITE_CRC"} {
			all = append(all, j.ask(t, "checksum", f.Path, mode, fmt.Sprint(end-b.Length/3)))
			if end == info.Length {
				all = append(all, j.ask(t, "checksum", f.Path, mode, fmt.Sprint(end)))
			}
		}
	}
	return all
}

func wantColinmarc(t *testing.T, c *testcluster.Cluster, files ...rig.File) {
	t.Helper()
	client, err := colinmarc.NewClient(colinmarc.ClientOptions{Addresses: []string{c.NameNode()}, User: c.Superuser()})
	rig.Must(t, err)
	defer client.Close()
	for _, f := range files {
		if got, err := client.ReadFile(f.Path); err != nil || hashOf(got) != hashOf(f.Data) {
			t.Errorf("colinmarc/hdfs reads %d bytes of %s: %v", len(got), f.Path, err)
		}
	}
}

// installNative returns the directory that has the Rust client's Python package.
func installNative(t *testing.T) string {
	dir := t.TempDir()
	rig.StartProgram(t, rig.WaitLimit, "python3", "-m", "pip", "install", "--quiet", "--only-binary=:all:", "--target", dir, hdfsNative).WantExit(t, 0)
	return dir
}

func wantNative(t *testing.T, dir string, c *testcluster.Cluster, files ...rig.File) {
	t.Helper()
	const script = `import hashlib, os, sys
sys.path.insert(0, sys.argv[1])
os.environ["HADOOP_USER_NAME"] = sys.argv[3]
from hdfs_native import Client
client = Client("hdfs://" + sys.argv[2])
for path in sys.argv[4:]:
    print(hashlib.sha256(client.read(path).read()).hexdigest())
`
	args, want := []string{"-c", script, dir, c.NameNode(), c.Superuser()}, ""
	for _, f := range files {
		args, want = append(args, f.Path), want+hashOf(f.Data)+"\n"
	}
	if got := rig.StartProgram(t, rig.WaitLimit, "python3", args...).WantExit(t, 0).Stdout.String(); got != want {
		t.Errorf("hdfs-native reads\n%swant\n%s", got, want)
	}
}
