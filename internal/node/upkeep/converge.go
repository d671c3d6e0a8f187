// Package upkeep keeps the declared paths of /etc and /var as they are declared: by the manifests or,
// for a generation that a rollback has returned to, as they last were.
package upkeep

import (
	"context"
	"fmt"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/files"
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
	scope.FollowMoved(line.Entries, t.Readlink)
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
		}
		if t.uncertain {
			for _, fault := range plan.Spoiled {
				p.Note(pass.IDOf(fault.Resource), "this can be checked only once the new tree is there: "+fault.Error())
			}
			plan.Spoiled = nil
		}
		if len(plan.Faults) == 0 || t.uncertain {
			return plan
		}
	}
}

// Configure brings /etc in line, and makes sure that /var can follow after the switch.
func Configure(ctx context.Context, p *pass.Pass) {
	for _, line := range p.Active() {
		if !line.IsNew && IsRolledBack(p, line.Spec.Stateroot) {
			continue
		}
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
		t.unpinStale(ctx, p, line)
		if plan := t.plan(p, line, t.etc, false); plan != nil {
			line.Left.Add(plan, converge(ctx, p, line, t.etc, plan))
		}
		if line.IsNew && line.IsActive() {
			remember(ctx, p, line, true)
		}
	}
}

// converge carries out a plan for the Line. A resource that has failed is left alone from then on,
// so the errors of single paths wait until all else is done.
func converge(ctx context.Context, p *pass.Pass, line *pass.Line, scope *files.Scope, plan *files.Plan) files.Outcome {
	if names := scope.InDoubt(line.Entries); len(names) > 0 {
		id, _ := unreadOf(line)
		p.Note(id, fmt.Sprintf("paths that were declared elsewhere, such as %s, are left as they are, since they may have moved here", names[0]))
	}
	outcome := job{p, line.ID(), line.Target, line}.carryOut(ctx, scope, plan)
	line.Laid = append(line.Laid, outcome.Changes...)
	p.Upkeep.Spoiled = slices.Concat(p.Upkeep.Spoiled, plan.Spoiled, outcome.Failed)
	return outcome
}

// Settle brings each stateroot's /var in line, and then tells of all that has changed.
func Settle(ctx context.Context, p *pass.Pass) {
	for _, stateroot := range v1.OfKind[*v1.Stateroot](p.Desired.Resources) {
		lines := p.LinesOf(stateroot.Metadata.Name)
		active := slices.DeleteFunc(slices.Clone(lines), func(l *pass.Line) bool { return !l.IsActive() })
		if len(active) == 0 || IsRolledBack(p, stateroot.Metadata.Name) {
			continue
		}
		t, err := targetOf(p, active[0])
		if err != nil {
			p.Fail(active[0].ID(), err)
			continue
		}
		// /var is shared, and its files may be meant for the generation that did not come.
		varWaits := slices.ContainsFunc(lines, func(l *pass.Line) bool { return l.Stopped })
		if !varWaits {
			t.settleVar(ctx, p, stateroot, active)
		}
		for _, line := range active {
			if varWaits {
				line.Left.Folder = t.variable.Prefix
			}
			remember(ctx, p, line, false)
		}
	}
	notifyUnits(ctx, p)
	checkFailedUnits(ctx, p)
	for _, fault := range p.Upkeep.Spoiled {
		p.Fail(pass.IDOf(fault.Resource), fault)
	}
}

func (t *Target) settleVar(ctx context.Context, p *pass.Pass, stateroot *v1.Stateroot, lines []*pass.Line) {
	plan := t.plan(p, lines[0], t.variable, true)
	for _, change := range plan.Undeclared {
		p.Note(pass.IDOf(change.Resource), change.Path+" is declared no more; --prune takes it back")
		record, _ := t.variable.Ledger.Lookup(change.Path)
		p.Upkeep.Kept = append(p.Upkeep.Kept, record.Units...) // they still read that file
	}
	amendAll(ctx, p, stateroot.Metadata.Name, plan)
	outcome := converge(ctx, p, lines[0], t.variable, plan)
	var laid []files.Change
	for _, line := range lines {
		laid = append(laid, line.Laid...)
		line.Left.Add(plan, outcome)
	}
	t.report(ctx, p, stateroot.ID(), stateroot.At("spec.report").String(), stateroot.Spec.ReportPath(), laid)
}
