//go:build production

package production

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
)

const (
	realm   = "CLUSTER.TEST"
	keytabs = "/etc/security/keytabs/"
)

func (s *site) kdcHost() *host { return s.masters[2] }

func (s *site) writeKerberosFiles(t *testing.T) {
	rig.Must(t, os.MkdirAll(s.path("etc", "security", "keytabs"), 0o755))
	writeFile(t, s.path("etc/krb5.conf"), 0o644,
		"[libdefaults]",
		"default_realm = "+realm,
		"default_ccache_name = FILE:/var/tmp/krb5cc_%{uid}",
		"[realms]",
		realm+" = {",
		"  kdc = "+s.kdcHost().fqdn(),
		"}",
		"[domain_realm]",
		"."+domain+" = "+realm)
	writeFile(t, s.path("etc/krb5kdc/kdc.conf"), 0o644,
		"[realms]",
		realm+" = {",
		"  database_name = /var/lib/principals",
		"  key_stash_file = /var/lib/stash",
		"  supported_enctypes = aes256-cts-hmac-sha1-96:normal aes128-cts-hmac-sha1-96:normal",
		"  default_principal_flags = +preauth",
		"}",
		"[logging]",
		"kdc = STDERR")
}

// startKDC gives each host the keys of its own principals, and no others.
func (s *site) startKDC(t *testing.T) {
	s.kdcHost().sh(t, "kdb5_util create -s -P throwaway")
	for _, h := range s.masters {
		s.issueKeytabs(t, h, "hdfs", "nn/", "jn/", "HTTP/", "hdfs")
	}
	for _, h := range s.workers {
		s.issueKeytabs(t, h, "hdfs", "dn/", "HTTP/")
	}
	s.issueKeytabs(t, s.raid, raidNodeUser, "hdfsraid/", "dn/", "HTTP/")
	s.issueKeytabs(t, s.edge, reader, reader)
	s.serve(t, "kdc", s.kdcHost(), "root", "krb5kdc", "-n").awaitPort(t, 88)

	s.edge.run(t, 0, reader, "kinit", "-k", "-t", keytabs+reader+".keytab", reader)
	s.adminHost().run(t, 0, "hdfs", "kinit", "-k", "-t", keytabs+"hdfs.keytab", "hdfs")
}

// issueKeytabs puts a keytab for each name on a host, for a group to read. A name that ends in a slash is a service of that host.
func (s *site) issueKeytabs(t *testing.T, h *host, group string, names ...string) {
	for _, name := range names {
		principal := strings.Replace(name, "/", "/"+h.fqdn(), 1)
		keytab := strings.TrimSuffix(name, "/") + ".keytab"
		courier := s.path(keytab)
		s.kdcHost().sh(t, fmt.Sprintf("kadmin.local getprinc %[1]s || kadmin.local addprinc -randkey %[1]s; kadmin.local ktadd -norandkey -k %[2]q %[1]s", principal, courier))
		h.sh(t, fmt.Sprintf("install -g %s -m 640 %[2]q %[3]s; rm %[2]q", group, courier, keytabs+keytab))
	}
}
