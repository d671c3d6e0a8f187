package watch

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"runtime/debug"
	"time"

	"reconcile/internal/node/health"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
	"reconcile/internal/source/gitsource"
)

// longestPass is how long one pass may take before it is stopped, with the programs that it waits for.
// A pull that was cut short resumes, so even a slow link gets there.
const longestPass = 2 * time.Hour

// pass reports whether it has changed something.
func (l *loop) pass(ctx context.Context, poll bool) bool {
	for _, observer := range l.Observers {
		observer.PassStarted()
	}
	defer tellWhileBusy(min(max(l.Interval, 2*time.Second), time.Minute))()
	started := time.Now()
	limited, cancel := context.WithTimeoutCause(ctx, longestPass, fmt.Errorf("the pass was stopped after %s", longestPass))
	defer cancel()
	outcome, basis := l.converge(limited, poll)
	if ctx.Err() != nil {
		return false
	}
	if limited.Err() != nil {
		outcome.Err, basis = errors.Join(outcome.Err, context.Cause(limited)), nil
	}
	outcome.Duration, outcome.Applied = time.Since(started), l.Options.Apply
	if l.Options.Apply {
		outcome.Err = l.recordAndReboot(ctx, outcome, basis)
	}
	if outcome.Report != nil {
		outcome.Err, outcome.Held = errors.Join(outcome.Err, outcome.Report.Err()), outcome.Report.Held
	} else if store, err := records.Open(l.Sysroot); err == nil {
		outcome.Held, _ = store.Held().Load() // the next pass replaces a damaged one
	}
	l.watchDrift(outcome.Report)
	l.news.tell(outcome)
	if l.failures++; outcome.Err == nil {
		l.failures = 0
	}
	for _, observer := range l.Observers {
		observer.PassEnded(outcome)
	}
	debug.FreeOSMemory() // the watcher is idle nearly all its life
	return outcome.Applied && outcome.Report != nil && outcome.Report.Changed
}

// converge returns an outcome whose Err lacks the report's errors, and the report, if any, on the
// strength of which the node may reboot.
func (l *loop) converge(ctx context.Context, poll bool) (outcome Outcome, basis *pass.Report) {
	if onTrial, _ := l.trial(); onTrial || !l.judged || l.reboots.leaving {
		verdict, err := l.Judge(ctx)
		if err == nil && verdict.Report != nil && verdict.Failure != nil && (verdict.MustReboot || verdict.RebootRefused != "") {
			l.reboots.leaving = true
			return Outcome{Report: verdict.Report, Err: verdict.Failure}, verdict.Report
		}
		if err == nil && verdict.Report != nil && verdict.Err() != nil {
			err = errors.Join(verdict.Failure, verdict.Err())
		}
		// Without a verdict the pass is made all the same: the next revision may be the cure.
		if l.judged = err == nil; !l.judged {
			outcome.Err = fmt.Errorf("judge the running generation: %w", err)
		}
		// The verdict may be that of an earlier watcher, or of another program.
		if verdict.Report != nil && verdict.RebootRequired && health.RunsFailed(l.Sysroot) {
			l.reboots.leaving = true
		}
		// Leaving an unhealthy generation must not depend on manifests that it may be unable to fetch.
		if l.judged && l.reboots.leaving && l.reboots.refused == "" {
			basis = verdict.Report
		}
	}
	defer l.source.close()
	desired, revision, err := l.source.next(ctx, poll)
	outcome.Revision, outcome.Err = string(revision), errors.Join(outcome.Err, err)
	if desired == nil {
		return outcome, basis
	}
	outcome.Report, err = l.Engine.Converge(ctx, desired, l.Sysroot, l.Options)
	outcome.Err = errors.Join(outcome.Err, err)
	return outcome, outcome.Report
}

// trial reports whether the running generation awaits its verdict, and the record that says so.
func (l *loop) trial() (onTrial bool, record string) {
	if !l.Options.Apply || !sysroot.HostIsBooted() {
		return false, ""
	}
	// What cannot be read here, the pass reports.
	s, err := sysroot.Open(l.Sysroot)
	if err != nil {
		return false, ""
	}
	defer s.Close()
	store, err := records.Open(l.Sysroot)
	if err != nil || s.Booted == nil {
		return false, ""
	}
	file := store.Generation(s.Booted.ID())
	generation, _ := file.Load()
	return generation.Health == policy.OnTrial, file.Path
}

// recordAndReboot returns the outcome's error, with that of the reboot. The outcome is recorded first,
// since a reboot ends this process at any moment.
func (l *loop) recordAndReboot(ctx context.Context, outcome Outcome, basis *pass.Report) error {
	record := func(rebootErr error) error {
		// Whoever has held the pass up may still have the lock.
		limited, cancel := context.WithTimeout(ctx, time.Minute)
		defer cancel()
		err := errors.Join(outcome.Err, rebootErr)
		l.Record(limited, gitsource.Revision(outcome.Revision), outcome.Report, err)
		return err
	}
	err := record(l.reboots.consider(basis))
	if failure := l.reboots.ask(ctx); failure != nil {
		err = record(failure)
	}
	return err
}

// watchDrift watches the declared paths, and what tells of a rollback or a trial that another program has begun.
func (l *loop) watchDrift(report *pass.Report) {
	if report == nil {
		return
	}
	paths, trees := pass.Driftable(report)
	paths = append(paths, filepath.Join(l.Sysroot, "boot/loader"))
	if store, err := records.Open(l.Sysroot); err == nil {
		paths = append(paths, store.Rejections().Path)
	}
	if l.bootedRecord == "" {
		_, l.bootedRecord = l.trial()
	}
	if l.bootedRecord != "" {
		paths = append(paths, l.bootedRecord)
	}
	// Drift that falls between the pass and the watching of a new path is caught by passing once more.
	if l.drift.Watch(trees, paths, nil) {
		l.drift.Poke()
	}
}
