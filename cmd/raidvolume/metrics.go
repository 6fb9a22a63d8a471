package main

import (
	"cmp"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/volume"
)

const (
	// firstMetricsPort is that of a config's first volume. It is clear of a RaidNode's and of Hadoop's,
	// and below those that Linux gives to outgoing connections.
	firstMetricsPort = 29100
	scrapeTimeout    = 10 * time.Second
	maxScrapers      = 64
)

// series are a server's metrics. None needs the cluster, and their only label is the volume's name.
var series = []struct {
	name, help string
	kind       prometheus.ValueType
	value      func(volume.Status) float64
}{
	{"unflushed_bytes", "Bytes of changes that await a flush.", prometheus.GaugeValue,
		func(s volume.Status) float64 { return float64(s.UnflushedBytes) }},
	{"unflushed_limit_bytes", "The most that the cache holds of unflushed changes.", prometheus.GaugeValue,
		func(s volume.Status) float64 { return float64(s.UnflushedLimit) }},
	{"unflushed_age_seconds", "The age of the oldest unflushed change, or 0.", prometheus.GaugeValue,
		func(s volume.Status) float64 { return s.UnflushedAge.Seconds() }},
	{"idle_seconds", "The age at which changes are due to be flushed.", prometheus.GaugeValue,
		func(s volume.Status) float64 { return s.Idle.Seconds() }},
	{"flush_failures_total", "Flushes that failed.", prometheus.CounterValue,
		func(s volume.Status) float64 { return float64(s.FlushFailures) }},
	{"flush_failing", "1 if the last flush failed.", prometheus.GaugeValue,
		func(s volume.Status) float64 { return oneIf(s.FlushError != nil) }},
	{"cached_bytes", "Bytes of clean chunks in the cache.", prometheus.GaugeValue,
		func(s volume.Status) float64 { return float64(s.CachedBytes) }},
	{"cache_size_bytes", "The cache_size in force.", prometheus.GaugeValue,
		func(s volume.Status) float64 { return float64(s.CacheSize) }},
	{"cache_disk_free_bytes", "Free space on the cache's disk.", prometheus.GaugeValue,
		func(s volume.Status) float64 { return float64(s.DiskFreeBytes) }},
	{"read_only", "1 while the volume is read-only and awaits raidvolume recover.", prometheus.GaugeValue,
		func(s volume.Status) float64 { return oneIf(s.ReadOnly) }},
	{"snapshots_behind", "1 if a scheduled snapshot could not be taken or deleted.", prometheus.GaugeValue,
		func(s volume.Status) float64 { return oneIf(s.SnapshotsBehind) }},
}

func oneIf(on bool) float64 {
	if on {
		return 1
	}
	return 0
}

func metricsHandler(name string, status func() volume.Status) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
			now := status()
			for _, s := range series {
				desc := prometheus.NewDesc("hdfsraid_volume_"+s.name, s.help, nil, prometheus.Labels{"volume": name})
				out <- prometheus.MustNewConstMetric(desc, s.kind, s.value(now))
			}
		}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4}))
	return mux
}

// listenForMetrics gives each volume of a config a port of its own. If the config did not choose
// that port and it is taken, any other is better than leaving the volume unserved.
func listenForMetrics(cfg *config.Config, settings config.Volume, log *slog.Logger) (net.Listener, error) {
	place := slices.IndexFunc(cfg.Volumes, func(v config.Volume) bool { return v.Name == settings.Name })
	l, err := net.Listen("tcp", cmp.Or(settings.MetricsListen, fmt.Sprint("127.0.0.1:", firstMetricsPort+place)))
	if err != nil && settings.MetricsListen == "" {
		log.Warn("the usual port for metrics is taken, so they are on another; set metrics_listen", "volume", settings.Name, "error", err)
		l, err = net.Listen("tcp", "127.0.0.1:0")
	}
	if err != nil {
		return nil, fmt.Errorf("%w; set metrics_listen of volume %s to a free address of this host", err, settings.Name)
	}
	return l, nil
}

// serveMetrics answers until stop is called.
func serveMetrics(l net.Listener, name string, v *volume.Volume, log *slog.Logger) (stop func()) {
	server := &http.Server{
		Handler: metricsHandler(name, v.Status), ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelWarn),
		ReadTimeout: scrapeTimeout, WriteTimeout: scrapeTimeout, IdleTimeout: time.Minute, MaxHeaderBytes: 16 << 10,
	}
	log.Info("serving metrics", "volume", name, "url", "http://"+l.Addr().String()+"/metrics")
	// The limit keeps callers from using up the descriptors that the journal needs.
	go func() { _ = server.Serve(netutil.LimitListener(l, maxScrapers)) }() // It ends only when it is closed.
	return func() { server.Close() }
}
