package policy

import (
	"cmp"
	"fmt"
	"slices"
)

// Decision is the next boot menu, and how it comes about.
type Decision struct {
	Menu Menu
	// Promoted are the generations that move ahead, and Dropped those that go. Whatever edit only a
	// dropped one has must be set aside first: see Orphans.
	Promoted, Dropped []Move
	// Spared are the generations of undeclared Deployments that stay.
	Spared []Move
}

// Move is what happens to one generation, and why.
type Move struct {
	ID         ID
	Deployment string
	Reason     string
}

// Decide puts each Line's target in its place, and drops what is no longer wanted.
func Decide(m Machine, declared Declared) Decision {
	d := decider{Decision: Decision{Menu: slices.Clone(m.Menu)}, machine: m, declared: declared, generations: declared.Generations(m)}
	active := slices.DeleteFunc(slices.Clone(declared.Lines), func(l Line) bool { return l.Target.ID == "" })
	for _, line := range active {
		d.place(line)
	}
	for _, line := range active {
		if line.IsDefault {
			d.Menu = d.Menu.Promote(line.Target)
		}
	}
	for _, line := range active {
		d.dropOld(line)
	}
	d.dropUndeclared(len(active) == len(declared.Lines))
	return d.Decision
}

type decider struct {
	Decision
	machine     Machine
	declared    Declared
	generations map[string]Menu // by Line, before the decision
}

// place puts a Line's target ahead of its other generations.
func (d *decider) place(line Line) {
	target, head := line.Target, d.generations[line.Name].Default()
	if head == "" && d.machine.Menu.Get(target.ID).ID == "" {
		d.Menu = append(d.Menu, target)
		return
	}
	if target.ID != head {
		d.Menu = d.Menu.without(target.ID)
		at := slices.Index(d.Menu.IDs(), head)
		if at < 0 {
			at = len(d.Menu)
		}
		d.Menu = slices.Insert(d.Menu, at, target)
	}
	switch {
	case d.machine.Menu.Get(target.ID).ID == "":
	case target.ID != head:
		d.Promoted = append(d.Promoted, Move{target.ID, line.Name, "the running generation is what is declared"})
	case line.IsDefault && target.ID != d.machine.Menu.Default():
		d.Promoted = append(d.Promoted, Move{target.ID, line.Name, "this Deployment is the default"})
	}
}

// protection says why a generation must stay, or returns "".
func (d *decider) protection(g Generation) string {
	switch {
	case g.ID == d.machine.Booted:
		return "it is booted"
	case g.Pinned:
		return "it is pinned"
	case len(d.Menu) == 1:
		return "it is the last deployment"
	case g.Irreproducible != "":
		return "it has " + g.Irreproducible
	case (d.machine.Booted != "" || g.Ran) && g.ID == d.machine.Fallback(d.Menu):
		return "the default is on trial, and would fall back to it"
	}
	return ""
}

func (d *decider) drop(move Move) {
	d.Menu = d.Menu.without(move.ID)
	d.Dropped = append(d.Dropped, move)
}

func (d *decider) dropOld(line Line) {
	older := d.generations[line.Name].without(line.Target.ID)
	// What is kept for rollback should be worth rolling back to.
	slices.SortStableFunc(older, func(a, b Generation) int {
		return cmp.Or(
			prefer(a.Health != Unhealthy, b.Health != Unhealthy),
			prefer(a.ID == d.machine.Booted, b.ID == d.machine.Booted),
			prefer(d.machine.Menu.hasRun(a), d.machine.Menu.hasRun(b)),
			prefer(!a.NeverRan, !b.NeverRan))
	})
	room := line.Keep
	for _, g := range older {
		if room > 0 && !g.Pinned {
			room--
		} else if d.protection(g) == "" {
			d.drop(Move{g.ID, line.Name, fmt.Sprintf("keep is %d", line.Keep)})
		}
	}
}

func (d *decider) dropUndeclared(converged bool) {
	// From the end, so that what stays as the last deployment is the newest.
	for _, g := range slices.Backward(d.machine.Menu) {
		spare := func(reason string) { d.Spared = append(d.Spared, Move{g.ID, g.Deployment, reason}) }
		switch why := d.protection(g); {
		case g.Deployment == "" || d.declared.LineOf(g) != "":
		case !d.declared.Prune:
			spare(fmt.Sprintf("it is declared no more in the stateroot %s, and --prune removes its generations", g.Stateroot))
		case !converged:
			spare("the declared Deployments have yet to converge")
		case why != "":
			spare(why)
		default:
			d.drop(Move{g.ID, g.Deployment, "it is declared no more"})
		}
	}
}

// prefer sorts that of two first of which something holds.
func prefer(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}
