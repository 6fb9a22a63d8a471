package conf

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

func withDoctype(doctype string, parts ...string) string {
	return strings.Replace(site(parts...), "<configuration", "<!DOCTYPE configuration "+doctype+">\n<configuration", 1)
}

func samples() map[string]map[string]string {
	const core, hdfs, rpc, principal = "core-site.xml", "hdfs-site.xml", "dfs.namenode.rpc-address.", "dfs.namenode.kerberos.principal"
	wide, _ := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(strings.Replace(site(property("b", "é")), "UTF-8", "UTF-16", 1))
	return map[string]map[string]string{
		"entities": {core: withDoctype(`[
			<!-- <!ENTITY host "commented out"> -->
			<!ENTITY nn "&host;:8020"> <!ENTITY host 'nn1'> <!ENTITY host "second">
			<!ENTITY said 'a "b" > &#99;&#x64; &#38;#60; &amp;'>
			<!ENTITY whole "<property><name>whole</name><value>&nn;</value></property>">]`,
			property("fs.defaultFS", "hdfs://&nn;"), "&whole;<!-- &absent; -->", property("kept", "<![CDATA[&nn;]]>&amp;nn;"),
			`<property name="said" value="&said;"/>`)},
		"entities in other files": {
			core: withDoctype(`SYSTEM "site.dtd" [<!ENTITY more SYSTEM "more.xml"> <!ENTITY % names SYSTEM "sub/names.ent"> %names;]`,
				"&more;", property("c", "&c; &d;")),
			"more.xml":      `<?xml version="1.0" encoding="ISO-8859-1"?>` + property("a", "\xe9") + property("b", "&c;"),
			"sub/names.ent": `<!ENTITY c "inner">`,
			"site.dtd":      `<!ENTITY c "outer"><!ENTITY d "outer">`,
		},
		"includes": {
			core: site(`<xi:include href="sub/a.xml"><xi:fallback>`+property("unused", "x")+`</xi:fallback></xi:include>`,
				`<xi:include href="absent.xml"><xi:fallback>`+property("fallback", "x")+`</xi:fallback></xi:include>`,
				"<configuration>"+property("nested", "x")+"</configuration>"),
			"sub/a.xml": site(`<xi:include href="b.xml"/>`), "b.xml": property("b", "top"), "sub/b.xml": property("b", "beside"),
		},
		"final and empty": {
			core: site(property("kept", "core"), property("emptied", "core"), property("blank", "core"),
				`<property name="fixed" value="core" final="true"/><property><name>unset</name><final>true</final></property>`,
				"<property><name>loose</name><value>core</value><final> true </final></property>"),
			hdfs: site(property("kept", ""), `<property name="emptied" value=""/>`, property("blank", " "), property("fixed", "hdfs"),
				property("unset", "hdfs"), property("loose", "hdfs"), "<property><value>nameless</value></property>",
				"<property><name>twice</name><value>1</value><value>2<!-- and -->3</value><value/></property>"),
		},
		"variables": {core: site(property("a", " x "), property("b", "${a}${env.SET}${nothing}${a}"), property("loop", "${a}${loop}"),
			property("c", "${env.HDFSRAID_UNSET:-${a}} ${env.HDFSRAID_UNSET} ${user.name}"), property("env.HDFSRAID_UNSET", "property"))},
		"encodings": {core: strings.Replace(site(property("a", "\xd6\xd0")), `1.0" encoding="UTF-8`, `1.1" encoding="GBK`, 1), hdfs: wide},
		"older names": {
			core: site(property("fs.defaultFS", "new"), property("fs.default.name", "hdfs://prod"), property("uses", "${fs.default.name}"),
				`<property name="dfs.socket.timeout" value="1" final="true"/>`),
			hdfs: site(property("dfs.federation.nameservices", "prod"), property(rpc+"prod", "a:1"), property("dfs.replication.min", "2"),
				property("dfs.client.socket-timeout", "2"), property(principal, "all")),
		},
		"keys of one NameNode": {hdfs: site(property("dfs.nameservices", "dr,prod"), property("dfs.internal.nameservices", "prod"),
			property("dfs.ha.namenodes.prod", "x, y"), property(rpc+"prod.x", "a:1"), property(rpc+"prod.y", "b:1"), property(rpc+"dr", "c:1"),
			property(principal, "all"), property(principal+".prod", "pair"), property(principal+".prod.y", "own"))},
	}
}

func TestAsHadoopReadsThem(t *testing.T) {
	t.Setenv("SET", "yes")
	names := map[string]string{}
	for name, files := range samples() {
		names[write(t, files)] = name
	}
	var hadoop struct {
		Renamed map[string]string
		Dirs    map[string]struct {
			Values    Conf
			NameNodes [][3]string // The nameservice, the address and the principal.
		}
	}
	out := testcluster.RunJava(t, "testdata/Dump.java", slices.Collect(maps.Keys(names))...)
	if err := json.Unmarshal(out, &hadoop); err != nil {
		t.Fatalf("%v in %s", err, out)
	}
	if len(hadoop.Renamed) == 0 {
		t.Error("Hadoop lists no renamed key")
	}
	for old, want := range hadoop.Renamed {
		old = strings.TrimPrefix(old, "org.apache.hadoop.shaded.") // The client jars take io.* for a package to relocate.
		if got := currentName(old); got != want {
			t.Errorf("%s is now %s, and we have %s", old, want, got)
		}
	}
	for dir, name := range names {
		want := hadoop.Dirs[dir]
		got, err := Load(dir)
		if err != nil || len(got) == 0 || !maps.Equal(got, want.Values) {
			t.Errorf("%s: %v\n got %q\nwant %q", name, err, got, want.Values)
		}
		var namenodes [][3]string
		if ns, err := got.Nameservice("", nil); err == nil && ns.Name != "" {
			for _, address := range ns.NameNodes {
				namenodes = append(namenodes, [3]string{ns.Name, address, got.ForNameNode("dfs.namenode.kerberos.principal", ns.Name, address)})
			}
		}
		if !slices.Equal(namenodes, want.NameNodes) {
			t.Errorf("%s: the NameNodes are %q, want %q", name, namenodes, want.NameNodes)
		}
	}
}
