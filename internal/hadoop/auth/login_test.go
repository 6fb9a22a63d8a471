package auth

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/jcmturner/gokrb5/v8/keytab"
)

// emptyCache belongs to ann@R, and holds no ticket.
const emptyCache = "\x05\x04\x00\x00\x00\x00\x00\x01\x00\x00\x00\x01\x00\x00\x00\x01R\x00\x00\x00\x03ann"

func write(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func keytabOf(t testing.TB, names ...string) string {
	keys := keytab.New()
	for _, name := range names {
		if err := keys.AddEntry(name, "R", "password", time.Unix(1, 0), 1, ciphers()[1]); err != nil {
			t.Fatal(err)
		}
	}
	raw, err := keys.Marshal()
	if err != nil {
		t.Fatal(err)
	}
	return string(raw)
}

func TestNewLogin(t *testing.T) {
	host, _ := os.Hostname()
	here := "raid/" + strings.ToLower(host)
	two := write(t, keytabOf(t, "ann", here))
	t.Setenv("KRB5_CONFIG", write(t, "[libdefaults]\ndefault_realm = R\n"))
	t.Setenv("KRB5CCNAME", "FILE:"+write(t, emptyCache))
	for want, opts := range map[string]LoginOptions{
		"ann@R from the ticket cache": {},
		"ann@R from the keytab":       {Keytab: two, Principal: "ann"},
		here + "@R from the keytab":   {Keytab: two, Principal: "raid/_HOST@R"},
		"set cluster.principal":       {Keytab: two},
		"asked for is bob@R":          {Principal: "bob"},
		"is not a keytab":             {Keytab: write(t, keytabOf(t, "ann")[:30])},
		"only FILE is supported":      {TicketCache: "KEYRING:persistent:0"},
		"run kinit, or set":           {TicketCache: filepath.Join(t.TempDir(), "absent")},
		"is not a ticket cache":       {TicketCache: write(t, emptyCache[:20])},
		"larger than 4 MiB":           {Keytab: write(t, strings.Repeat("a", maxFileBytes+1))},
		"check cluster.krb5_conf":     {Krb5Conf: filepath.Join(t.TempDir(), "absent")},
	} {
		login, err := NewLogin(opts)
		if err == nil {
			err = errors.New(login.String())
		}
		if !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestKrb5ConfIncludes(t *testing.T) {
	realms := write(t, "[realms]\r\n R = {\r\n  kdc = kdc.example:88\r\n }\r\n[domain_realm]\r\n .far.example = FAR\r\n")
	p, err := readKrb5Conf(write(t, "\uFEFFincludedir "+filepath.Dir(realms)+
		"\n[libdefaults]\n OTHER = {\n default_realm = X\n }\n default_realm = R\n default_realm = Y\n"+
		" dns_canonicalize_hostname = fallback\n default_ccache_name = KCM:\n"))
	if err != nil {
		t.Fatal(err)
	}
	krb5, cache := p.config(), p.setting("default_ccache_name")
	if cache != "KCM:" || len(krb5.Realms) != 1 || krb5.Realms[0].KDC[0] != "kdc.example:88" {
		t.Fatalf("got %+v, %q", krb5, cache)
	}
	l := &Login{krb5: krb5}
	if got := l.WithRealm("nn/a.far.example") + " " + l.WithRealm("nn/near"); got != "nn/a.far.example@FAR nn/near@R" {
		t.Errorf("got %s", got)
	}
}

func TestATicketOutlastsTheKDC(t *testing.T) {
	kdc, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer kdc.Close()
	go func() {
		for socket, err := kdc.Accept(); err == nil; socket, err = kdc.Accept() {
			socket.Close()
		}
	}()
	l, err := NewLogin(LoginOptions{
		Keytab:   write(t, keytabOf(t, "ann")),
		Krb5Conf: write(t, "[libdefaults]\nudp_preference_limit = 1\n[realms]\nR = {\nkdc = "+kdc.Addr().String()+"\n}\n"),
	})
	if err != nil {
		t.Fatal(err)
	}
	cached := &ticket{end: time.Now().Add(time.Hour)}
	l.tickets["nn/a"] = cached
	if got, err := l.ticket(t.Context(), "nn/a"); got != cached {
		t.Errorf("before its end: %v", err)
	}
	cached.end = time.Now()
	if _, err := l.ticket(t.Context(), "nn/a"); !errors.Is(err, ErrNoKDC) {
		t.Errorf("after its end: %v", err)
	}
}

func TestShortName(t *testing.T) {
	const rules = `RULE:[2:$1@$0]([nd]n@R)s/.*/hdfs/
		RULE:[1:$1@$0](.*@AD)s/@.*///L RULE:[2:$2-$1](admin-.*)s/(.*)-(.*)/$2_$1/g DEFAULT`
	for principal, want := range map[string]string{
		"nn/host@R": "hdfs", "nn/host@S": "nn", "Ann@AD": "ann", "bob/admin@R": "bob_admin", "Cy@R": "Cy", "di": "di",
	} {
		if got := ShortName(rules, principal); got != want {
			t.Errorf("%s: got %s, want %s", principal, got, want)
		}
	}
}

func FuzzLoginFiles(f *testing.F) {
	f.Add([]byte(emptyCache))
	f.Add([]byte(keytabOf(f, "ann")))
	f.Add([]byte("RULE:[1:$1](a)s/a/b/g"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if c, ok := parseTicketCache(raw); ok && len(c.principal) > len(raw) {
			t.Errorf("the cache's principal is %q", c.principal)
		}
		if keys := parseKeytab(raw); keys != nil && len(keys.Entries) == 0 {
			t.Error("an empty keytab is accepted")
		}
		if got := ShortName(string(raw), "ann@R"); got != "ann" && !strings.Contains(string(raw), "RULE") {
			t.Errorf("without a rule, ann is %q", got)
		}
	})
}
