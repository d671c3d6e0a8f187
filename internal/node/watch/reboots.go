package watch

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"reconcile/internal/node/reboot"
	"reconcile/internal/pass"
)

const (
	// A reboot is waited for as long as the interval, within these bounds.
	minRebootWait = time.Second
	maxRebootWait = 5 * time.Minute
	// maxRebootPause bounds the pause before asking again, which doubles from twice that wait.
	maxRebootPause = time.Hour
)

// rebooter asks for the reboots that passes call for, and notices when one does not come.
type rebooter struct {
	policy reboot.Policy
	wait   time.Duration

	// leaving says that the running generation has failed its checks, which no policy keeps it from leaving.
	leaving  bool
	wanted   bool   // by the last pass
	refused  string // the reason that was given last
	requests int
	asked    time.Time
	failure  error // to be reported until the reboot comes or is needed no more
	underWay bool  // the last request was accepted, and no pass has been made since
}

// consider takes the report of a pass, or nil if none could be made. It returns the error of an
// earlier request that has come to nothing.
func (r *rebooter) consider(report *pass.Report) error {
	r.wanted, r.underWay = false, false
	if report == nil {
		return r.failure
	}
	if !report.RebootRequired {
		*r = rebooter{policy: r.policy, wait: r.wait}
		return nil
	}
	if report.RebootRefused != "" && report.RebootRefused != r.refused {
		slog.Warn("not rebooting", "reason", report.RebootRefused)
	}
	r.refused = report.RebootRefused
	if r.refused != "" {
		r.failure = nil
	}
	r.wanted = r.refused == "" && (r.leaving || r.policy.Enabled)
	return r.failure
}

// until returns how long it is until the next request may be made.
func (r *rebooter) until(now time.Time) time.Duration {
	var pause time.Duration
	if r.requests > 0 {
		pause = max(r.asked.Add(min(r.wait<<min(r.requests, 12), maxRebootPause)).Sub(now), 0)
	}
	if r.leaving {
		return pause
	}
	return pause + reboot.Until(r.policy, now.Add(pause))
}

// ask requests a reboot if one is wanted and it is time, and returns the error of that request.
func (r *rebooter) ask(ctx context.Context) error {
	if !r.wanted || r.until(time.Now()) > 0 {
		return nil
	}
	if r.leaving {
		slog.Warn("rebooting to leave the unhealthy generation")
	} else {
		slog.Info("rebooting into the default generation")
	}
	limit := max(r.wait, 5*time.Second)
	limited, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("it took more than %s", limit))
	defer cancel()
	err := reboot.Now(limited)
	r.requests++
	r.asked, r.underWay = time.Now(), err == nil
	if err != nil {
		r.failure = fmt.Errorf("cannot reboot: %w; it is asked for again after a pause", err)
		return r.failure
	}
	r.failure = fmt.Errorf("the reboot that was asked for at %s has not come; it is asked for again after a pause. See `systemctl list-jobs` and `systemd-inhibit --list`",
		r.asked.Format(time.DateTime))
	return nil
}
