// Package metrics offers an agent's status to Prometheus.
package metrics

import (
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/pagemesh/pagemesh/agent/internal/control"
	"github.com/pagemesh/pagemesh/agent/internal/meter"
)

const (
	// Anyone may connect, so connections are few and short.
	maxConnections = 16
	timeout        = 10 * time.Second
)

// Serve answers at /metrics until the listener is closed.
func Serve(listener net.Listener, status func() *control.Status, log *slog.Logger) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(status), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	routes := http.NewServeMux()
	routes.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	server := &http.Server{
		Handler: routes, ReadTimeout: timeout, WriteTimeout: timeout, MaxHeaderBytes: 16 << 10,
		ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
	server.SetKeepAlivesEnabled(false)
	log.Debug("the metrics have ended", "error", server.Serve(netutil.LimitListener(listener, maxConnections)))
}

type collector func() *control.Status

// Describe names no metric, which a registry allows. The table is its only source of these.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	for _, m := range All(c()) {
		desc := prometheus.NewDesc(m.Name, m.Help, m.Labels, nil)
		for _, s := range m.samples {
			out <- s.encode(desc, m.Kind)
		}
	}
}

func (s sample) encode(desc *prometheus.Desc, kind Kind) prometheus.Metric {
	for i, label := range s.labels {
		s.labels[i] = strings.ToValidUTF8(label, "\ufffd")
	}
	switch kind {
	case counter:
		return prometheus.MustNewConstMetric(desc, prometheus.CounterValue, s.value, s.labels...)
	case gauge:
		return prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, s.value, s.labels...)
	}
	buckets := map[float64]uint64{}
	for i, bound := range meter.Bounds {
		buckets[bound] = s.times.Buckets[i]
	}
	return prometheus.MustNewConstHistogram(desc, s.times.Count, s.times.Seconds, buckets, s.labels...)
}
