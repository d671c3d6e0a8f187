package overlay

import (
	"context"
	"errors"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/files"
	"reconcile/internal/pass"
	"reconcile/internal/sys/rootpath"
)

// targetOf describes the Line's newest generation.
func targetOf(p *pass.Pass, line *pass.Line) (*target, error) {
	onDisk := line.Target
	if line.IsNew && !p.Apply {
		onDisk = nil
	}
	t, err := newTarget(p, line, onDisk, line.Final)
	if err == nil && len(line.Entries) > 0 {
		err = t.learn(line.Entries)
	}
	return t, err
}

// plan plans one scope. A resource with a fault is failed and left out, so that the rest converge;
// but a new generation is stopped, and then the plan is nil.
func (t *target) plan(p *pass.Pass, line *pass.Line, scope *files.Scope, switched bool) *files.Plan {
	entries := slices.DeleteFunc(slices.Clone(line.Entries), func(e files.Entry) bool { return !rootpath.Under(e.Path, scope.Prefix) })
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

// configure brings /etc in line, and makes sure that /var can follow after the switch.
func configure(ctx context.Context, p *pass.Pass) {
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
			carryOut(ctx, p, line, t.etc, plan)
		}
	}
}

func carryOut(ctx context.Context, p *pass.Pass, line *pass.Line, scope *files.Scope, plan *files.Plan) {
	// The /etc of a new generation is nobody's yet: the switch syncs it, and a failure discards it.
	unlisted := line.IsNew && scope.Prefix == "/etc"
	if disk, onDisk := scope.Current.(*files.Disk); onDisk && p.Interrupted {
		p.Do(ctx, pass.Task{Resource: line.ID(), Run: func() error { return scope.Ledger.Sweep(disk) }})
	}
	if plan.IsEmpty() {
		return
	}
	task := pass.Task{Resource: line.ID(), Actions: pass.FileActions(plan.Changes)}
	if unlisted {
		task.Line = line
	}
	isRunning := p.Sysroot.Booted == line.Target || scope.Prefix == "/var" && p.Sysroot.Booted != nil && p.Sysroot.Booted.Stateroot == line.Spec.Stateroot
	if isRunning {
		line.Units = append(line.Units, unitsOf(plan.Changes)...)
	}
	task.Run = func() error {
		if err := rememberUnits(p, line.Units); err != nil {
			return err
		}
		err := plan.Apply(!unlisted)
		if fault := new(files.Error); errors.As(err, &fault) {
			p.Fail(pass.IDOf(fault.Resource), fault)
			return errors.New("not all of its files could be written")
		}
		return err
	}

	if p.Do(ctx, task) {
		line.Laid = append(line.Laid, plan.Changes...)
	}
}

// settle brings each stateroot's /var in line, and then tells of all that has changed.
func settle(ctx context.Context, p *pass.Pass) {
	for _, stateroot := range v1.OfKind[*v1.Stateroot](p.Desired.Resources) {
		lines := p.LinesOf(stateroot.Metadata.Name)
		if len(lines) == 0 || slices.ContainsFunc(lines, func(l *pass.Line) bool { return !l.IsActive() }) {
			continue // /var is shared, and its files may be meant for the generation that did not come
		}
		line := lines[0]
		t, err := targetOf(p, line)
		if err != nil {
			p.Fail(line.ID(), err)
			continue
		}
		plan := t.plan(p, line, t.variable, true)
		for _, change := range plan.Undeclared {
			p.Note(pass.IDOf(change.Resource), change.Path+" is declared no more; --prune takes it back")
		}
		carryOut(ctx, p, line, t.variable, plan)
		report(ctx, p, stateroot, t, lines)
	}
	notifyUnits(ctx, p)
}
