package deployment

import (
	"context"
	"fmt"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/node/edits"
	"reconcile/internal/node/numbers"
	"reconcile/internal/node/upkeep"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
)

// menu is the next boot menu, with the actions that lead to it.
type menu struct {
	pass    *pass.Pass
	list    []*sysroot.Deployment
	actions []pass.Action
}

// switchMenu makes the new generations of all Lines, and the removal of old ones, one switch.
func switchMenu(ctx context.Context, p *pass.Pass) {
	survey := pass.SurveyOf(p)
	declared := survey.Declared(p)
	decision := policy.Decide(survey.Machine, declared)
	for _, move := range decision.Spared {
		p.Note(resourceOf(move), fmt.Sprintf("generation %s is not pruned: %s", survey.Deployment(move.ID), move.Reason))
	}
	if p.Sysroot.Staged != nil && !slices.Equal(decision.Menu.IDs(), survey.Menu.IDs()) {
		p.Note(pass.SysrootID, fmt.Sprintf("the boot menu stays as it is while libostree has %s staged", p.Sysroot.Staged))
		decision = policy.Decision{Menu: survey.Menu}
	}
	var inStep []policy.ID
	for _, line := range p.Lines {
		if p.IsDefault(line) && line.Target != nil {
			inStep = append(inStep, pass.Name(line.Target))
		}
	}
	_ = edits.KeepInStep(ctx, p, survey, decision.Menu, inStep) // it is in the report
	m := &menu{pass: p, list: survey.Deployments(decision.Menu.IDs())}
	for _, move := range decision.Promoted {
		m.actions = append(m.actions, pass.Action{Resource: resourceOf(move), Verb: pass.Promote, Target: "to generation " + survey.Deployment(move.ID).String(), Reason: move.Reason})
	}
	m.drop(ctx, survey, decision.Dropped)
	if slices.Equal(m.list, p.Sysroot.Deployments) {
		return
	}
	if err := m.switchTo(ctx); err != nil {
		m.fail(err)
		// The old default stays, and so must have the latest edits after all.
		if now := pass.SurveyOf(p); now.Menu.Default() != decision.Menu.Default() {
			_ = edits.KeepInStep(ctx, p, now, now.Menu, nil)
		}
	}
}

func resourceOf(move policy.Move) v1.ID { return v1.ID{Kind: v1.KindDeployment, Name: move.Deployment} }

// drop readies generations to go. One whose edits cannot be set aside stays, at the end of the menu.
func (m *menu) drop(ctx context.Context, survey pass.Survey, moves []policy.Move) {
	p := m.pass
	for _, move := range moves {
		d := survey.Deployment(move.ID)
		if heir := survey.Deployment(survey.Truth(d.Stateroot)); slices.Contains(m.list, heir) {
			upkeep.Bequeath(ctx, p, heir, d)
		}
		err := edits.SaveOrphans(ctx, p, d, m.list)
		if err == nil {
			pass.ReleaseRecords(p, d.ID())
			err = p.Try(ctx, pass.Task{Run: func() error { return numbers.Keep(p, d) }})
		}
		if err != nil {
			p.Fail(pass.SysrootID, fmt.Errorf("generation %s stays until its edits can be kept: %w", d, err))
			m.list = append(m.list, d)
			continue
		}
		m.actions = append(m.actions, pass.Action{Resource: resourceOf(move), Verb: pass.Remove, Target: "generation " + d.String(), Reason: move.Reason})
	}
}

func (m *menu) switchTo(ctx context.Context) error {
	p := m.pass
	dropFirst, err := p.Sysroot.MakeRoom(m.list)
	if err != nil {
		return err
	}
	if len(dropFirst) > 0 {
		p.Note(pass.SysrootID, "/boot is too small for the old and new kernels together, so the outgoing generations go first")
	}
	if err := p.Try(ctx, pass.Task{Actions: m.actions, Run: func() error { return m.commit(ctx, dropFirst) }}); err != nil {
		return err
	}
	p.Menu = m.list
	edits.NoteSwitch(ctx, p)
	return nil
}

// fail lays an error of the switch on the Lines that it was for.
func (m *menu) fail(err error) {
	p := m.pass
	switched, concerned := slices.Equal(p.Sysroot.Deployments, m.list), false
	for _, line := range p.Active() {
		if !switched && (line.IsNew || line.Target != line.Head()) {
			p.Stop(line, line.ID(), fmt.Errorf("switch the boot menu: %w", err))
			concerned = true
		}
	}
	if !concerned {
		p.Fail(pass.SysrootID, err)
	}
}

func (m *menu) commit(ctx context.Context, dropFirst []*sysroot.Deployment) error {
	s := m.pass.Sysroot
	for _, line := range m.pass.Active() {
		if line.IsNew {
			if err := s.Finalise(line.Target); err != nil {
				return err
			}
		}
		if line.Seed != "" {
			if err := s.SeedVar(line.Spec.Stateroot); err != nil {
				return err
			}
			line.Seed = ""
		}
	}
	if len(dropFirst) > 0 {
		remaining := slices.DeleteFunc(slices.Clone(s.Deployments), func(d *sysroot.Deployment) bool { return slices.Contains(dropFirst, d) })
		if err := m.pass.SwitchTo(ctx, remaining); err != nil {
			return err
		}
	}
	return m.pass.SwitchTo(ctx, m.list)
}
