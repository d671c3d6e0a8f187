// Package upkeep keeps the declared paths of /etc and /var as they are declared: by the manifests or,
// for a generation that a rollback has returned to, as they last were.
package upkeep

import (
	"context"
	"errors"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/files"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/sys/rootpath"
)

func within(scope *files.Scope, entries []files.Entry) []files.Entry {
	return slices.DeleteFunc(slices.Clone(entries), func(e files.Entry) bool { return !rootpath.Under(e.Path, scope.Prefix) })
}

// plan plans one scope. A resource with a fault is failed and left out, so that the rest converge;
// but a new generation is stopped, and then the plan is nil.
func (t *Target) plan(p *pass.Pass, line *pass.Line, scope *files.Scope, switched bool) *files.Plan {
	entries := within(scope, line.Entries)
	for {
		plan := scope.Plan(entries)
		for _, fault := range plan.Faults {
			switch id := pass.IDOf(fault.Resource); {
			case t.uncertain:
				p.Note(id, "this can be checked only once the new tree is there: "+fault.Error())
			case line.IsNew && !switched:
				p.Stop(line, id, fault)
			default:
				p.Fail(id, fault)
			}
		}
		if line.Stopped {
			return nil
		} else if len(plan.Faults) == 0 || t.uncertain {
			return plan
		}
	}
}

// Configure brings /etc in line, and makes sure that /var can follow after the switch.
func Configure(ctx context.Context, p *pass.Pass) {
	for _, line := range p.Active() {
		t, err := targetOf(p, line)
		if err != nil {
			p.Stop(line, line.ID(), err)
			continue
		}
		// A resource that has failed for another Line is left out, which a new generation must not be.
		for _, e := range line.Entries {
			for _, claim := range e.Claims {
				if id := pass.IDOf(claim.Resource); p.Failed(id) {
					line.Hold(id)
				}
			}
		}
		if line.IsNew && !p.MayBuild(line) {
			continue
		}
		if line.IsNew && t.plan(p, line, t.variable, false) == nil {
			continue
		}
		if plan := t.plan(p, line, t.etc, false); plan != nil {
			jobOf(p, line).carryOut(ctx, t.etc, plan)
		}
		if line.IsNew && line.IsActive() {
			var lingering []string
			if !p.Prune {
				lingering = t.variable.Ledger.Beyond(line.Entries)
			}
			remember(ctx, p, line, lingering, true)
		}
	}
}

// Settle brings each stateroot's /var in line, and then tells of all that has changed.
func Settle(ctx context.Context, p *pass.Pass) {
	for _, stateroot := range v1.OfKind[*v1.Stateroot](p.Desired.Resources) {
		lines := p.LinesOf(stateroot.Metadata.Name)
		active := slices.DeleteFunc(slices.Clone(lines), func(l *pass.Line) bool { return !l.IsActive() })
		if len(active) == 0 {
			continue
		}
		t, err := targetOf(p, active[0])
		if err != nil {
			p.Fail(active[0].ID(), err)
			continue
		}
		// /var is shared, and its files may be meant for the generation that did not come.
		if len(active) == len(lines) {
			t.settleVar(ctx, p, stateroot, lines)
		}
		for _, line := range active {
			remember(ctx, p, line, t.variable.Ledger.Beyond(line.Entries), false)
		}
	}
	notifyUnits(ctx, p)
}

func (t *Target) settleVar(ctx context.Context, p *pass.Pass, stateroot *v1.Stateroot, lines []*pass.Line) {
	plan := t.plan(p, lines[0], t.variable, true)
	for _, change := range plan.Undeclared {
		p.Note(pass.IDOf(change.Resource), change.Path+" is declared no more; --prune takes it back")
	}
	jobOf(p, lines[0]).carryOut(ctx, t.variable, plan)
	var laid []files.Change
	for _, line := range lines {
		laid = append(laid, line.Laid...)
	}
	t.report(ctx, p, stateroot.ID(), stateroot.At("spec.report").String(), stateroot.Spec.ReportPath(), laid)
}

// job carries out plans for one generation.
type job struct {
	pass       *pass.Pass
	id         v1.ID // fails if a plan cannot be carried out
	generation *sysroot.Deployment
	line       *pass.Line // nil without manifests
}

func jobOf(p *pass.Pass, line *pass.Line) job { return job{p, line.ID(), line.Target, line} }

// isRunning reports whether the scope is a part of the running system.
func (j job) isRunning(scope *files.Scope) bool {
	booted := j.pass.Sysroot.Booted
	return booted == j.generation || scope.Prefix == "/var" && booted != nil && booted.Stateroot == j.generation.Stateroot
}

// carryOut returns the changes that it has made.
func (j job) carryOut(ctx context.Context, scope *files.Scope, plan *files.Plan) []files.Change {
	p := j.pass
	if disk, onDisk := scope.Current.(*files.Disk); onDisk && p.Interrupted {
		p.Do(ctx, pass.Task{Resource: j.id, Run: func() error { return scope.Ledger.Sweep(disk) }})
	}
	if plan.IsEmpty() {
		return nil
	}
	task := pass.Task{Resource: j.id, Actions: pass.FileActions(plan.Changes)}
	// The /etc of a new generation is nobody's yet: the switch syncs it, and a failure discards it.
	unlisted := j.line != nil && j.line.IsNew && scope.Prefix == "/etc"
	if unlisted {
		task.Line = j.line
	}
	var units []records.Unit
	if j.isRunning(scope) {
		units = unitsOf(plan.Changes)
	}
	p.Upkeep.Units = append(p.Upkeep.Units, units...)
	task.Run = func() error {
		if err := rememberUnits(p, units); err != nil {
			return err
		}
		err := plan.Apply(!unlisted)
		if fault := new(files.Error); errors.As(err, &fault) {
			p.Fail(pass.IDOf(fault.Resource), fault)
			return errors.New("not all of its files could be written")
		}
		return err
	}
	if !p.Do(ctx, task) {
		return nil
	}
	if j.line != nil {
		j.line.Laid = append(j.line.Laid, plan.Changes...)
		j.line.Units = append(j.line.Units, units...)
	}
	return plan.Changes
}
