package jvm

import (
	"bytes"
	"path/filepath"
	"strings"
	"testing"
)

// oldClients reads lost blocks with the oldest client that the jar supports, and with Spark 3.5's.
func (s *scene) oldClients(t *testing.T) {
	for _, version := range []string{"3.3.0", "3.3.4"} {
		t.Run(version, func(t *testing.T) { s.with(s.jar, s.oldHadoop(version)).junit(t, 7, "Reads$AnyClient") })
	}
}

// unknownClients wants a healthy file's bytes, and one warning, wherever the jar cannot do its work.
func (s *scene) unknownClients(t *testing.T) {
	callingItself := func(version string) string {
		dir := t.TempDir()
		write(t, filepath.Join(dir, "common-version-info.properties"), []byte("version="+version))
		return dir
	}
	for warning, c := range map[string]struct {
		java  *java
		flags []string
	}{
		"and this is 3.2.4":                    {java: s.with(s.jar, s.oldHadoop("3.2.4"))},
		"and this is 3.30.0":                   {java: s.with(s.jar, callingItself("3.30.0"), s.hadoop)},
		"3.3.6-vendor-1 differs from Apache's": {java: s.with(s.jar, callingItself("3.3.6-vendor-1"), s.oldHadoop("3.2.4"))},
		"not on the same class path":           {java: s.with(s.hadoop), flags: []string{"-libjars", s.jar}},
	} {
		p := c.java.start(t, append(append([]string{"Cat"}, c.flags...), file)...)
		if p.Wait() != 0 || !bytes.Equal(p.Stdout.Bytes(), bytes.Repeat(s.content, 2)) || strings.Count(p.Stderr.String(), warning) != 1 {
			t.Errorf("want the file twice, and %q once; got exit code %d and %d bytes\n%s", warning, p.Wait(), p.Stdout.Len(), &p.Stderr)
		}
	}
}
