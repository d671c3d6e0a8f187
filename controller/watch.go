package controller

import (
	"context"
	"time"

	"reconcile/internal/node/metrics"
	"reconcile/internal/node/watch"
)

// Watcher keeps a node converged until it is stopped.
type Watcher struct {
	Node
	Interval time.Duration
	Reboot   RebootPolicy
	// Observers hear of every pass.
	Observers []Observer
}

// Run returns nil when ctx ends. A pass that is under way then stops at a safe point.
func (w Watcher) Run(ctx context.Context) error {
	return watch.Watcher{Node: w.withKinds(), Interval: w.Interval, Reboot: w.Reboot, Observers: w.Observers}.Run(ctx)
}

type (
	// Observer follows a Watcher's passes.
	Observer = watch.Observer
	// Outcome is what came of one pass of a Watcher.
	Outcome = watch.Outcome
	// Systemd is an Observer that tells systemd how the watcher is doing.
	Systemd = watch.Systemd
	// Metrics is an Observer that serves /metrics for Prometheus, and /healthz.
	Metrics = metrics.Metrics
)

// NotifySystemd reports readiness, and feeds the watchdog until ctx ends.
func NotifySystemd(ctx context.Context) *Systemd { return watch.NotifySystemd(ctx) }

// ServeMetrics listens at an address until Close.
func ServeMetrics(address, sysroot string) (*Metrics, error) { return metrics.Serve(address, sysroot) }
