package conf

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/config/textfile"
)

func property(name, value string) string {
	return "<property>\n<name>" + name + "</name>\n<value>" + value + "</value>\n</property>\n"
}

func site(parts ...string) string {
	return `<?xml version="1.0" encoding="UTF-8"?>` + "\n" + `<configuration xmlns:xi="http://www.w3.org/2001/XInclude">` +
		strings.Join(parts, "") + "</configuration>\n"
}

func load(t *testing.T, files map[string]string) (Conf, error) {
	return Load(write(t, files), "yarn-site.xml")
}

func write(t *testing.T, files map[string]string) (dir string) {
	dir = t.TempDir()
	for name, text := range files {
		path := filepath.Join(dir, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestLoad(t *testing.T) {
	t.Setenv("SET", "yes")
	t.Setenv("EMPTY", "")
	got, err := load(t, map[string]string{
		"core-site.xml": site(property("replaced", "core"), property("fs.default.name", "old"),
			"<property><name>fixed</name><value>core</value><final>true</final></property>",
			`<xi:include href="more.xml"><xi:fallback>`+property("unused", "x")+`</xi:fallback></xi:include>`,
			`<xi:include href="absent.xml"><xi:fallback>`+property("fallback", "x")+`</xi:fallback></xi:include>`,
			property("nested", "${a${env.SET}}/${replaced}"), property("unbound", "${nothing}/${replaced}"), property("loop", "${loop}"),
			property("env", "${env.EMPTY:-a}${env.EMPTY-b}${env.HDFSRAID_UNSET-c-d}")),
		"more.xml":      site(property("ayes", "included")),
		"hdfs-site.xml": site(property(" replaced ", "\n hdfs "), property("fixed", "hdfs"), property("ayes", "")),
		"yarn-site.xml": site(`<property name="short" value="&lt;"/>`),
	})
	want := Conf{
		"replaced": "hdfs", "fs.defaultFS": "old", "fixed": "core", "ayes": "included", "fallback": "x", "short": "<",
		"nested": "included/\n hdfs", "unbound": "${nothing}/${replaced}", "loop": "${loop}", "env": "ac-d",
	}
	if err != nil || !maps.Equal(got, want) {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
}

func TestRefusals(t *testing.T) {
	for want, text := range map[string]string{
		"core-site.xml: XML syntax error on line 2": site("<property></value>"),
		"copy it from the cluster again":            "",
		"over 16 MiB":                               strings.Repeat(" ", maxBytes+1),
		"its variables":                             site(property("a", strings.Repeat("x", 1<<19)), property("b", "${a}${a}${a}")),
	} {
		if _, err := load(t, map[string]string{"core-site.xml": text}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestNameservice(t *testing.T) {
	for _, c := range []struct {
		defaultFS, name string
		given           []string
		want            string
	}{
		{"hdfs://ha", "", nil, "{ha [a:1 b:8020]}"},
		{"HDFS://ha:8020/", "", nil, "{ha [a:1 b:8020]}"},
		{"hdfs://b", "", nil, "{ha [a:1 b:8020]}"},
		{"hdfs://ha", "one", nil, "{one [c:3]}"},
		{"hdfs://ha", "", []string{"C:3"}, "{one [C:3]}"},
		{"elsewhere:9000", "", nil, "{ [elsewhere:9000]}"},
		{"viewfs://all", "one", nil, "{one [c:3]}"},
		{"viewfs://all", "", nil, "mount table"},
		{"s3a://bucket", "", nil, "several nameservices"},
		{"hdfs://ha", "nowhere", nil, `and not "nowhere"`},
		{"hdfs://empty", "", nil, "has no NameNode"},
		{"", "", []string{"a:1", "c:3"}, "only one"},
		{"", "ha", []string{"c:3"}, "only one"},
	} {
		const rpc = "dfs.namenode.rpc-address."
		ns, err := Conf{
			"fs.defaultFS": c.defaultFS, "dfs.nameservices": "ha, one,empty", "dfs.ha.namenodes.ha": "x, y",
			rpc + "ha.x": "a:1", rpc + "ha.y": "b", rpc + "one": "c:3",
		}.Nameservice(c.name, c.given)
		got := fmt.Sprint(ns)
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, c.want) {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestTheInternalNameserviceIsTheDefault(t *testing.T) {
	for defaultFS, want := range map[string]string{"s3a://bucket": "{prod [a:1]}", "": "{prod [a:1]}", "hdfs://dr": "{dr [b:2]}"} {
		ns, err := Conf{
			"fs.defaultFS": defaultFS, "dfs.nameservices": "dr,prod", "dfs.internal.nameservices": "prod",
			"dfs.namenode.rpc-address.prod": "a:1", "dfs.namenode.rpc-address.dr": "b:2",
		}.Nameservice("", nil)
		if err != nil || fmt.Sprint(ns) != want {
			t.Errorf("%q: got %v, %v", defaultFS, ns, err)
		}
	}
}

func FuzzLoad(f *testing.F) {
	f.Add(site(property("fs.defaultFS", "hdfs://${a}"), property("a", "b")))
	f.Add(site(property("dfs.nameservices", "a"), property("dfs.namenode.rpc-address.a", "[::1]")))
	f.Fuzz(func(t *testing.T, text string) {
		if regexp.MustCompile("href|SYSTEM|PUBLIC").MatchString(textfile.Decode([]byte(text))) {
			return // It could name any file of this host.
		}
		c, _ := load(t, map[string]string{"core-site.xml": text})
		for name, value := range c {
			if value != strings.TrimSpace(value) || len(value) > maxValueBytes {
				t.Errorf("%s is %q", name, value)
			}
		}
		if ns, err := c.Nameservice("", nil); err == nil && ns.Name != "" && len(ns.NameNodes) == 0 {
			t.Errorf("%+v has no NameNode", ns)
		}
	})
}
