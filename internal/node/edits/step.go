package edits

import (
	"context"
	"errors"
	"slices"

	"reconcile/internal/node/records"
	"reconcile/internal/node/upkeep"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
)

// KeepInStep carries edits to the first generation of each stateroot of a menu that is, or is about
// to be, the sysroot's. Those of done have got theirs in this pass. Any error is also in the report.
func KeepInStep(ctx context.Context, p *pass.Pass, survey pass.Survey, next policy.Menu, done []policy.ID) (failure error) {
	NoteLeft(ctx, p) // an earlier pass may have died before it could
	noteArrival(ctx, p, survey)
	// Once a generation has run, its /etc is its own.
	if booted := survey.Menu.Get(survey.Booted); booted.CarriedFrom != "" || booted.IsHalfCarried {
		if err := reportMissed(ctx, p, survey.Deployment(booted.CarriedFrom)); err != nil {
			p.Fail(pass.SysrootID, err)
		}
		p.Do(ctx, pass.Task{Resource: pass.SysrootID, Run: func() error {
			return pass.UpdateRecord(p, p.Sysroot.Booted, func(g *records.Generation) { g.Carried, g.Begun = nil, policy.Begun{} })
		}})
	}
	if survey.Booted != "" && !survey.Menu.Get(survey.Booted).Ran {
		p.Do(ctx, pass.Task{Resource: pass.SysrootID, Run: func() error { return p.Records.Ran(string(survey.Booted)).Save(true) }})
	}
	p.Carrying = max(p.Carrying, pass.InStep)
	for _, g := range survey.Menu {
		if g.ID == survey.Menu.Front(g.Stateroot) {
			if err := saveAbandoned(ctx, p, survey.Deployment(g.ID)); err != nil {
				p.Fail(pass.SysrootID, err)
			}
		}
		if next.Get(g.ID).ID == "" || slices.Contains(done, g.ID) || !survey.Menu.IsManaged(g.Stateroot) {
			continue
		}
		d := survey.Deployment(g.ID)
		if g.ID != next.Front(g.Stateroot) {
			startHistory(ctx, p, d)
			continue
		}
		if err := Carry(ctx, p, d); err != nil {
			p.Fail(pass.ResourceOf(d), err)
			p.Carrying, failure = pass.OutOfStep, errors.Join(failure, err)
		}
	}
	NoteLeft(ctx, p)
	pass.NoteCarrying(ctx, p)
	return failure
}

// CarryLateEdits is KeepInStep for the menu as it is, when no manifests are at hand. The machine may
// be going down, so a default whose accounts clash makes way for the running generation.
func CarryLateEdits(ctx context.Context, p *pass.Pass) {
	survey := pass.SurveyOf(p)
	front := survey.Deployment(survey.Menu.Front(survey.Menu.Get(survey.Booted).Stateroot))
	var lacking *carry
	if front != nil {
		lacking, _ = planCarry(p, front) // KeepInStep reports it
	}
	err := KeepInStep(ctx, p, survey, survey.Menu, nil)
	// A file that was carried has lost its declared owner.
	if lacking != nil && slices.ContainsFunc(slices.Concat(lacking.Copy, lacking.Revert), lacking.into.decides) {
		upkeep.Keep(ctx, p, front, false)
	}
	if menu, possible := survey.Postpone(); errors.Is(err, ErrClash) && possible && p.Sysroot.Staged == nil {
		action := pass.Action{Verb: pass.Promote, Target: "back to generation " + p.Sysroot.Booted.String(), Reason: "the default has to be built again"}
		p.Do(ctx, pass.Task{Resource: pass.ResourceOf(p.Sysroot.Booted), Actions: []pass.Action{action}, Run: func() error {
			return p.SwitchTo(ctx, survey.Deployments(menu.IDs()))
		}})
	}
}
