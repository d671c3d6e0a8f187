// Package watch keeps a node converged on a folder or a git repository.
package watch

import (
	"context"
	"log/slog"
	"math/rand/v2"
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
	// Held is that of the Report. If no pass could be made, it is what the node has on record.
	Held string
}

// firstRetry is the pause after the first failure. It doubles with each further one, up to the interval.
const firstRetry = 2 * time.Second

// loop is what a Watcher remembers between passes.
type loop struct {
	Watcher
	source       feed
	inputs       *dirwatch.Watcher
	sources      *dirwatch.Watcher
	drift        *dirwatch.Watcher
	schedule     schedule
	reboots      rebooter
	news         news
	failures     int
	judged       bool
	bootedRecord string
}

// Run returns nil when ctx ends. A pass that is under way then stops at a safe point.
func (w Watcher) Run(ctx context.Context) error {
	l := &loop{
		Watcher:  w,
		schedule: schedule{interval: w.Interval},
		reboots:  rebooter{policy: w.Reboot, wait: min(max(w.Interval, minRebootWait), maxRebootWait)},
	}
	for _, watcher := range []**dirwatch.Watcher{&l.inputs, &l.sources, &l.drift} {
		opened, err := dirwatch.New()
		if err != nil {
			return err
		}
		defer opened.Close()
		*watcher = opened
	}
	l.source = &folderFeed{engine: w.Engine, manifests: w.Manifests, sysroot: w.Sysroot, watcher: l.inputs, sourceWatcher: l.sources}
	if w.Git != nil {
		l.source = &gitFeed{node: w.Node}
	}
	l.run(ctx)
	// The program may end before a goroutine has told systemd.
	for _, observer := range w.Observers {
		if systemd, is := observer.(*Systemd); is {
			systemd.stop()
		}
	}
	slog.Info("stopping")
	return nil
}

func (l *loop) run(ctx context.Context) {
	for nextPoll := time.Now(); l.await(ctx, nextPoll); {
		poll := !time.Now().Before(nextPoll)
		changed := l.pass(ctx, poll)
		now := time.Now()
		l.schedule.passed(now, changed && l.source.wasEdited())
		// Changes must not put the next poll off, or a busy folder would never have one.
		if next := now.Add(l.pause()); poll || next.Before(nextPoll) && l.failures == 1 {
			nextPoll = next
		}
		if l.reboots.wanted {
			nextPoll = earlier(nextPoll, now.Add(l.reboots.until(now)+time.Second))
		}
		// No work is begun that the shutdown would cut short.
		if l.reboots.underWay && sleep(ctx, l.reboots.wait) == nil {
			nextPoll = time.Now()
		}
	}
}

// await returns when it is time for a pass. It is false if ctx has ended.
func (l *loop) await(ctx context.Context, nextPoll time.Time) bool {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for ctx.Err() == nil {
		wake := nextPoll
		if due, waiting := l.schedule.due(); waiting {
			wake = earlier(wake, due)
		}
		if timer.Reset(time.Until(wake)); time.Now().Before(wake) {
			select {
			case <-ctx.Done():
			case <-timer.C:
			case <-l.inputs.Changed:
				l.schedule.inputs.add(time.Now())
			case <-l.sources.Changed:
				l.schedule.disk.add(time.Now())
			case <-l.drift.Changed:
				l.schedule.disk.add(time.Now())
			}
			continue
		}
		if wake.Equal(nextPoll) || l.schedule.inputs.first.IsZero() || l.source.hasChanged() {
			return true
		}
		// Those changes were made by the last pass, or before it read the folders.
		l.schedule.inputs = burst{}
	}
	return false
}

func (l *loop) pause() time.Duration {
	pause := l.Interval
	if l.failures > 0 {
		pause = min(pause, firstRetry<<min(l.failures-1, 20))
	}
	// A tenth either way keeps a fleet that started together from polling together.
	return pause + rand.N(pause/5+1) - pause/10
}
