package deployment

import (
	"context"
	"fmt"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
)

// menu is the next boot menu, with the actions that lead to it.
type menu struct {
	pass    *pass.Pass
	list    []*sysroot.Deployment
	actions []pass.Action
}

// switchMenu makes the new generations of all Lines, and the removal of old ones, one switch.
func switchMenu(ctx context.Context, p *pass.Pass) {
	m := &menu{pass: p, list: slices.Clone(p.Sysroot.Deployments)}
	m.placeTargets()
	for _, line := range p.Active() {
		m.dropOld(line)
	}
	m.dropUndeclared()
	if slices.Equal(m.list, p.Sysroot.Deployments) {
		return
	}
	if p.Sysroot.Staged != nil {
		p.Note(pass.SysrootID, fmt.Sprintf("the boot menu stays as it is while libostree has %s staged", p.Sysroot.Staged))
		return
	}
	dropFirst, err := p.Sysroot.MakeRoom(m.list)
	if err == nil {
		if len(dropFirst) > 0 {
			p.Note(pass.SysrootID, "/boot is too small for the old and new kernels together, so the outgoing generations go first")
		}
		err = p.Try(ctx, pass.Task{Actions: m.actions, Run: func() error { return m.commit(ctx, dropFirst) }})
	}
	if err == nil {
		p.Menu = m.list
		return
	}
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

func (m *menu) remove(d *sysroot.Deployment) {
	m.list = slices.DeleteFunc(m.list, func(other *sysroot.Deployment) bool { return other == d })
}

// placeTargets puts each Line's target ahead of its other generations, and the default one's first.
func (m *menu) placeTargets() {
	for _, line := range m.pass.Active() {
		if line.Target != line.Head() {
			m.remove(line.Target)
			at := slices.Index(m.list, line.Head())
			if at < 0 {
				at = len(m.list)
			}
			m.list = slices.Insert(m.list, at, line.Target)
		}
	}
	for _, line := range m.pass.Active() {
		isDefault := m.pass.IsDefault(line)
		if isDefault {
			m.remove(line.Target)
			m.list = slices.Insert(m.list, 0, line.Target)
		}
		action := pass.Action{Resource: line.ID(), Verb: pass.Promote, Target: "to generation " + line.Target.String()}
		switch {
		case line.IsNew:
			continue
		case line.Target != line.Head():
			action.Reason = "the running generation is what is declared"
		case isDefault && line.Target != m.pass.Sysroot.Default():
			action.Reason = "this Deployment is the default"
		default:
			continue
		}
		m.actions = append(m.actions, action)
	}
}

// protection says why a deployment must stay, or returns "".
func (m *menu) protection(d *sysroot.Deployment) string {
	switch p := m.pass; {
	case d == p.Sysroot.Booted:
		return "it is booted"
	case d.Pinned():
		return "it is pinned"
	case len(m.list) == 1:
		return "it is the last deployment"
	case pass.Irreproducible(d) != "":
		return "it has " + pass.Irreproducible(d)
	case p.Sysroot.Booted != nil && d == p.Fallback(m.list):
		return "the default is on trial, and would fall back to it"
	}
	return ""
}

func (m *menu) drop(id v1.ID, d *sysroot.Deployment, reason string) {
	m.remove(d)
	m.actions = append(m.actions, pass.Action{Resource: id, Verb: pass.Remove, Target: "generation " + d.String(), Reason: reason})
}

func (m *menu) dropOld(line *pass.Line) {
	older := slices.DeleteFunc(slices.Clone(line.Generations), func(d *sysroot.Deployment) bool { return d == line.Target })
	// What is kept for rollback should be worth rolling back to.
	rank := func(d *sysroot.Deployment) int {
		switch {
		case m.pass.HealthOf(d) == records.Unhealthy:
			return 2
		case d == m.pass.Sysroot.Booted:
			return 0
		}
		return 1
	}
	slices.SortStableFunc(older, func(a, b *sysroot.Deployment) int { return rank(a) - rank(b) })
	keep := line.Declared.Spec.Kept()
	room := keep
	for _, d := range older {
		if room > 0 && !d.Pinned() {
			room--
		} else if m.protection(d) == "" {
			m.drop(line.ID(), d, fmt.Sprintf("keep is %d", keep))
		}
	}
}

func (m *menu) dropUndeclared() {
	p := m.pass
	// From the end, so that what stays as the last deployment is the newest.
	for _, d := range slices.Backward(p.Sysroot.Deployments) {
		id := v1.ID{Kind: v1.KindDeployment, Name: pass.OriginOf(d).Deployment}
		switch why := m.protection(d); {
		case id.Name == "" || lineOf(p, d) != nil:
		case !p.Prune:
			p.Note(id, fmt.Sprintf("it is declared no more in the stateroot %s; --prune removes its generations", d.Stateroot))
		case len(p.Active()) < len(p.Lines):
			p.Note(id, "it is not pruned until the declared Deployments converge")
		case why != "":
			p.Note(id, fmt.Sprintf("generation %s is not pruned: %s", d, why))
		default:
			m.drop(id, d, "it is declared no more")
		}
	}
}
