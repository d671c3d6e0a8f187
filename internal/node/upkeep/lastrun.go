package upkeep

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"reconcile/internal/node/records"
)

// lastRun is what systemd remembers of a service's program.
type lastRun struct {
	isKnown   bool // systemd has answered
	isOneshot bool
	started   string // "0" if it remembers no start, and "" for a unit that is no service
	endedWell bool
	// hasCrashed says that the program has failed, and systemd is about to start it again.
	hasCrashed bool
	activated  string // when the unit last became active
	reloaded   string // the result of the last reload, which reset-failed clears
	// reloadRuns says of each reload command when and how it last ran. daemon-reload clears that.
	reloadRuns []string
}

func lastRunOf(ctx context.Context, name string) lastRun {
	// Without an answer, nothing is known to have run.
	output, err := systemctl(ctx, "show", "--property=Type,SubState,Result,ReloadResult,ExecReload,ActiveEnterTimestampMonotonic,ExecMainStartTimestampMonotonic,ExecMainStatus,SuccessExitStatus", "--", name)
	properties := map[string]string{}
	var reloadRuns []string
	for _, line := range strings.Split(output, "\n") {
		key, value, _ := strings.Cut(line, "=")
		properties[key] = value
		if key == "ExecReload" && value != "" {
			reloadRuns = append(reloadRuns, value)
		}
	}
	// reset-failed clears the result, but not the status. 15 is the signal with which systemd stops a program.
	goodStatuses := append(strings.Fields(properties["SuccessExitStatus"]), "0", "15")
	return lastRun{
		isKnown:    err == nil,
		isOneshot:  properties["Type"] == "oneshot",
		started:    properties["ExecMainStartTimestampMonotonic"],
		endedWell:  properties["Result"] == "success" && slices.Contains(goodStatuses, properties["ExecMainStatus"]),
		hasCrashed: strings.HasPrefix(properties["SubState"], "auto-restart") && properties["Result"] != "success",
		activated:  properties["ActiveEnterTimestampMonotonic"],
		reloaded:   cmp.Or(properties["ReloadResult"], "success"),
		reloadRuns: reloadRuns,
	}
}

// stamp changes when the unit is started or reloaded again.
func (r lastRun) stamp() string {
	return r.startStamp() + cmp.Or(strings.Join(r.reloadRuns, " "), r.reloaded)
}

func (r lastRun) startStamp() string { return r.activated + " " + r.started + " " }

// hasReadFilesSince reports whether a unit that kept running has since been restarted or reloaded well.
func (r lastRun) hasReadFilesSince(failure records.FailedUnit) bool {
	hasRestarted := !strings.HasPrefix(failure.KeptRunning, r.startStamp())
	hasReloaded := r.stamp() != failure.KeptRunning && !slices.ContainsFunc(r.reloadRuns, hasNotRunWell)
	return r.isKnown && r.reloaded == "success" && (hasRestarted || hasReloaded)
}

// hasNotRunWell reads a command as systemctl shows it.
func hasNotRunWell(command string) bool {
	isExcused := strings.Contains(command, "; ignore_errors=yes ;") && !strings.Contains(command, "; pid=0 ;")
	return !isExcused && !strings.HasSuffix(command, "; code=exited ; status=0 }")
}

// makesUpFor reports whether an inactive unit has run well since it failed. Where systemd cannot tell
// that from `systemctl reset-failed`, a oneshot counts as having run.
func (r lastRun) makesUpFor(failure records.FailedUnit) bool {
	switch r.started {
	case "": // a socket, a mount or a timer stays active once it has started
		return false
	case "0": // systemd forgets an inactive unit that no other refers to
		return r.isOneshot
	}
	return r.started != failure.Started && r.endedWell
}
