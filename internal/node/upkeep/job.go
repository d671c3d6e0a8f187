package upkeep

import (
	"context"
	"errors"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/files"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
)

// job carries out plans for one generation.
type job struct {
	pass       *pass.Pass
	id         v1.ID // fails if a plan cannot be carried out
	generation *sysroot.Deployment
	line       *pass.Line // nil without manifests
}

// isRunning reports whether the scope is a part of the running system.
func (j job) isRunning(scope *files.Scope) bool {
	booted := j.pass.Sysroot.Booted
	return booted == j.generation || scope.Prefix == "/var" && booted != nil && booted.Stateroot == j.generation.Stateroot
}

// carryOut tells of what it does, and leaves the errors of single paths to the caller.
func (j job) carryOut(ctx context.Context, scope *files.Scope, plan *files.Plan) files.Outcome {
	p := j.pass
	if disk, onDisk := scope.Current.(*files.Disk); onDisk && p.Interrupted && p.Apply {
		scope.Ledger.Sweep(disk)
	}
	if plan.IsEmpty() {
		return files.Outcome{}
	}
	for resource, note := range plan.Notes() {
		p.Note(pass.IDOf(resource), note)
	}
	// The /etc of a new generation is nobody's yet: the switch syncs it, and a failure discards it.
	var unlisted *pass.Line
	if j.line != nil && j.line.IsNew && scope.Prefix == "/etc" {
		unlisted = j.line
	}
	if j.isRunning(scope) {
		addFailedFormerUnits(ctx, p, plan.Changes)
	}
	outcome := files.Outcome{Changes: plan.Changes, Displaced: plan.Displaced}
	if p.Apply {
		outcome = files.Outcome{}
	}
	p.Do(ctx, pass.Task{Resource: j.id, Line: unlisted, Run: func() (err error) {
		if outcome, err = j.apply(scope, plan, unlisted == nil); err != nil {
			return err
		}
		if unlisted != nil && slices.ContainsFunc(outcome.Failed, func(e *files.Error) bool { return !files.IsSpoiled(e) }) {
			return errors.New("not all of its files could be written")
		}
		return nil
	}})
	// What was set aside stays so, even if the generation does not come.
	p.Do(ctx, pass.Task{Resource: j.id, Actions: asideActions(outcome.Displaced)})
	p.Do(ctx, pass.Task{Resource: j.id, Line: unlisted, Actions: pass.FileActions(outcome.Changes)})
	if j.isRunning(scope) {
		units := unitsOf(outcome.Changes)
		p.Upkeep.Units = append(p.Upkeep.Units, units...)
		if j.line != nil {
			j.line.Units = append(j.line.Units, units...)
		}
	}
	return outcome
}

// apply notes the units before their files change, so that they hear of it even if this pass dies.
func (j job) apply(scope *files.Scope, plan *files.Plan, sync bool) (files.Outcome, error) {
	if !j.isRunning(scope) || len(unitsOf(plan.Changes)) == 0 {
		return plan.Apply(sync)
	}
	file := j.pass.Records.PendingUnits()
	before, err := file.Load()
	remember := func(changes []files.Change) error {
		return file.Save(distinct(slices.Concat(before, unitsOf(changes))))
	}
	if err == nil {
		err = remember(plan.Changes)
	}
	if err != nil {
		return files.Outcome{}, err
	}
	outcome, err := plan.Apply(sync)
	// A path that fails on every pass must not have its units restarted on every pass.
	if err == nil && len(outcome.Failed) > 0 {
		err = remember(outcome.Changes)
	}
	return outcome, err
}

func asideActions(displaced []files.Displaced) (actions []pass.Action) {
	for _, d := range displaced {
		action := pass.Action{Resource: pass.IDOf(d.Resource), Verb: pass.SetAside, Target: d.Path, Reason: d.Reason}
		if d.Copy != "" {
			action.Details = append(action.Details, "it is kept as "+d.Copy)
		}
		if d.Dropped != "" {
			action.Details = append(action.Details, "the path keeps being changed, so the older "+d.Dropped+" is deleted")
		}
		actions = append(actions, action)
	}
	return actions
}
