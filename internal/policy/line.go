package policy

import (
	"cmp"
	"slices"
)

// Line is a declared Deployment.
type Line struct {
	Name, Stateroot string
	Refspec         string // what `ostree` is told that it follows
	IsDefault       bool
	Keep            int // how many older generations stay
	// Target is the generation that has what is declared. It is new if the menu lacks it, and zero
	// while it is not known, or if the Line has failed or is rejected.
	Target Generation
}

// Declared is what the manifests ask of the boot menu.
type Declared struct {
	Lines []Line
	Prune bool
}

// LineOf returns the name of the Line that a generation belongs to, or "". One that another tool
// made belongs to the Line that follows the same ref, or else to its stateroot's first.
func (d Declared) LineOf(g Generation) string {
	var first, following string
	for _, line := range d.Lines {
		switch {
		case line.Stateroot != g.Stateroot:
		case g.Deployment == line.Name:
			return line.Name
		case g.Deployment == "":
			if line.IsDefault || first == "" {
				first = line.Name
			}
			if line.Refspec == g.Refspec && (line.IsDefault || following == "") {
				following = line.Name
			}
		}
	}
	return cmp.Or(following, first)
}

// Generations returns each Line's generations by its name, in the order of the menu. The first is its head.
func (d Declared) Generations(m Machine) map[string]Menu {
	byLine := map[string]Menu{}
	for _, g := range m.Menu {
		line := d.LineOf(g)
		byLine[line] = append(byLine[line], g)
	}
	return byLine
}

// Candidates returns those of a Line's generations that can serve as they are, if they have what is
// declared: the head, and then the running one. One that has failed is never made the default again;
// a new generation takes its place, and gets a trial of its own.
func (m Machine) Candidates(generations Menu, isDefault bool) []ID {
	head := generations.Default()
	return slices.DeleteFunc(generations.IDs(), func(id ID) bool {
		wouldMove := id != head || isDefault && id != m.Menu.Default()
		return id != head && id != m.Booted || wouldMove && m.Menu.Get(id).Health == Unhealthy
	})
}

// TrialOf returns the health of a generation that serves as it is, now that it has checks or none.
func (m Machine) TrialOf(g Generation, hasChecks bool) Health {
	isWaiting := m.Booted != "" && g.ID != m.Booted
	// Another tool has upgraded a node that has checks, and it was booted before a pass came.
	hasSlippedIn := g.IsStranger && g.ID == m.Booted && slices.ContainsFunc(m.Menu, func(other Generation) bool {
		return other.Stateroot == g.Stateroot && other.Health == Healthy
	})
	switch {
	case !hasChecks && g.Health == OnTrial:
		return ""
	case hasChecks && g.Health == "" && (isWaiting || hasSlippedIn):
		return OnTrial
	}
	return g.Health
}
