// Package metrics serves what a watcher has to tell Prometheus.
package metrics

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"reconcile/internal/node/status"
	"reconcile/internal/node/watch"
)

// Metrics is an Observer that serves /metrics for Prometheus, and /healthz.
type Metrics struct {
	server  *http.Server
	sysroot string
	healthy atomic.Pointer[bool] // nil until a pass has ended
	isHeld  atomic.Bool

	passes, changes                                        *prometheus.CounterVec
	revision                                               *prometheus.GaugeVec
	duration                                               prometheus.Histogram
	lastSuccess, failed, pending, reboot, rolledBack, held prometheus.Gauge
}

// Serve listens at an address until Close.
func Serve(address, sysroot string) (*Metrics, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("--metrics-addr: %w", err)
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	with := promauto.With(registry)
	gauge := func(name, help string) prometheus.Gauge {
		return with.NewGauge(prometheus.GaugeOpts{Name: "reconcile_" + name, Help: help})
	}
	m := &Metrics{
		sysroot:     sysroot,
		passes:      with.NewCounterVec(prometheus.CounterOpts{Name: "reconcile_passes_total", Help: "Passes, by result: unchanged, changed or failed."}, []string{"result"}),
		changes:     with.NewCounterVec(prometheus.CounterOpts{Name: "reconcile_actions_total", Help: "Actions taken, by kind of resource."}, []string{"kind"}),
		revision:    with.NewGaugeVec(prometheus.GaugeOpts{Name: "reconcile_revision_info", Help: "The git revision that is applied."}, []string{"revision"}),
		duration:    with.NewHistogram(prometheus.HistogramOpts{Name: "reconcile_pass_duration_seconds", Help: "How long passes take.", Buckets: prometheus.ExponentialBuckets(0.01, 4, 9)}),
		lastSuccess: gauge("last_success_timestamp_seconds", "When a pass last ended without an error."),
		failed:      gauge("failed_resources", "Resources that failed in the last pass."),
		pending:     gauge("pending_actions", "Actions that the last pass found and, being report-only, did not take."),
		reboot:      gauge("reboot_required", "1 while the default generation is not the booted one."),
		rolledBack:  gauge("last_rollback_timestamp_seconds", "When a generation was last rolled back, or 0."),
		held:        gauge("held", "1 while a rollback keeps what is declared from being applied."),
	}
	for _, result := range []string{"unchanged", "changed", "failed"} {
		m.passes.WithLabelValues(result)
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /healthz", m.serveHealth)
	m.server = &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute}
	slog.Info("serving /metrics and /healthz", "address", listener.Addr().String())
	go func() {
		if err := m.server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			slog.Error("the metrics server has stopped", "error", err.Error())
		}
	}()
	return m, nil
}

// Close stops serving.
func (m *Metrics) Close() { m.server.Close() }

// serveHealth gives no detail: anyone who can reach the port may ask.
func (m *Metrics) serveHealth(w http.ResponseWriter, _ *http.Request) {
	switch healthy := m.healthy.Load(); {
	case healthy == nil:
		http.Error(w, "the first pass has not ended", http.StatusServiceUnavailable)
	case m.isHeld.Load():
		http.Error(w, "held: a rollback keeps what is declared from being applied; see `reconcile status`", http.StatusServiceUnavailable)
	case !*healthy:
		http.Error(w, "the last pass failed; see `reconcile status`", http.StatusServiceUnavailable)
	default:
		fmt.Fprintln(w, "ok")
	}
}

// PassStarted does nothing.
func (*Metrics) PassStarted() {}

// PassEnded updates the metrics.
func (m *Metrics) PassEnded(outcome watch.Outcome) {
	result, healthy := "unchanged", outcome.Err == nil
	if report := outcome.Report; report != nil {
		failed, pending := 0, 0
		for _, resource := range report.Resources {
			if resource.Error != "" {
				failed++
			}
			if !outcome.Applied {
				pending += len(resource.Actions)
			} else if len(resource.Actions) > 0 {
				m.changes.WithLabelValues(string(resource.Kind)).Add(float64(len(resource.Actions)))
				result = "changed"
			}
		}
		m.failed.Set(float64(failed))
		m.pending.Set(float64(pending))
		m.reboot.Set(map[bool]float64{true: 1}[report.RebootRequired])
	}
	m.held.Set(map[bool]float64{true: 1}[outcome.Held != ""])
	m.isHeld.Store(outcome.Held != "")
	if now, err := status.Read(m.sysroot); err == nil {
		if m.revision.Reset(); now.Revision != "" {
			m.revision.WithLabelValues(now.Revision).Set(1)
		}
		if len(now.Rollbacks) > 0 {
			m.rolledBack.Set(float64(now.Rollbacks[0].Time.Unix()))
		}
	}
	if healthy {
		m.lastSuccess.SetToCurrentTime()
	} else {
		result = "failed"
	}
	m.duration.Observe(outcome.Duration.Seconds())
	m.healthy.Store(&healthy)
	m.passes.WithLabelValues(result).Inc()
}
