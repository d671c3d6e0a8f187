package watch

import (
	"fmt"
	"log/slog"
	"strings"
	"time"

	"reconcile/internal/pass"
	"reconcile/internal/sys/subprocess"
)

// news logs what differs from the pass before. A pass that finds all in order says nothing.
type news struct {
	lastError string
	lastPlan  string
	lastHeld  string
}

func (n *news) tell(outcome Outcome) {
	if outcome.Report != nil {
		n.tellReport(outcome)
	}
	switch message := fmt.Sprint(outcome.Err); {
	case outcome.Err != nil && message != n.lastError:
		slog.Error("the pass failed", "error", message)
		n.lastError = message
	case outcome.Err == nil && n.lastError != "":
		slog.Info("the pass succeeded again")
		n.lastError = ""
	}
}

func (n *news) tellReport(outcome Outcome) {
	report := outcome.Report
	plan := fmt.Sprint(report.Resources)
	if report.Changed && (outcome.Applied || plan != n.lastPlan) {
		pass.Log(report)
		slog.Info(map[bool]string{true: "converged", false: "the changes above are pending; none was made"}[outcome.Applied],
			"revision", outcome.Revision, "rebootRequired", report.RebootRequired, "took", outcome.Duration.Round(time.Millisecond).String())
	}
	for _, result := range report.Resources {
		for _, note := range result.Notes {
			if !strings.Contains(n.lastPlan, note) {
				slog.Info("note", "kind", result.Kind, "name", result.Name, "text", note)
			}
		}
	}
	switch {
	case report.Held == n.lastHeld:
	case report.Held != "":
		slog.Warn("held", "reason", report.Held)
	default:
		slog.Info("the hold has ended")
	}
	n.lastPlan, n.lastHeld = plan, report.Held
}

// tellWhileBusy logs what a long pass is waiting for, at doubling pauses, until the result is called.
func tellWhileBusy(first time.Duration) (stop func()) {
	started, done := time.Now(), make(chan struct{})
	go func() {
		for pause := first; ; pause = min(2*pause, 10*time.Minute) {
			select {
			case <-done:
				return
			case <-time.After(pause):
			}
			attrs := []any{"for", time.Since(started).Round(time.Second).String()}
			if running := subprocess.Running(); len(running) > 0 {
				attrs = append(attrs, "waitingFor", strings.Join(running, ", "))
			}
			slog.Warn("the pass has not ended yet", attrs...)
		}
	}()
	return func() { close(done) }
}
