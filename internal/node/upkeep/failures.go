package upkeep

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"reconcile/internal/node/records"
	"reconcile/internal/pass"
)

type unitState int

const (
	unitActive unitState = iota
	unitInactive
	unitFailed
	unitOnItsWay // it is starting or stopping, or systemd does not say
)

func stateOf(ctx context.Context, name string) unitState {
	state, err := systemctl(ctx, "is-active", "--", name)
	if err == nil {
		return unitActive
	}
	if _, err := systemctl(ctx, "is-failed", "--", name); err == nil {
		return unitFailed
	}
	if state == "inactive" {
		return unitInactive
	}
	// A unit that is restarted slowly enough never reaches its start limit, and so never counts as failed.
	if state == "activating" && lastRunOf(ctx, name).hasCrashed {
		return unitFailed
	}
	return unitOnItsWay
}

var errDied = errors.New("it failed after it was told of its files, and its journal says why")

// failureOf returns the unit's record, which has no cause unless the unit is known to have failed.
func failureOf(p *pass.Pass, name string) records.FailedUnit {
	failed, _ := p.Records.FailedUnits().Load() // checkFailedUnits reports a damaged one
	if i := slices.IndexFunc(failed, func(f records.FailedUnit) bool { return f.Name == name }); i >= 0 {
		return failed[i]
	}
	return records.FailedUnit{Name: name}
}

// setFailure replaces a unit's record. nil forgets it.
func setFailure(p *pass.Pass, name string, failure *records.FailedUnit) error {
	all, _ := p.Records.FailedUnits().Load() // a damaged one must not keep units from being told
	all = slices.DeleteFunc(all, func(other records.FailedUnit) bool { return other.Name == name })
	if failure != nil {
		all = append(all, *failure)
	}
	return p.Records.FailedUnits().Save(all)
}

// setUnconfirmed says whether the next pass must look at a unit that seems to run.
func setUnconfirmed(name string, is bool) error {
	names, _ := records.UnconfirmedUnits().Load() // a damaged one is replaced
	if slices.Contains(names, name) == is {
		return nil
	}
	if is {
		return records.UnconfirmedUnits().Save(append(names, name))
	}
	return records.UnconfirmedUnits().Save(slices.DeleteFunc(names, func(other string) bool { return other == name }))
}

// checkFailedUnits keeps a unit that has failed since it was told an error until it runs, or is
// declared no more.
func checkFailedUnits(ctx context.Context, p *pass.Pass) {
	if p.Sysroot.Booted == nil {
		return
	}
	failed, err := p.Records.FailedUnits().Load()
	if err != nil {
		p.Fail(pass.SysrootID, fmt.Errorf("%w; delete it", err))
	}
	for _, unit := range failed {
		if !slices.Contains(p.Upkeep.Told, unit.Name) && isSettled(ctx, p, unit) {
			id, _ := askedBy(p, unit.Name)
			p.Do(ctx, pass.Task{Resource: id, Run: func() error { return setFailure(p, unit.Name, nil) }})
		}
	}
	unconfirmed, _ := records.UnconfirmedUnits().Load() // a damaged one is replaced
	for _, name := range unconfirmed {
		if slices.Contains(p.Upkeep.Told, name) {
			continue
		}
		isRecorded := slices.ContainsFunc(failed, func(f records.FailedUnit) bool { return f.Name == name })
		// This is no task, since the sysroot must stay untouched by a pass that finds all well.
		if (isRecorded || isSettled(ctx, p, records.FailedUnit{Name: name})) && p.Apply {
			if err := setUnconfirmed(name, false); err != nil {
				p.Fail(pass.SysrootID, err)
			}
		}
	}
}

// isSettled reports whether a unit needs no further look. One that has failed is an error, and is
// recorded as such.
func isSettled(ctx context.Context, p *pass.Pass, unit records.FailedUnit) bool {
	id, isDeclared := askedBy(p, unit.Name)
	if !isDeclared {
		return true
	}
	state := stateOf(ctx, unit.Name)
	switch {
	case state == unitActive:
		if unit.KeptRunning == "" || lastRunOf(ctx, unit.Name).hasReadFilesSince(unit) {
			return true
		}
	case unit.Cause != "":
		if state == unitInactive && lastRunOf(ctx, unit.Name).makesUpFor(unit) {
			return true
		}
	case state == unitFailed:
		unit.Cause = errDied.Error()
		unit.Started = lastRunOf(ctx, unit.Name).started
		p.Do(ctx, pass.Task{Resource: pass.SysrootID, Run: func() error { return setFailure(p, unit.Name, &unit) }})
	default:
		return state == unitInactive
	}
	problem := "has not run since its files changed"
	if state == unitActive {
		problem = "still runs with its old files"
	}
	p.Fail(id, fmt.Errorf("%s %s; correct them, or start it with `systemctl restart %[1]s`. The cause: %[3]s", unit.Name, problem, unit.Cause))
	return false
}
