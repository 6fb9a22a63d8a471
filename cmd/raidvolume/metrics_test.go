package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/volume"
)

func scrapeOf(s volume.Status) string {
	page := httptest.NewRecorder()
	metricsHandler("home", func() volume.Status { return s }).ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return page.Body.String()
}

func TestEachMetricHasItsFigure(t *testing.T) {
	page := scrapeOf(volume.Status{
		UnflushedBytes: 2, UnflushedLimit: 3, UnflushedAge: 4 * time.Second, Idle: 5 * time.Second,
		FlushFailures: 6, FlushError: errors.New("no NameNode"), CachedBytes: 7, CacheSize: 8, DiskFreeBytes: 9, SnapshotsBehind: true,
	})
	for name, want := range map[string]int{
		"unflushed_bytes": 2, "unflushed_limit_bytes": 3, "unflushed_age_seconds": 4, "idle_seconds": 5, "flush_failures_total": 6,
		"flush_failing": 1, "cached_bytes": 7, "cache_size_bytes": 8, "cache_disk_free_bytes": 9, "read_only": 0, "snapshots_behind": 1,
	} {
		if line := fmt.Sprintf("\nhdfsraid_volume_%s{volume=\"home\"} %d\n", name, want); !strings.Contains(page, line) {
			t.Errorf("the page lacks %q", line)
		}
	}
}

func TestAlertsAreRealTestedAndDocumented(t *testing.T) {
	const ruleTests = "../../configs/prometheus/volume_alerts_test.yml"
	read := func(file string) string {
		text, err := os.ReadFile(file)
		rig.Must(t, err)
		return string(text)
	}
	rules, tests, manual := read("../../configs/prometheus/volume_alerts.yml"), read(ruleTests), read("../../docs/monitoring.md")
	page := scrapeOf(volume.Status{})
	for _, name := range regexp.MustCompile(`hdfsraid_\w+`).FindAllString(rules+tests, -1) {
		if !strings.Contains(page, "\n"+name+"{") {
			t.Errorf("%s is not a metric", name)
		}
	}
	for _, alert := range regexp.MustCompile(`HdfsraidVolume\w+`).FindAllString(rules, -1) {
		if !strings.Contains(tests, `"`+alert+`"`) || !strings.Contains(manual, "`"+alert+"`") {
			t.Errorf("%s never fires in the tests, or is not in the manual", alert)
		}
	}
	for _, s := range series {
		if !strings.Contains(manual, "`"+s.name+"`") {
			t.Errorf("the manual lacks %s", s.name)
		}
	}
	rig.StartProgram(t, rig.WaitLimit, rig.PrometheusTool(t, "promtool"), "test", "rules", ruleTests).WantExit(t, 0)
}

func TestServersDoNotClashOverMetrics(t *testing.T) {
	cfg := &config.Config{Volumes: []config.Volume{{Name: "a"}, {Name: "b"}}}
	var last string
	// The second of each stands for a server with another config.
	for _, place := range []int{1, 1, 0, 0} {
		var log strings.Builder
		l, err := listenForMetrics(cfg, cfg.Volumes[place], slog.New(slog.NewTextHandler(&log, nil)))
		rig.Must(t, err)
		t.Cleanup(func() { l.Close() })
		last = l.Addr().String()
		usual := fmt.Sprint("127.0.0.1:2910", place)
		if !config.Loopback(last) || last != usual && !strings.Contains(log.String(), usual) {
			t.Errorf("got %s and the log %q; want %s, or word that it is taken", last, &log, usual)
		}
	}
	_, err := listenForMetrics(cfg, config.Volume{Name: "a", MetricsListen: last}, slog.New(slog.DiscardHandler))
	if err == nil || !strings.Contains(err.Error(), "set metrics_listen") {
		t.Errorf("a chosen address that is taken gave %v", err)
	}
}
