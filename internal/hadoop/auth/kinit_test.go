package auth

import (
	"cmp"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

// Each case goes first to MIT's kinit and kvno, so that we are held only to what works there.
func TestWhereKinitWorks(t *testing.T) {
	// Trusts lead from A through B and C to D, and from B to E. The KDC knows only the first way.
	kdc := testcluster.StartKDC(t, "[capaths]\nA = {\nC = B\nD = B\nD = C\n}\nB = {\nD = C\n}\n", "A", "B", "C", "D", "E")
	for realm, names := range map[string][]string{
		"A": {"nn/a.test", "krbtgt/B@A"}, "B": {"nn/b.test", "krbtgt/B@A", "krbtgt/C@B", "krbtgt/E@B"},
		"C": {"nn/c.test", "krbtgt/C@B", "krbtgt/D@C"}, "D": {"nn/d.test", "krbtgt/D@C"}, "E": {"nn/e.test", "krbtgt/E@B"},
	} {
		script := "addprinc -pw new -kvno 7 ann\naddprinc -pw new -kvno 7 -requires_preauth bob\n"
		for _, name := range names {
			script += "addprinc -pw shared -requires_preauth " + name + "\n"
		}
		kdc.Run(t, "", script, "kadmin.local", "-r", realm, "-p", "admin")
	}
	// A key is its version, its password and its length in bits.
	keytab := func(user string, keys ...string) string {
		path, script := filepath.Join(t.TempDir(), "keytab"), ""
		for _, key := range keys {
			f := strings.Fields(key)
			script += fmt.Sprintf("addent -password -p %s@A -k %s -e aes%s-cts\n%s\n", user, f[0], f[2], f[1])
		}
		kdc.Run(t, "", script+"wkt "+path+"\n", "ktutil")
		return path
	}
	const (
		defaults = "[libdefaults]\ndefault_realm = A\ndns_lookup_kdc = false\ndns_canonicalize_hostname = false\n"
		realms   = "[realms]\nA = {\nkdc = KDC\n}\nB = {\nkdc = KDC\n}\nC = {\nkdc = KDC\n}\nD = {\nkdc = KDC\n}\nE = {\nkdc = KDC\n}\n"
		plain    = defaults + realms
	)
	conf := func(text string) string { return write(t, strings.ReplaceAll(text, "KDC", kdc.Addr)) }
	get := func(opts LoginOptions, service string) error {
		l, err := NewLogin(opts)
		if err != nil {
			return err
		}
		got, err := l.ticket(t.Context(), service)
		if err == nil && got.sealed.SName.PrincipalNameString()+"@"+got.sealed.Realm != service {
			err = fmt.Errorf("the ticket is for %v in %s", got.sealed.SName, got.sealed.Realm)
		}
		return err
	}
	right := keytab("ann", "7 new 256")
	for _, c := range []struct{ name, conf, keytab, user, service string }{
		{name: "old keys first", keytab: keytab("ann", "6 old 256", "6 old 128", "7 new 256", "7 new 128")},
		{name: "old keys last", keytab: keytab("ann", "7 new 256", "6 old 256")},
		{name: "a cipher that only the old keys have", keytab: keytab("ann", "6 old 256", "7 new 128")},
		{name: "a version that wrapped around", keytab: keytab("ann", "255 old 256", "7 new 256")},
		{name: "another version", keytab: keytab("ann", "1 new 256")},
		{name: "version zero", keytab: keytab("ann", "0 new 256")},
		{name: "another version, and no preauthentication", user: "bob", keytab: keytab("bob", "8 old 256", "9 new 256")},
		{name: "one trust", service: "nn/b.test@B"},
		{name: "two trusts by capaths", service: "nn/e.test@E", conf: plain + "[capaths]\nA = {\nE = B\n}\n"},
		{name: "two trusts by a referral", service: "nn/c.test@C"},
		{name: "three trusts by referrals", service: "nn/d.test@D"},
		{name: "nested braces", conf: defaults + "[realms]\nA = {\nauth_to_local_names = {\nkdc = hdfs\n}\nkdc = KDC\n}\n"},
		{name: "braces in a value", conf: defaults + "[realms]\nA = {\nauth_to_local = RULE:[1:$1](a{2})s/}//\nkdc = KDC\n}\n"},
		{name: "a brace on its own line", conf: defaults + "[realms]\nA =\n{\nkdc = KDC\n}\n"},
		{name: "a realm in two parts", conf: plain + "[realms]\nA = {\ndefault_domain = test\n}\n"},
		{name: "a preamble, quotes and stars", conf: "Our site\n" + defaults + "[realms]*\nA* = {\nkdc = \"KDC\"\n}*\n"},
		{name: "spellings", conf: "[libdefaults]\ndns_lookup_kdc = off\nticket_lifetime = 1d 0h 0m 0s\nclockskew = 5m\nudp_preference_limit = 0\n" + plain},
	} {
		t.Run(c.name, func(t *testing.T) {
			krb5, keys, service := conf(cmp.Or(c.conf, plain)), cmp.Or(c.keytab, right), cmp.Or(c.service, "nn/a.test@A")
			kdc.Run(t, krb5, "", "kinit", "-k", "-t", keys, cmp.Or(c.user, "ann"))
			kdc.Run(t, krb5, "", "kvno", service)
			for _, opts := range []LoginOptions{{Krb5Conf: krb5, Keytab: keys}, {Krb5Conf: krb5, TicketCache: kdc.Cache()}} {
				if err := get(opts, service); err != nil {
					t.Error(err)
				}
			}
		})
	}
	for _, c := range []struct{ keytab, service, want string }{
		{keytab("ann", "7 old 256"), "nn/a.test@A", "export the keytab again"},
		{keytab("bob", "1 old 256"), "nn/a.test@A", "export the keytab again"},
		{right, "nn/e.test@E", "the realm A has no trust that leads to E"},
		{right, "nn/absent.test@D", "does not know that service"},
	} {
		if err := get(LoginOptions{Krb5Conf: conf(plain), Keytab: c.keytab}, c.service); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", c.service, err, c.want)
		}
	}
}
