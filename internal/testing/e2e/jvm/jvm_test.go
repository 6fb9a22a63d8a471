package jvm

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

const (
	file = "/data/file"
	// oddDir holds one file. A pattern names it, since a JVM's arguments depend on the locale.
	oddDir = "/data/odd"
	// What Hadoop's client logs before each of its waits, and what ours logs at a RaidNode's first answer.
	stockWait    = "will wait for"
	fromRaidNode = "DistributedRaidFileSystem - Reading"
)

func TestJar(t *testing.T) {
	s := newScene(t, file, oddDir+"/a b+c%41?#&=;é日本", "/data/rotten-cat", "/data/rotten-pread",
		"/data/private", "/data/replaced", "/data/replacement")
	rig.Must(t, s.cluster.Put("/single", s.content[:1000], testcluster.PutOptions{Replication: 1, Node: s.rack[0]}))

	t.Run("Hadoop's contract", func(t *testing.T) {
		log := s.junit(t, 80, "Contract$Open", "Contract$Seek", "Contract$DegradedOpen", "Contract$DegradedSeek", "Contract$DegradedUnbuffer")
		if !strings.Contains(log, fromRaidNode) || strings.Contains(log, "No RaidNode gave") {
			t.Errorf("the RaidNode did not serve all degraded reads:\n%s", log)
		}
	})
	t.Run("clients that the jar does not know", s.unknownClients)
	t.Run("checksum errors", s.checksumErrors)
	t.Run("a bundled file", s.bundledFile)

	lost := s.onRack(t, file)
	// If the rack has all of a stripe's parity, the RaidNode asks for replicas. The file must stay thin all the same.
	rig.Must(t, s.cluster.SetBacklogged(true))
	rig.Must(t, s.cluster.Stop(s.rack...))
	t.Run("cat", func(t *testing.T) { s.wantCat(t, "-cat", oddDir+"/*") })
	t.Run("the stock client waits and fails", func(t *testing.T) {
		p := s.shell(t, "-Dfs.hdfs.impl=org.apache.hadoop.hdfs.DistributedFileSystem", "-Ddfs.client.retry.window.base=1", "-cat", file)
		if p.Wait() == 0 || !strings.Contains(p.Stderr.String(), stockWait) {
			t.Errorf("exit code %d\n%s", p.Wait(), &p.Stderr)
		}
	})
	t.Run("answers that break off", func(t *testing.T) { s.brokenAnswers(t, lost) })
	t.Run("every kind of read", func(t *testing.T) { s.junit(t, 15, "Reads$AnyClient", "Reads$RackStopped") })
	t.Run("old clients", s.oldClients)
	t.Run("the rack returns", func(t *testing.T) {
		restart := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
			if err := s.cluster.Restart(s.rack...); err != nil {
				t.Error(err)
			}
		}))
		defer restart.Close()
		s.properties = append(s.properties, "-Drestart="+restart.URL)
		s.junit(t, 1, "Reads$RackReturns")
	})
	t.Run("missing blocks in safe mode", func(t *testing.T) {
		rig.Must(t, s.cluster.Kill(s.rack...))
		rig.Must(t, s.cluster.SetSafeMode(true))
		s.wantCat(t, "-cat", file)
	})
}

// wantCat wants the right bytes, with a RaidNode's help and none of the stock client's waits.
func (s *scene) wantCat(t testing.TB, args ...string) {
	t.Helper()
	p := s.shell(t, args...)
	log := p.Stderr.String()
	if p.Wait() != 0 || !bytes.Equal(p.Stdout.Bytes(), s.content) {
		t.Fatalf("exit code %d, and %d bytes for the file's %d, or other ones\n%s", p.Wait(), p.Stdout.Len(), len(s.content), log)
	}
	if strings.Contains(log, stockWait) || !strings.Contains(log, fromRaidNode) {
		t.Errorf("the read waited, or needed no RaidNode:\n%s", log)
	}
}

func (s *scene) checksumErrors(t *testing.T) {
	paths := []string{"/data/rotten-cat", "/data/rotten-pread"}
	for _, path := range paths {
		b := s.blocks(t, path)[5]
		rig.Must(t, s.cluster.FlipBit(b.Nodes[0], b.ID, 700_000))
	}
	s.wantCat(t, "-cat", paths[0])
	s.junit(t, 3, "Reads$Rotten")
	for _, path := range paths {
		if !s.blocks(t, path)[5].Corrupt {
			t.Errorf("the NameNode was not told of the bad replica in %s", path)
		}
	}
}

// brokenAnswers reads through a proxy that hangs up after each piece. The count of requests shows
// that a range is streamed, and resumed where it broke off.
func (s *scene) brokenAnswers(t *testing.T, lost []testcluster.Block) {
	const piece = 300_000
	target, err := url.Parse(s.raidNode)
	rig.Must(t, err)
	proxy := httputil.NewSingleHostReverseProxy(target)
	proxy.Transport = s.transport
	var requests atomic.Int64
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests.Add(1)
		proxy.ServeHTTP(&breakingWriter{w, piece}, r)
	}))
	defer front.Close()
	s.wantCat(t, "-D"+urlsKey+"="+front.URL, "-cat", file)
	var want int64
	for _, b := range lost {
		want += (b.Length + piece - 1) / piece
	}
	if got := requests.Load(); got != want {
		t.Errorf("%d requests for %d lost blocks, want %d", got, len(lost), want)
	}
}

type breakingWriter struct {
	http.ResponseWriter
	left int
}

func (w *breakingWriter) Write(p []byte) (int, error) {
	n, err := w.ResponseWriter.Write(p[:min(len(p), w.left)])
	w.left -= n
	if n < len(p) {
		_ = http.NewResponseController(w.ResponseWriter).Flush()
		panic(http.ErrAbortHandler)
	}
	return n, err
}

// BenchmarkCat times hadoop fs -cat, the JVM's start included. Healthy and degraded reads take
// turns, so that other load weighs on both alike.
func BenchmarkCat(b *testing.B) {
	s := newScene(b, file)
	lost := s.onRack(b, file)
	rig.Must(b, s.cluster.Stop(s.rack...))
	rig.Must(b, s.cluster.Put("/healthy", s.content, testcluster.PutOptions{Replication: 1, Node: s.cluster.Rack("/rack0")[0]}))
	var healthy, degraded time.Duration
	for b.Loop() {
		start := time.Now()
		if p := s.shell(b, "-cat", "/healthy"); !bytes.Equal(p.Stdout.Bytes(), s.content) {
			b.Fatalf("wrong bytes\n%s", &p.Stderr)
		}
		between := time.Now()
		s.wantCat(b, "-cat", file)
		healthy, degraded = healthy+between.Sub(start), degraded+time.Since(between)
	}
	b.ReportMetric(healthy.Seconds()/float64(b.N), "healthy-s")
	b.ReportMetric(degraded.Seconds()/float64(b.N), "degraded-s")
	b.ReportMetric(float64(len(lost)), "lost-blocks")
}
