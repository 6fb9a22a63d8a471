package jvm

import (
	"encoding/xml"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
)

// A java runs Hadoop's client with our jar. HADOOP_VERSION chooses the client, as it does the cluster.
type java struct {
	confDir    string
	classpath  string
	properties []string

	dir    string // Where it was built.
	jar    string
	hadoop string // Its client and the tests' libraries, as a class path.
}

func buildJava(t testing.TB) *java {
	t.Helper()
	// go test reuses a result until a file that the test itself has read changes, hence the copies.
	dir := t.TempDir()
	in := func(name string) string { return filepath.Join(dir, name) }
	rig.Must(t, os.CopyFS(in("client/src"), os.DirFS("../../../../client/java/src")))
	rig.Must(t, os.CopyFS(in("tests"), os.DirFS("java")))
	pom, err := os.ReadFile("../../../../client/java/pom.xml")
	rig.Must(t, err)
	write(t, in("client/pom.xml"), pom)

	tool(t, "mvn", "-B", "-q", "-f", in("client/pom.xml"), "package")
	gather := []string{"-B", "-q", "-f", in("tests/pom.xml"), "-Dmdep.outputFile=" + in("classpath"),
		"dependency:build-classpath", "dependency:copy"}
	if version := os.Getenv("HADOOP_VERSION"); version != "" {
		gather = append(gather, "-Dhadoop.version="+version)
	}
	tool(t, "mvn", gather...)
	jars, err := os.ReadFile(in("classpath"))
	rig.Must(t, err)

	j := &java{confDir: t.TempDir(), dir: dir, jar: in("client/target/hdfsraid-client.jar"), hadoop: string(jars)}
	j = j.with(j.jar, j.hadoop)
	tool(t, "javac", "-proc:none", "-cp", j.classpath, "-d", in("classes"), in("tests/Cat.java"), in("tests/Contract.java"), in("tests/Reads.java"))
	return j
}

// with returns a copy that has only these on its class path, after the config and the tests.
func (j *java) with(entries ...string) *java {
	other := *j
	other.classpath = classpath(append([]string{j.confDir, filepath.Join(j.dir, "classes")}, entries...))
	return &other
}

// oldHadoop is j.hadoop with a client that java/pom.xml lists in place of its own.
func (j *java) oldHadoop(version string) string {
	entries := slices.DeleteFunc(filepath.SplitList(j.hadoop), func(jar string) bool { return strings.HasPrefix(filepath.Base(jar), "hadoop-") })
	for _, name := range []string{"hadoop-client-api-" + version, "hadoop-client-runtime-" + version, "commons-logging-1.1.3", "htrace-core4-4.1.0-incubating"} {
		entries = append(entries, filepath.Join(j.dir, "tests/target/dependency", name+".jar"))
	}
	return classpath(entries)
}

func classpath(entries []string) string { return strings.Join(entries, string(os.PathListSeparator)) }

func tool(t testing.TB, name string, args ...string) {
	t.Helper()
	if _, err := exec.LookPath(name); err != nil {
		t.Fatalf("%v; scripts/need-java installs a JDK and Maven", err)
	}
	rig.StartProgram(t, 3*rig.WaitLimit, name, args...).WantExit(t, 0)
}

func write(t testing.TB, path string, content []byte) {
	t.Helper()
	rig.Must(t, os.WriteFile(path, content, 0o600))
}

// configure writes one of Hadoop's configuration files.
func (j *java) configure(t testing.TB, name string, settings map[string]string) {
	t.Helper()
	type property struct {
		Name  string `xml:"name"`
		Value string `xml:"value"`
	}
	var file struct {
		XMLName    xml.Name   `xml:"configuration"`
		Properties []property `xml:"property"`
	}
	for name, value := range settings {
		file.Properties = append(file.Properties, property{name, value})
	}
	text, err := xml.Marshal(file)
	rig.Must(t, err)
	write(t, filepath.Join(j.confDir, name), text)
}

func (j *java) start(t testing.TB, args ...string) *rig.Process {
	t.Helper()
	flags := append([]string{"-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1",
		"-Dorg.slf4j.simpleLogger.log.org.apache.hadoop.fs.contract=warn", "-cp", j.classpath}, j.properties...)
	return rig.StartProgram(t, 2*rig.WaitLimit, "java", append(flags, args...)...)
}

// shell is hadoop fs.
func (j *java) shell(t testing.TB, args ...string) *rig.Process {
	t.Helper()
	p := j.start(t, append([]string{"org.apache.hadoop.fs.FsShell"}, args...)...)
	p.Wait()
	return p
}

var successes = regexp.MustCompile(`(\d+) tests successful`)

// junit runs test classes, of which at least atLeast tests must pass and none fail. It returns the log.
func (j *java) junit(t *testing.T, atLeast int, classes ...string) string {
	t.Helper()
	args := []string{"org.junit.platform.console.ConsoleLauncher", "execute", "--disable-banner", "--disable-ansi-colors"}
	for _, class := range classes {
		args = append(args, "--select-class=org.apache.hadoop.hdfs."+class)
	}
	p := j.start(t, args...)
	code, passed := p.Wait(), 0
	if match := successes.FindSubmatch(p.Stdout.Bytes()); match != nil {
		passed, _ = strconv.Atoi(string(match[1]))
	}
	if code != 0 || passed < atLeast {
		t.Fatalf("exit code %d, and %d tests passed of at least %d\n%s\n%s", code, passed, atLeast, &p.Stderr, &p.Stdout)
	}
	t.Logf("%d tests passed", passed)
	return p.Stderr.String()
}
