//go:build production

package production

import (
	"embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

//go:embed java
var pom embed.FS

const (
	confDir   = "/etc/hadoop/conf"
	blockSize = 2 << 20 // So that a few MiB make several stripes.

	dataPort    = 9866
	ipcPort     = 9867
	journalPort = 8485
	clientPort  = 8020
)

// launcher stands for Hadoop's script of that name. It takes the path of java.
const launcher = `#!/bin/sh
case $1 in
namenode) class=hdfs.server.namenode.NameNode ;;
datanode) class=hdfs.server.datanode.DataNode ;;
journalnode) class=hdfs.qjournal.server.JournalNode ;;
dfs) class=fs.FsShell ;;
dfsadmin) class=hdfs.tools.DFSAdmin ;;
haadmin) class=hdfs.tools.DFSHAAdmin ;;
fsck) class=hdfs.tools.DFSck ;;
esac
shift
export KRB5CCNAME=FILE:/var/tmp/krb5cc_$(id -u) HADOOP_HOME=/usr/lib/hadoop
exec %q -Xmx384m -XX:+UseSerialGC -XX:-UsePerfData -XX:TieredStopAtLevel=1 \
	-XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote --add-opens=java.base/java.lang=ALL-UNNAMED \
	-Djava.net.preferIPv4Stack=true -Djava.io.tmpdir=/var/tmp \
	-cp '/etc/hadoop/conf:/usr/lib/hadoop/*' org.apache.hadoop.$class "$@"`

// adminHost is where HDFS's own superuser is logged in. It is never cut off.
func (s *site) adminHost() *host { return s.masters[2] }

func (s *site) admin(t *testing.T, args ...string) string {
	t.Helper()
	return s.adminHost().run(t, 0, "hdfs", append([]string{"hdfs"}, args...)...)
}

func (s *site) installHadoop(t *testing.T) {
	built, err := testcluster.BuildAddOn(t.Context(), pom)
	rig.Must(t, err)
	rig.Must(t, os.CopyFS(s.path("usr/lib/hadoop"), os.DirFS(filepath.Join(built, "jars"))))
	java, err := exec.LookPath("java")
	rig.Must(t, err)
	writeFile(t, s.path("usr/bin/hdfs"), 0o755, fmt.Sprintf(launcher, java))

	// Maven's jars lack the daemons' web pages, but the daemons only ask for their folders.
	for _, app := range []string{"hdfs", "datanode", "journal", "static"} {
		rig.Must(t, os.MkdirAll(s.path(confDir, "webapps", app), 0o755))
	}
	writeFile(t, s.path(confDir, "log4j.properties"), 0o644,
		"log4j.rootLogger=INFO, out",
		"log4j.appender.out=org.apache.log4j.ConsoleAppender",
		"log4j.appender.out.target=System.err",
		"log4j.appender.out.layout=org.apache.log4j.PatternLayout",
		"log4j.appender.out.layout.ConversionPattern=%d %p %c{1}: %m%n")
	writeFile(t, s.path(confDir, "rack-of"), 0o755, "#!/bin/sh",
		`for host; do echo "/rack$(getent ahostsv4 "$host" | head -1 | cut -d. -f2)"; done`)
	allowed := []string{s.raid.fqdn()}
	for _, h := range s.workers {
		allowed = append(allowed, h.fqdn())
	}
	writeFile(t, s.path(confDir, "dfs.hosts"), 0o644, allowed...)
	s.writeCertificate(t)
	for name, conf := range map[string]map[string]string{
		"core-site.xml":     coreSite,
		"hdfs-site.xml":     s.hdfsSite(),
		"hadoop-policy.xml": policy,
		"ssl-server.xml":    {"ssl.server.keystore.location": confDir + "/keys.p12", "ssl.server.keystore.password": "throwaway"},
		"ssl-client.xml":    {"ssl.client.truststore.location": confDir + "/trust.p12", "ssl.client.truststore.password": "throwaway"},
	} {
		rig.Must(t, testcluster.WriteSite(s.path(confDir, name), conf))
	}
}

// writeCertificate makes one certificate for the whole domain, which signs itself.
func (s *site) writeCertificate(t *testing.T) {
	local(t, "sh", "-ec", `cd "$1"
openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj "/CN=$2" -addext "subjectAltName=DNS:*.$2" -keyout key.pem -out cert.pem
openssl pkcs12 -export -inkey key.pem -in cert.pem -passout pass:throwaway -out keys.p12
keytool -importcert -noprompt -file cert.pem -storepass throwaway -keystore trust.p12
chmod 644 *.pem *.p12`, "sh", s.path(confDir), domain)
}

var coreSite = map[string]string{
	"fs.defaultFS":                     "hdfs://warehouse",
	"fs.trash.interval":                "1440",
	"hadoop.tmp.dir":                   "/var/lib/hadoop",
	"net.topology.script.file.name":    confDir + "/rack-of",
	"hadoop.security.authentication":   "kerberos",
	"hadoop.security.authorization":    "true",
	"hadoop.rpc.protection":            "privacy",
	"hadoop.security.auth_to_local":    "RULE:[2:$1@$0]([ndj]n@" + realm + ")s/.*/hdfs/\nDEFAULT",
	"hadoop.proxyuser.hdfsraid.hosts":  "raid1." + domain,
	"hadoop.proxyuser.hdfsraid.groups": reader,
}

var policy = map[string]string{
	"security.service.authorization.default.acl": "hdfs",
	"security.client.protocol.acl":               "hdfs,hdfsraid," + reader,
	"security.client.datanode.protocol.acl":      "*",
	"security.namenode.protocol.acl":             "hdfs,hdfsraid",
}

func (s *site) hdfsSite() map[string]string {
	var journals []string
	for _, h := range s.masters {
		journals = append(journals, fmt.Sprint(h.fqdn(), ":", journalPort))
	}
	conf := map[string]string{
		"dfs.nameservices":                             "warehouse",
		"dfs.ha.namenodes.warehouse":                   "nn1,nn2",
		"dfs.client.failover.proxy.provider.warehouse": "org.apache.hadoop.hdfs.server.namenode.ha.ConfiguredFailoverProxyProvider",
		"dfs.namenode.shared.edits.dir":                "qjournal://" + strings.Join(journals, ";") + "/warehouse",
		"dfs.journalnode.edits.dir":                    "/var/lib/hadoop/journal",
		"dfs.datanode.data.dir":                        "/var/lib/hadoop/disk1,/var/lib/hadoop/disk2",
		"dfs.hosts":                                    confDir + "/dfs.hosts",
		"dfs.blocksize":                                fmt.Sprint(blockSize),
		"dfs.permissions.superusergroup":               superusers,
		"dfs.block.access.token.enable":                "true",
		"dfs.data.transfer.protection":                 "privacy",
		"dfs.encrypt.data.transfer.cipher.suites":      "AES/CTR/NoPadding",
		"dfs.http.policy":                              "HTTPS_ONLY",
		"dfs.web.authentication.kerberos.principal":    "HTTP/_HOST@" + realm,
		"dfs.web.authentication.kerberos.keytab":       keytabs + "HTTP.keytab",
	}
	for daemon, name := range map[string]string{"namenode": "nn", "datanode": "dn", "journalnode": "jn"} {
		conf["dfs."+daemon+".kerberos.principal"] = name + "/_HOST@" + realm
		conf["dfs."+daemon+".keytab.file"] = keytabs + name + ".keytab"
		conf["dfs."+daemon+".kerberos.internal.spnego.principal"] = "HTTP/_HOST@" + realm
	}
	for i, h := range s.masters[:2] {
		for key, port := range map[string]int{"rpc": clientPort, "servicerpc": 8022, "https": 9871} {
			conf[fmt.Sprintf("dfs.namenode.%s-address.warehouse.nn%d", key, i+1)] = fmt.Sprint(h.fqdn(), ":", port)
		}
	}
	return conf
}

// startHadoop formats the cluster as an administrator would, and returns once all DataNodes are live and nn1 is active.
func (s *site) startHadoop(t *testing.T) {
	for _, h := range s.masters {
		s.serve(t, "journal-"+h.name, h, "hdfs", "hdfs", "journalnode")
	}
	for _, h := range s.masters {
		s.services["journal-"+h.name].awaitPort(t, journalPort)
	}
	for i, prepare := range []string{"-format", "-bootstrapStandby"} {
		s.masters[i].run(t, 0, "hdfs", "hdfs", "namenode", prepare, "-nonInteractive")
		s.serve(t, fmt.Sprint("nn", i+1), s.masters[i], "hdfs", "hdfs", "namenode").awaitPort(t, clientPort)
	}
	for _, h := range s.workers {
		// All disks are alike, as they are when a cluster is new.
		h.sh(t, "cd /var/lib/hadoop; for disk in disk1 disk2; do mkdir $disk; mount -t tmpfs -o size=4g tmpfs $disk; chown hdfs $disk; done")
		s.serve(t, h.name, h, "hdfs", "hdfs", "datanode")
	}
	for _, h := range s.workers {
		s.services[h.name].awaitPort(t, ipcPort)
	}
	s.admin(t, "haadmin", "-transitionToActive", "nn1")
	s.awaitReport(t, fmt.Sprintf("Live datanodes (%d)", len(s.workers)))
}

// awaitReport waits until `hdfs dfsadmin -report` has a line.
func (s *site) awaitReport(t *testing.T, line string) {
	t.Helper()
	await(t, func() string {
		if report := s.admin(t, "dfsadmin", "-report"); !strings.Contains(report, line) {
			return "the NameNode's report lacks " + line + ":\n" + report
		}
		return ""
	})
}
