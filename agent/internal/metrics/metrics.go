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

func (m Metric) describe() *prometheus.Desc { return prometheus.NewDesc(m.Name, m.Help, m.Labels, nil) }

func (collector) Describe(out chan<- *prometheus.Desc) {
	for _, m := range All {
		out <- m.describe()
	}
}

func (c collector) Collect(out chan<- prometheus.Metric) {
	s := c()
	for _, m := range All {
		m.read(s, sink{out, m.describe(), m.Kind})
	}
}

// sink takes the samples of one metric.
type sink struct {
	out  chan<- prometheus.Metric
	desc *prometheus.Desc
	kind Kind
}

func (s sink) add(value uint64, labels ...string) {
	for i := range labels {
		labels[i] = strings.ToValidUTF8(labels[i], "\ufffd")
	}
	kind := prometheus.GaugeValue
	if s.kind == counter {
		kind = prometheus.CounterValue
	}
	s.out <- prometheus.MustNewConstMetric(s.desc, kind, float64(value), labels...)
}

func (s sink) times(l meter.Latency, label string) {
	buckets := map[float64]uint64{}
	for i, bound := range meter.Bounds {
		buckets[bound] = l.Buckets[i]
	}
	s.out <- prometheus.MustNewConstHistogram(s.desc, l.Count, l.Seconds, buckets, label)
}
