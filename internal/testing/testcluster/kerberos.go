package testcluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// The Kerberos realm, and its principals besides the superuser's.
const (
	Realm = "EXAMPLE.COM"
	Alice = "alice" // An ordinary user, who alone may decrypt through the KMS.
	Bob   = "bob"   // Another ordinary user.
	HTTP  = "HTTP/localhost"

	kerberosSuperuser = "hdfs"
	daemonPrincipal   = kerberosSuperuser + "/localhost"
)

// ClockSkew is how long after its end the KDC and Hadoop still take a ticket, if
// Options.TicketLifetime is set. Otherwise it is the usual five minutes.
const ClockSkew = 5 * time.Second

const (
	kdcDir    = "kdc"
	kdcAdvice = "install MIT Kerberos (Debian: apt-get install krb5-kdc krb5-admin-server krb5-user), as scripts/test does"

	krb5Conf = `[libdefaults]
default_realm = %[1]s
dns_lookup_kdc = false
dns_lookup_realm = false
dns_canonicalize_hostname = false
rdns = false
udp_preference_limit = 1
clockskew = %[3]d

[realms]
%[1]s = {
  kdc = %[2]s
}
`
	kdcConf = `[realms]
%[1]s = {
  kdc_listen = %[2]s
  kdc_tcp_listen = %[2]s
  database_name = %[3]s/principals
  key_stash_file = %[3]s/stash
  max_life = 10h
  max_renewable_life = 0
  supported_enctypes = aes256-cts-hmac-sha1-96:normal aes128-cts-hmac-sha1-96:normal
  default_principal_flags = +preauth
}

[logging]
kdc = STDERR
`
)

// Krb5Conf returns the path of the realm's krb5.conf, for KRB5_CONFIG.
func (c *Cluster) Krb5Conf() string { return filepath.Join(c.dir, kdcDir, "krb5.conf") }

// Keytab returns the path of the keytab of Superuser(), Alice, Bob or HTTP. The principal is that
// name, "@" and Realm.
func (c *Cluster) Keytab(name string) string {
	return filepath.Join(c.dir, kdcDir, strings.ReplaceAll(name, "/", "_")+".keytab")
}

// DaemonKeytab returns the path of the keytab with which the NameNodes and DataNodes log in.
func (c *Cluster) DaemonKeytab() string { return c.Keytab(daemonPrincipal) }

// KDCLog returns the path of the KDC's log, which has a line for each ticket that it issued.
func (c *Cluster) KDCLog() string { return filepath.Join(c.dir, "kdc.log") }

// Kinit logs a user in with MIT's kinit, and returns the path of a new ticket cache, for KRB5CCNAME.
func (c *Cluster) Kinit(name string) (cache string, err error) {
	dir, err := os.MkdirTemp(c.dir, "tickets-")
	if err != nil {
		return "", err
	}
	cache = filepath.Join(dir, "cache")
	return cache, c.runKerberos(context.Background(), "kinit", "-k", "-t", c.Keytab(name), "-c", "FILE:"+cache, name)
}

func (c *Cluster) startKDC(ctx context.Context) (err error) {
	c.kdc, err = newServer("KDC", c.KDCLog())
	if err != nil {
		return err
	}
	skew := 5 * time.Minute
	if c.opts.TicketLifetime > 0 {
		skew = ClockSkew
	}
	dir := filepath.Join(c.dir, kdcDir)
	if err := errors.Join(os.Mkdir(dir, 0o700),
		os.WriteFile(c.Krb5Conf(), fmt.Appendf(nil, krb5Conf, Realm, c.kdc.addr(), int(skew.Seconds())), 0o600),
		os.WriteFile(filepath.Join(dir, "kdc.conf"), fmt.Appendf(nil, kdcConf, Realm, c.kdc.addr(), dir), 0o600)); err != nil {
		return err
	}
	if err := c.runKerberos(ctx, "kdb5_util", "create", "-s", "-P", "throwaway"); err != nil {
		return err
	}
	const long = 10 * time.Hour
	short := cmp.Or(c.opts.TicketLifetime, long)
	for name, life := range map[string]time.Duration{
		daemonPrincipal: long, HTTP: long, kerberosSuperuser: short, Alice: short, Bob: short,
	} {
		if err := errors.Join(
			c.runKerberos(ctx, "kadmin.local", "addprinc", "-randkey", "-maxlife", fmt.Sprint(int(life.Seconds()), "s"), name),
			c.runKerberos(ctx, "kadmin.local", "ktadd", "-k", c.Keytab(name), name)); err != nil {
			return err
		}
	}
	kdc, err := findKerberos("krb5kdc")
	if err != nil {
		return err
	}
	if err := c.kdc.start(c.kdcEnv(), kdc, "-n"); err != nil {
		return err
	}
	return c.kdc.await(ctx)
}

func (c *Cluster) kdcEnv() []string {
	return []string{"KRB5_CONFIG=" + c.Krb5Conf(), "KRB5_KDC_PROFILE=" + filepath.Join(c.dir, kdcDir, "kdc.conf")}
}

func (c *Cluster) runKerberos(ctx context.Context, name string, arg ...string) error {
	program, err := findKerberos(name)
	if err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, program, arg...)
	cmd.Env = append(os.Environ(), c.kdcEnv()...)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", name, err, out)
	}
	return nil
}

// findKerberos looks in /usr/sbin too, which is not on an ordinary user's PATH.
func findKerberos(name string) (string, error) {
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if program, err := exec.LookPath(candidate); err == nil {
			return program, nil
		}
	}
	return "", fmt.Errorf("%s is missing; %s", name, kdcAdvice)
}
