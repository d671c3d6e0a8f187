// Package watch keeps a node converged on a folder or a git repository.
package watch

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"runtime/debug"
	"strings"
	"time"

	"reconcile/internal/node"
	"reconcile/internal/node/reboot"
	"reconcile/internal/pass"
	"reconcile/internal/sys/dirwatch"
)

// Watcher keeps a node converged until it is stopped.
type Watcher struct {
	node.Node
	Interval time.Duration
	Reboot   reboot.Policy
	// Observers hear of every pass.
	Observers []Observer
}

// Observer follows a Watcher's passes.
type Observer interface {
	PassStarted()
	PassEnded(Outcome)
}

// Outcome is what came of one pass of a Watcher.
type Outcome struct {
	Report   *pass.Report // nil if no pass could be made
	Revision string
	Err      error // all errors, the report's included
	Duration time.Duration
	Applied  bool // false in report-only mode
}

const (
	// debounce is how long things must be quiet before a pass starts, and maxDebounce how long that is waited for.
	debounce    = 40 * time.Millisecond
	maxDebounce = 5 * time.Second
	// firstRetry is the pause after the first failure. It doubles with each further one, up to the interval.
	firstRetry = 2 * time.Second
)

// Run returns nil when ctx ends. A pass that is under way then stops at a safe point.
func (w Watcher) Run(ctx context.Context) error {
	inputs, err := dirwatch.New()
	if err != nil {
		return err
	}
	defer inputs.Close()
	drift, err := dirwatch.New()
	if err != nil {
		return err
	}
	defer drift.Close()
	var source feed = &folderFeed{engine: w.Engine, manifests: w.Manifests, sysroot: w.Sysroot, watcher: inputs}
	if w.Git != nil {
		source = &gitFeed{node: w.Node}
	}
	loop := &loop{Watcher: w, source: source, drift: drift}
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		poll, drifted := false, false
		select {
		case <-ctx.Done():
			slog.Info("stopping")
			return nil
		case <-timer.C:
			poll = true
		case <-inputs.Changed:
			settle(ctx, inputs)
			loop.repairs = 0
		case <-drift.Changed:
			settle(ctx, drift)
			drifted = true
		}
		wasFailing := loop.failures > 0
		if changed := loop.pass(ctx, poll); changed && drifted {
			loop.slowDown(ctx)
		}
		// Changes must not put the next poll off, or a busy folder would never have one.
		if poll || !wasFailing && loop.failures > 0 || loop.rebootPending {
			timer.Reset(loop.pause())
		}
	}
}

// settle waits until a burst of changes is over.
func settle(ctx context.Context, watcher *dirwatch.Watcher) {
	deadline := time.After(maxDebounce)
	for {
		select {
		case <-watcher.Changed:
			continue
		case <-time.After(debounce):
		case <-deadline:
		case <-ctx.Done():
		}
		return
	}
}

// loop is what a Watcher remembers between passes.
type loop struct {
	Watcher
	source        feed
	drift         *dirwatch.Watcher
	failures      int
	judged        bool
	rebootPending bool
	rebooting     bool
	lastError     string
	lastPlan      string
	repairs       int // repairs of drift in quick succession
	lastRepair    time.Time
}

func (l *loop) pause() time.Duration {
	pause := l.Interval
	if l.failures > 0 {
		pause = min(pause, firstRetry<<min(l.failures-1, 20))
	}
	// A tenth either way keeps a fleet that started together from polling together.
	pause += rand.N(pause/5+1) - pause/10
	if l.rebootPending {
		pause = min(pause, reboot.Until(l.Reboot, time.Now())+time.Second)
	}
	return pause
}

// slowDown keeps a fight with a program that rewrites a declared file from taking the whole machine.
func (l *loop) slowDown(ctx context.Context) {
	if l.repairs++; time.Since(l.lastRepair) > time.Second {
		l.repairs = 0
	}
	defer func() { l.lastRepair = time.Now() }()
	if l.repairs > 20 {
		select {
		case <-time.After(min(time.Duration(l.repairs-20)*200*time.Millisecond, 5*time.Second)):
		case <-ctx.Done():
		}
	}
}

