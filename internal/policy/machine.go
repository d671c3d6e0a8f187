// Package policy makes the decisions about generations: whose /etc and account numbers one gets, which
// is the target, what may be dropped, what is rejected, and whether to reboot. It touches no disk: a
// pass observes the sysroot, asks here, and then acts.
package policy

import (
	"cmp"
	"slices"

	"reconcile/internal/ostree/object"
)

// ID names a generation in a sysroot. The empty one names none.
type ID string

// Health is the verdict on a generation. It is empty for one that has no health checks.
type Health string

// The verdicts.
const (
	OnTrial   Health = "on-trial"
	Healthy   Health = "healthy"
	Unhealthy Health = "unhealthy"
)

// Generation is what is known about one entry of the boot menu.
type Generation struct {
	ID         ID
	Stateroot  string
	Deployment string // empty if another tool made it
	Refspec    string
	Pinned     bool
	// Irreproducible says what it has that no manifest can give its successor.
	Irreproducible string

	Recorded bool // false for one that another tool made, until a pass has seen it
	// IsStranger says that another tool made it, and that no manifests have been applied to it yet.
	IsStranger bool
	Health     Health
	// System and Result are those of the Content that was last applied to it.
	System, Result object.Checksum
	// CarriedFrom is the generation with whose /etc its own is kept in step, until it first runs.
	CarriedFrom ID
	// IsHalfCarried says that a carry to it has begun, and has not finished.
	IsHalfCarried bool
	// NeverRan says that it was built on the running machine, and has not been seen to run since.
	NeverRan bool
	// Ran says that a pass has seen it running. Of one from an image, or from another tool, neither may be known.
	Ran bool
}

// Menu lists generations in the order of the boot menu, the default first.
type Menu []Generation

// Get returns a generation, or the zero one if the menu lacks it.
func (m Menu) Get(id ID) Generation {
	return m.first(func(g Generation) bool { return g.ID == id })
}

// Default returns the generation that boots next.
func (m Menu) Default() ID { return m.first(func(Generation) bool { return true }).ID }

// Front returns the first generation of a stateroot.
func (m Menu) Front(stateroot string) ID {
	return m.first(func(g Generation) bool { return g.Stateroot == stateroot }).ID
}

// IsManaged reports whether a stateroot has a generation that a pass has dealt with.
func (m Menu) IsManaged(stateroot string) bool {
	return slices.ContainsFunc(m, func(g Generation) bool { return g.Stateroot == stateroot && g.Recorded })
}

// IDs returns the menu's generations by name.
func (m Menu) IDs() []ID {
	ids := make([]ID, len(m))
	for i, g := range m {
		ids[i] = g.ID
	}
	return ids
}

func (m Menu) first(picks func(Generation) bool) Generation {
	if i := slices.IndexFunc(m, picks); i >= 0 {
		return m[i]
	}
	return Generation{}
}

func (m Menu) only(picks func(Generation) bool) Menu {
	return slices.DeleteFunc(slices.Clone(m), func(g Generation) bool { return !picks(g) })
}

func (m Menu) without(id ID) Menu { return m.only(func(g Generation) bool { return g.ID != id }) }

// Promote returns the menu with g as its default.
func (m Menu) Promote(g Generation) Menu { return slices.Insert(m.without(g.ID), 0, g) }

// Machine is a sysroot as a pass has observed it.
type Machine struct {
	Menu Menu
	// Booted is empty unless the pass runs on one of the generations.
	Booted ID
	// Chosen says that a person picked Booted at the boot menu. See Boot.
	Chosen bool
	// Held says that a rollback keeps what is declared from being applied, and that the default is
	// not known to be declared.
	Held bool
	// Distrusted is that of the Boot.
	Distrusted bool
	// MenuIsNewer is that of the Uptime.
	MenuIsNewer bool
}

// Truth returns the generation whose /etc counts in a stateroot: the running one, or else the one
// that would run. It gives a new generation its edits.
func (m Machine) Truth(stateroot string) ID {
	if m.Booted != "" && m.Menu.Get(m.Booted).Stateroot == stateroot {
		return m.Booted
	}
	return m.Menu.Front(stateroot)
}

// AwaitsFirstBoot reports whether a generation of a running machine is not known to have run. What a
// rollback returns to is taken to have, unless it is known not to.
func (m Machine) AwaitsFirstBoot(id ID) bool {
	g := m.Menu.Get(id)
	isUnseen := !g.Ran && g.Health != Healthy && m.Menu.Get(m.Booted).Health != Unhealthy
	return m.Booted != "" && id != m.Booted && (g.NeverRan || isUnseen)
}

// Proven returns the generation of a stateroot that is best known to boot: the Truth, or else the newest
// that has run and was not rolled back, or else the oldest.
func (m Machine) Proven(stateroot string) ID {
	own := m.Menu.only(func(g Generation) bool { return g.Stateroot == stateroot })
	if len(own) == 0 {
		return ""
	}
	sound := own.Promote(own.Get(m.Truth(stateroot))).first(func(g Generation) bool {
		return g.Health != Unhealthy && (!g.NeverRan || g.ID == m.Booted)
	})
	return cmp.Or(sound.ID, own[len(own)-1].ID)
}
