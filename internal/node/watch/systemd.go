package watch

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
)

// Systemd is an Observer that tells systemd how the watcher is doing. Outside a unit it does nothing.
type Systemd struct {
	busySince atomic.Pointer[time.Time]
	stopping  sync.Once
}

// watchdogAfter is how long a pass may take before the watchdog is left to restart the watcher: one that
// has not ended by then cannot even be stopped.
const watchdogAfter = longestPass + 5*time.Minute

// NotifySystemd reports readiness, and feeds the watchdog until ctx ends. The watcher is ready before
// its first pass: a health check may wait for the boot to finish, which must not wait for it in turn.
func NotifySystemd(ctx context.Context) *Systemd {
	s := &Systemd{}
	notify(daemon.SdNotifyReady)
	context.AfterFunc(ctx, s.stop)
	if limit, _ := daemon.SdWatchdogEnabled(false); limit > 0 {
		go s.feedWatchdog(ctx, limit/3)
	}
	return s
}

func (s *Systemd) stop() { s.stopping.Do(func() { notify(daemon.SdNotifyStopping) }) }

func notify(state string) { _, _ = daemon.SdNotify(false, state) } // systemd acts on silence by itself

func (s *Systemd) feedWatchdog(ctx context.Context, period time.Duration) {
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			if since := s.busySince.Load(); since == nil || time.Since(*since) < watchdogAfter {
				notify(daemon.SdNotifyWatchdog)
			}
		}
	}
}

// PassStarted starts the clock on a pass.
func (s *Systemd) PassStarted() { s.busySince.Store(new(time.Now())) }

// PassEnded sets the line that `systemctl status` shows.
func (s *Systemd) PassEnded(outcome Outcome) {
	s.busySince.Store(nil)
	status := "Converged"
	switch {
	case outcome.Held != "" && outcome.Err != nil:
		status = "Held, and failed: " + outcome.Err.Error()
	case outcome.Held != "":
		status = "Held: " + outcome.Held
	case outcome.Err != nil:
		status = "Failed: " + outcome.Err.Error()
	case !outcome.Applied && outcome.Report.Changed:
		status = "Changes are pending"
	case outcome.Report.RebootRefused != "":
		status = "Converged; a reboot is needed, but refused: " + outcome.Report.RebootRefused
	case outcome.Report.RebootRequired:
		status = "Converged; a reboot is needed"
	}
	firstLine, _, _ := strings.Cut(status, "\n")
	notify("STATUS=" + firstLine)
}
