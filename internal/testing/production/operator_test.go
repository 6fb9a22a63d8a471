//go:build production

package production

import (
	"encoding/json"
	"fmt"
	"os"
	"path"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
)

// config has only what the guide and the page on security ask for. It takes a last line for the first policy.
const config = `cluster:
  hadoop_conf_dir: /etc/hadoop/conf
  keytab: /etc/security/keytabs/hdfsraid.keytab
  principal: hdfsraid/_HOST@CLUSTER.TEST
listen: 0.0.0.0:50091
web:
  url: https://raid1.cluster.test:50091
  tls_cert: /etc/hadoop/conf/cert.pem
  tls_key: /etc/hadoop/conf/key.pem
  tls_ca: /etc/hadoop/conf/cert.pem
  token_file: /etc/hdfsraid/token
stand_in:
  listen: 0.0.0.0:9876
  keytab: /etc/security/keytabs/dn.keytab
  principal: dn/_HOST@CLUSTER.TEST
policies:
  - paths: [/data]
    code: rs-6-3
    %s
  - paths: [/warehouse]
    code: auto
    bundle: true`

// A walk is a site, and the files that its reader has put there.
type walk struct {
	*site
	files []rig.File
}

func (w *walk) configure(t *testing.T, policyLine string) {
	writeFile(t, w.path(configFile), 0o644, fmt.Sprintf(config, policyLine))
}

// put writes files of the given sizes into a directory. They are old enough for a policy's default.
func (w *walk) put(t *testing.T, dir, prefix string, sizes ...int) {
	t.Helper()
	command := []string{"hdfs", "dfs", "-put", "-p", "-d"}
	for i, size := range sizes {
		f := rig.File{Path: path.Join(dir, fmt.Sprint(prefix, i))}
		f.Data = rig.Content(t, f.Path, size)
		w.files = append(w.files, f)
		source := w.path(path.Base(f.Path))
		rig.Must(t, os.WriteFile(source, f.Data, 0o644))
		rig.Must(t, os.Chtimes(source, time.Time{}, time.Now().Add(-48*time.Hour)))
		w.edge.run(t, 0, "root", "chown", reader+":"+reader, source)
		command = append(command, source)
	}
	w.edge.run(t, 0, reader, append(command, dir)...)
}

// wantStockRead reads every file with Hadoop's own client, at its default settings.
func (w *walk) wantStockRead(t *testing.T) {
	t.Helper()
	command := []string{"hdfs", "dfs", "-cat"}
	var want strings.Builder
	for _, f := range w.files {
		command = append(command, f.Path)
		want.Write(f.Data)
	}
	began := time.Now()
	if got := w.edge.run(t, 0, reader, command...); got != want.String() {
		t.Fatalf("Hadoop's client read %d bytes that are not the %d that it wrote", len(got), want.Len())
	}
	t.Logf("Hadoop's client read all files in %v", time.Since(began).Round(time.Second))
}

// wantWebRead reads a file with curl, from the WebHDFS at a host and port.
func (w *walk) wantWebRead(t *testing.T, address string, f rig.File) {
	t.Helper()
	began := time.Now()
	got := w.edge.run(t, 0, reader, "curl", "-sSL", "--fail-with-body", "--negotiate", "-u", ":", "--cacert", confDir+"/cert.pem",
		"https://"+address+"/webhdfs/v1"+f.Path+"?op=OPEN")
	if got != string(f.Data) {
		t.Fatalf("curl read %d bytes of %s that are not the file's", len(got), f.Path)
	}
	t.Logf("curl read %s from %s in %v", f.Path, address, time.Since(began).Round(100*time.Millisecond))
}

// operate runs one of our programs as the operator, and logs what it says.
func (w *walk) operate(t *testing.T, wantExit int, command ...string) string {
	t.Helper()
	began := time.Now()
	p := w.raid.start(t, operator, command...)
	got := p.Wait()
	t.Logf("$ %s (%v)\n%s%s", strings.Join(command, " "), time.Since(began).Round(time.Second), &p.Stdout, &p.Stderr)
	if got != wantExit {
		t.Fatalf("exit code %d, want %d", got, wantExit)
	}
	return p.Stdout.String()
}

// A report is part of what raidshell fsck says.
type report struct {
	Verdict string
	States  map[string]int `json:"files_by_state"`
	Down    []string       `json:"down_nodes"`
}

// awaitFsck waits for a verdict, with so many files raided and nodes down. No file may seem lost meanwhile.
func (w *walk) awaitFsck(t *testing.T, verdict string, raided, down int) {
	t.Helper()
	began := time.Now()
	await(t, func() string {
		p := w.raid.start(t, operator, "raidshell", "fsck", "--json")
		p.Wait()
		var r report
		if err := json.Unmarshal(p.Stdout.Bytes(), &r); err != nil || r.Verdict == "unrecoverable" {
			t.Fatalf("fsck says %s%s", &p.Stdout, &p.Stderr)
		}
		if !regexp.MustCompile("^("+verdict+")$").MatchString(r.Verdict) || r.States["raided"] != raided || len(r.Down) != down {
			return fmt.Sprintf("fsck is not %s with %d raided and %d down: %s", verdict, raided, down, &p.Stdout)
		}
		return ""
	})
	t.Logf("fsck says %s, %d raided and %d down after %v", verdict, raided, down, time.Since(began).Round(time.Second))
}

// blockMap returns where Hadoop's own fsck says that each block's replicas are.
func (w *walk) blockMap(t *testing.T) string {
	t.Helper()
	var blocks []string
	replica := regexp.MustCompile(`blk_\d+|\[10\.[0-9.]+:` + fmt.Sprint(dataPort))
	for line := range strings.Lines(w.admin(t, "fsck", "/", "-files", "-blocks", "-locations")) {
		if words := replica.FindAllString(line, -1); len(words) == 2 {
			blocks = append(blocks, strings.Join(words, " "))
		}
	}
	return strings.Join(blocks, "\n")
}

func wantText(t *testing.T, got string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(got, want) {
			t.Fatalf("%q is missing from:\n%s", want, got)
		}
	}
}
