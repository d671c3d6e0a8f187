package upkeep

import (
	"context"
	"fmt"
	"slices"

	"reconcile/internal/config/files"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
)

// Keep brings a generation's /etc, and with withVar its stateroot's /var, in line with what was last
// declared for it. It needs no manifests. Paths of /var that were declared only later are taken back.
func Keep(ctx context.Context, p *pass.Pass, d *sysroot.Deployment, withVar bool) {
	if withVar {
		keep(ctx, p, d, etcAndVar)
	} else {
		keep(ctx, p, d, etcOnly)
	}
}

// RollBack is Keep for a generation that a rollback has just returned to. /var must go back then,
// even if an owner has been deleted.
func RollBack(ctx context.Context, p *pass.Pass, d *sysroot.Deployment) {
	keep(ctx, p, d, rollback)
}

// reach says how much keep brings in line.
type reach int

const (
	etcOnly reach = iota
	etcAndVar
	rollback // /etc and /var, with root in the place of a deleted owner
)

func keep(ctx context.Context, p *pass.Pass, d *sysroot.Deployment, r reach) {
	id, withVar := pass.ResourceOf(d), r != etcOnly
	declared, err := declarationOf(p, d).Load(positionOf(d))
	if declared == nil && err == nil {
		declared, err = inherit(ctx, p, d)
	}
	if err != nil {
		p.Fail(id, err)
		return
	}
	unknown := fmt.Sprintf("what was declared for generation %s is not on record, so its files stay as they are", d)
	if declared == nil {
		p.Note(id, unknown)
		return
	}
	tree, _ := p.Stored(d.Commit) // without it, what the tree has put in /var counts as data
	t, err := newTarget(p, d.Stateroot, p.Sysroot.Var(d.Stateroot), d, true, tree)
	var all []files.Entry
	if err == nil && len(declared.Entries)+len(declared.Former) > 0 {
		all = t.resolveAgain(declared.Entries)
		err = t.Learn(all)
	}
	if err != nil {
		p.Fail(id, err)
		return
	}
	if isStale(p, d, declared) || t.etc.Ledger.IsFromEarlierVersion() {
		p.Note(id, unknown)
		return
	}
	for _, resource := range declared.Unknown {
		p.Note(id, fmt.Sprintf("what %s declared for generation %s is not on record, so its files stay as they are", pass.IDOf(resource), d))
	}
	failed := slices.Clone(declared.Unknown)
	for _, scope := range t.scopes() {
		scope.Frozen = func(resource files.Resource) bool { return slices.Contains(failed, resource) }
		scope.UnknownOwner = files.FailsPath
		if r == rollback {
			scope.UnknownOwner = files.RootStandsIn
		}
	}
	t.variable.Withdraw, t.variable.Rewind, t.variable.Unwritten = true, !p.Prune, declared.Unwritten
	scopes := []*files.Scope{t.etc}
	t.etc.FollowMoved(all, t.Readlink)
	if withVar {
		t.variable.FollowMoved(all, t.Readlink)
	}
	all = t.withFormerPlaces(all, declared.Entries)
	var revived []files.Entry
	if withVar && !p.Prune {
		revived, t.variable.Spared = t.variable.Revive(declared)
	}
	if len(revived) > 0 {
		stored := declared.With(revived)
		all = t.withFormerPlaces(t.resolveAgain(stored), stored)
	}
	if withVar {
		scopes = t.scopes()
	}
	var laid []files.Change
	for _, scope := range scopes {
		entries := within(scope, all)
		plan := scope.Plan(entries)
		for len(plan.Faults) > 0 {
			for _, fault := range plan.Faults {
				p.Fail(pass.IDOf(fault.Resource), fault)
				failed = append(failed, fault.Resource)
			}
			plan = scope.Plan(entries)
		}
		if scope == t.variable {
			amendAll(ctx, p, d.Stateroot, plan)
		}
		outcome := job{pass: p, id: id, generation: d}.carryOut(ctx, scope, plan)
		laid = append(laid, outcome.Changes...)
		for _, fault := range slices.Concat(plan.Spoiled, outcome.Failed) {
			p.Fail(pass.IDOf(fault.Resource), fault)
		}
		if scope == t.variable && !slices.ContainsFunc(revived, hasFailed(p)) {
			restamp(ctx, p, d, revived, scope.Ledger)
		}
		for _, e := range entries {
			p.Upkeep.Watched = append(p.Upkeep.Watched, scope.Current.(*files.Disk).HostPath(e.Path))
			p.Upkeep.Kept = append(p.Upkeep.Kept, e.Units...)
		}
	}
	t.report(ctx, p, id, positionOf(d), declared.Report, laid)
	notifyUnits(ctx, p)
}