// pass reports whether it has changed something.
func (l *loop) pass(ctx context.Context, poll bool) bool {
	if l.rebooting || ctx.Err() != nil {
		return false
	}
	for _, observer := range l.Observers {
		observer.PassStarted()
	}
	started := time.Now()
	outcome := l.converge(ctx, poll)
	if ctx.Err() != nil {
		return false
	}
	outcome.Duration, outcome.Applied = time.Since(started), l.Options.Apply
	l.log(outcome)
	if l.failures++; outcome.Err == nil {
		l.failures = 0
	}
	l.rebootPending = l.Options.Apply && l.Reboot.Enabled && outcome.Report != nil && outcome.Report.RebootRequired
	if l.rebootPending && l.Reboot.AllowsNow() {
		slog.Info("rebooting into the default generation")
		l.reboot(ctx)
	}
	for _, observer := range l.Observers {
		observer.PassEnded(outcome)
	}
	debug.FreeOSMemory() // the watcher is idle nearly all its life
	return outcome.Applied && outcome.Report != nil && outcome.Report.Changed
}

func (l *loop) reboot(ctx context.Context) {
	err := reboot.Now(ctx)
	if l.rebooting, l.rebootPending = err == nil, false; err != nil {
		slog.Error("cannot reboot", "error", err.Error())
	}
}

func (l *loop) converge(ctx context.Context, poll bool) Outcome {
	if !l.judged {
		verdict, err := l.Judge(ctx)
		if err != nil {
			return Outcome{Err: err}
		}
		if l.judged = true; verdict.MustReboot {
			slog.Warn("rebooting into the last healthy generation")
			l.reboot(ctx)
			return Outcome{Report: verdict.Report, Err: verdict.Failure}
		}
	}
	defer l.source.close()
	desired, revision, err := l.source.next(ctx, poll)
	outcome := Outcome{Revision: string(revision)}
	if desired != nil {
		var passErr error
		outcome.Report, passErr = l.Engine.Converge(ctx, desired, l.Sysroot, l.Options)
		err = errors.Join(err, passErr)
	}
	l.Record(ctx, revision, outcome.Report, err)
	if outcome.Err = err; outcome.Report != nil {
		outcome.Err = errors.Join(err, outcome.Report.Err())
		// Drift that falls between the pass and the watching of a new path is caught by passing once more.
		if paths, trees := pass.Driftable(outcome.Report); l.drift.Watch(trees, paths, nil) {
			l.drift.Poke()
		}
	}
	return outcome
}

// log tells what is news. A pass that finds all in order says nothing.
func (l *loop) log(outcome Outcome) {
	if report := outcome.Report; report != nil {
		plan := fmt.Sprint(report.Resources)
		if report.Changed && (l.Options.Apply || plan != l.lastPlan) {
			pass.Log(report)
			slog.Info(map[bool]string{true: "converged", false: "the changes above are pending; none was made"}[l.Options.Apply],
				"revision", outcome.Revision, "rebootRequired", report.RebootRequired, "took", outcome.Duration.Round(time.Millisecond).String())
		}
		for _, result := range report.Resources {
			for _, note := range result.Notes {
				if !strings.Contains(l.lastPlan, note) {
					slog.Info("note", "kind", result.Kind, "name", result.Name, "text", note)
				}
			}
		}
		l.lastPlan = plan
	}
	switch message := fmt.Sprint(outcome.Err); {
	case outcome.Err != nil && message != l.lastError:
		slog.Error("the pass failed", "error", message)
		l.lastError = message
	case outcome.Err == nil && l.lastError != "":
		slog.Info("the pass succeeded again")
		l.lastError = ""
	}
}
