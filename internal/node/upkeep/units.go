package upkeep

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/files"
	"reconcile/internal/node/records"
	"reconcile/internal/pass"
	"reconcile/internal/sys/rootpath"
	"reconcile/internal/sys/subprocess"
)

// daemonReload stands for systemd itself, which must read a unit's new file before the unit restarts.
var daemonReload = records.Unit{Name: "systemd"}

// unitSources lists the paths that systemd, or one of its usual generators, makes units of.
var unitSources = []string{"/etc/systemd", "/etc/containers/systemd", "/etc/init.d", "/etc/fstab", "/etc/crypttab", "/etc/integritytab", "/etc/veritytab"}

func unitsOf(changes []files.Change) (units []records.Unit) {
	hasUnitFile := false
	for _, change := range changes {
		hasUnitFile = hasUnitFile || slices.ContainsFunc(unitSources, func(source string) bool { return rootpath.Under(change.Path, source) })
		units = append(units, change.Units...)
	}
	if hasUnitFile && len(units) > 0 {
		units = append(units, daemonReload)
	}
	return units
}

// addFailedFormerUnits lets a revert start a failed unit, although it also takes back the line that named it.
func addFailedFormerUnits(ctx context.Context, p *pass.Pass, changes []files.Change) {
	hasFailed := map[string]bool{}
	for i, change := range changes {
		for _, unit := range change.FormerUnits {
			if slices.ContainsFunc(change.Units, func(named records.Unit) bool { return named.Name == unit.Name }) {
				continue
			}
			if _, known := hasFailed[unit.Name]; !known {
				hasFailed[unit.Name] = failureOf(p, unit.Name).Cause != "" || stateOf(ctx, unit.Name) == unitFailed
			}
			if hasFailed[unit.Name] {
				changes[i].Units = append(slices.Clone(changes[i].Units), unit)
			}
		}
	}
}

// distinct lists each unit once, systemd first. A restart makes a reload needless.
func distinct(units []records.Unit) (list []records.Unit) {
	if slices.Contains(units, daemonReload) {
		list = append(list, daemonReload)
	}
	for _, unit := range units {
		if !slices.Contains(list, unit) && (unit.Restart || !slices.Contains(units, records.Unit{Name: unit.Name, Restart: true})) {
			list = append(list, unit)
		}
	}
	return list
}

// unitLimit is how long systemctl may take.
const unitLimit = 5 * time.Minute

func systemctl(ctx context.Context, args ...string) (string, error) {
	limited, cancel := context.WithTimeout(ctx, unitLimit)
	defer cancel()
	output, err := subprocess.Systemctl.Run(limited, args...)
	return strings.TrimSpace(output), err
}

// notifyUnits tells the units whose files have changed, in this pass or in one that died.
func notifyUnits(ctx context.Context, p *pass.Pass) {
	if p.Sysroot.Booted == nil {
		return
	}
	pending, err := p.Records.PendingUnits().Load()
	if err != nil {
		p.Fail(pass.SysrootID, err)
	}
	if !p.Apply {
		pending = slices.DeleteFunc(append(pending, p.Upkeep.Units...), func(unit records.Unit) bool { return slices.Contains(p.Upkeep.Told, unit.Name) })
	}
	for _, unit := range distinct(pending) {
		p.Upkeep.Told = append(p.Upkeep.Told, unit.Name)
		action := pass.Action{Verb: pass.Reload, Target: unit.Name, Reason: "its files have changed"}
		verb := "reload-or-restart"
		if unit.Restart {
			action.Verb, verb = pass.Restart, "restart"
		}
		// A unit that somebody has stopped stays so, but not one that the files may have stopped.
		failure := failureOf(p, unit.Name)
		if failure.Cause != "" || unit != daemonReload && stateOf(ctx, unit.Name) == unitFailed {
			action.Reason = "its files have changed, and it has failed"
		} else {
			verb = "try-" + verb
		}
		id, _ := askedBy(p, unit.Name)
		p.Do(ctx, pass.Task{Resource: id, Actions: []pass.Action{action}, Run: func() error {
			if unit != daemonReload {
				return tell(ctx, p, verb, failure)
			}
			if _, err := systemctl(ctx, "daemon-reload"); err != nil {
				return err
			}
			return dropPending(p, unit.Name)
		}})
	}
}

// tell stops counting the unit as pending before it is told: it may be the one that runs this pass,
// which must not restart for ever. If so, the next pass asks how it has fared.
func tell(ctx context.Context, p *pass.Pass, verb string, failure records.FailedUnit) error {
	if err := setFailure(p, failure.Name, &failure); err != nil {
		return err
	}
	if err := dropPending(p, failure.Name); err != nil {
		return err
	}
	_, err := systemctl(ctx, verb, "--", failure.Name)
	if err == nil {
		// A unit of Type=simple counts as started before its program has read anything.
		switch stateOf(ctx, failure.Name) {
		case unitActive:
			return errors.Join(setUnconfirmed(failure.Name, true), setFailure(p, failure.Name, nil))
		case unitInactive:
			return setFailure(p, failure.Name, nil)
		case unitOnItsWay:
			return setFailure(p, failure.Name, &records.FailedUnit{Name: failure.Name})
		case unitFailed:
			err = errDied
		}
	}
	if ctx.Err() != nil {
		return err
	}
	run := lastRunOf(ctx, failure.Name)
	failure = records.FailedUnit{Name: failure.Name, Cause: err.Error(), Started: run.started}
	if stateOf(ctx, failure.Name) == unitActive {
		failure.KeptRunning = run.stamp()
	}
	return errors.Join(fmt.Errorf("%s: %w", failure.Name, err), setFailure(p, failure.Name, &failure))
}

func dropPending(p *pass.Pass, name string) error {
	return p.Records.PendingUnits().Update(func(left *[]records.Unit) {
		*left = slices.DeleteFunc(*left, func(other records.Unit) bool { return other.Name == name })
	})
}

// askedBy returns the resource that names a unit, and whether anything that is in force does.
func askedBy(p *pass.Pass, name string) (v1.ID, bool) {
	for _, overlay := range v1.OfKind[*v1.Overlay](p.Desired.Resources) {
		if slices.Contains(overlay.Spec.Reload, name) || slices.Contains(overlay.Spec.Restart, name) {
			return overlay.ID(), true
		}
	}
	return pass.SysrootID, slices.ContainsFunc(p.Upkeep.Kept, func(unit records.Unit) bool { return unit.Name == name })
}
