package auth

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestKrb5Settings(t *testing.T) {
	first := write(t, `[libdefaults]
		dns_lookup_kdc = off
		clockskew = soon
		ticket_lifetime = 1d 2h 3m 4s
		udp_preference_limit = 0
		[realms]
		R = {
			kdc = a # the main one
			kdc = [::1]
			kdc = "b:750"
		}*
		[domain_realm]
		far.example = FAR
		near.example = HOST
		.near.example = NEAR`)
	p, err := readKrb5Conf(first + ":" + first + ".absent:" + write(t, "[realms]\nR = {\nkdc = hidden\n}\n[libdefaults]\ndefault_realm = R"))
	if err != nil {
		t.Fatal(err)
	}
	l := &Login{krb5: p.config()}
	d := l.krb5.LibDefaults
	got := fmt.Sprintln(d.DNSLookupKDC, d.Clockskew, d.TicketLifetime, d.UDPPreferenceLimit, l.krb5.Realms[0].KDC,
		l.WithRealm("s/A.far.example"), l.WithRealm("s/near.example"), l.WithRealm("s/a.near.example"), l.WithRealm("s/a"))
	const want = "false 5m0s 26h3m4s 1 [a:88 [::1]:88 b:750] s/A.far.example@FAR s/near.example@HOST s/a.near.example@NEAR s/a@R\n"
	if got != want {
		t.Errorf("got  %swant %s", got, want)
	}
}

func TestKrb5LineEnds(t *testing.T) {
	for _, end := range []string{"\n", "\r\n", "\r\r\n", "\r"} {
		p, err := readKrb5Conf(write(t, strings.Join([]string{"# Ours", "[libdefaults]", "default_realm = R", ""}, end)))
		if err != nil || p.setting("default_realm") != "R" {
			t.Errorf("lines that end in %q: got %+v, %v", end, p, err)
		}
	}
}

func TestKrb5Durations(t *testing.T) {
	for text, seconds := range map[string]time.Duration{
		"90": 90, "5m": 300, "1h30m": 5400, "10:00": 36000, "0:01:05": 65, "1-0:00:01": 86401, "99999d": 1<<31 - 1, "": 0, "-1": 0, "1w": 0,
	} {
		if got := krb5Duration(text); got != seconds*time.Second {
			t.Errorf("%q is %v", text, got)
		}
	}
}

func TestKrb5ConfRefusals(t *testing.T) {
	for text, want := range map[string]string{
		"[realms]\n}":                         ":2: the brace closes nothing",
		"[realms]\nR = {\n[libdefaults]":      ":3: a bracket, or a brace above it, is not closed",
		"[realms]\nkdc a":                     ":2: the line is not name = value",
		"[a]\n" + strings.Repeat("b={\n", 40): "nested too deep",
	} {
		if _, err := readKrb5Conf(write(t, text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30q gave %v, want %q", text, err, want)
		}
	}
}

func FuzzKrb5Conf(f *testing.F) {
	f.Add("[libdefaults]*\nclockskew = 1d 2h\n[realms]\nR =\n{\nkdc* = \"a\\\"\"\n}*\n[domain_realm]\na = R")
	f.Fuzz(func(t *testing.T, text string) {
		p := newProfile()
		if strings.Contains(text, "include") || p.parse("f", text) != nil { // An include could name any file of this host.
			return
		}
		krb5 := p.config()
		if d := krb5.LibDefaults; d.Clockskew <= 0 || d.TicketLifetime <= 0 {
			t.Errorf("the defaults are %+v", d)
		}
		for _, realm := range krb5.Realms {
			if slices.ContainsFunc(realm.KDC, func(address string) bool { return !strings.Contains(address, ":") }) {
				t.Errorf("a KDC of %+v has no port", realm)
			}
		}
	})
}
