package testcluster

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// A KDC serves several realms from one port, with no Hadoop.
type KDC struct {
	Addr string
	dir  string
}

// StartKDC runs MIT's KDC until the test ends. The profile is its own krb5.conf, as for capaths.
// It takes a ticket that has come through any realms.
func StartKDC(t *testing.T, profile string, realms ...string) *KDC {
	t.Helper()
	if testing.Short() {
		t.Skip("needs MIT Kerberos; run without -short")
	}
	dir := t.TempDir()
	s, err := newServer("KDC", filepath.Join(dir, "kdc.log"))
	program, missing := findKerberos("krb5kdc")
	if err := errors.Join(err, missing); err != nil {
		t.Fatal(err)
	}
	k := &KDC{Addr: s.addr(), dir: dir}
	command := []string{program, "-n"}
	for _, realm := range realms {
		profile += strings.Replace(fmt.Sprintf(kdcConf, realm, k.Addr, t.TempDir()), "{\n", "{\nreject_bad_transit = false\n", 1)
		command = append(command, "-r", realm)
	}
	if err := os.WriteFile(k.profile(), []byte(profile), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, realm := range realms {
		k.Run(t, "", "", "kdb5_util", "-r", realm, "create", "-s", "-P", "throwaway")
	}
	if err := s.start(k.env(k.profile()), command...); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.stop)
	if err := s.await(t.Context()); err != nil {
		t.Fatal(err)
	}
	return k
}

func (k *KDC) profile() string { return filepath.Join(k.dir, "kdc.conf") }

// Cache returns the path of the ticket cache that Run's tools use.
func (k *KDC) Cache() string { return filepath.Join(k.dir, "cache") }

func (k *KDC) env(krb5Conf string) []string {
	return []string{"KRB5_CONFIG=" + krb5Conf, "KRB5_KDC_PROFILE=" + k.profile(), "KRB5CCNAME=FILE:" + k.Cache()}
}

// Run runs one of MIT's tools, which must succeed. Without a krb5.conf, it has the KDC's.
func (k *KDC) Run(t *testing.T, krb5Conf, input, tool string, arg ...string) {
	t.Helper()
	program, err := findKerberos(tool)
	if err != nil {
		t.Fatal(err)
	}
	if krb5Conf == "" {
		krb5Conf = k.profile()
	}
	cmd := exec.CommandContext(t.Context(), program, arg...)
	cmd.Env, cmd.Stdin = append(os.Environ(), k.env(krb5Conf)...), strings.NewReader(input)
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s %v: %v\n%s", tool, arg, err, out)
	}
}
