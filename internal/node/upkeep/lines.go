package upkeep

import (
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/pass"
)

// leads reports whether the Line speaks for its stateroot: no other Line there is the default.
func leads(p *pass.Pass, line *pass.Line) bool {
	first := p.LinesOf(line.Spec.Stateroot)[0]
	return first == line || !p.IsDefault(first)
}

// IsRolledBack reports whether a rollback holds back the files that are declared for a stateroot. All
// its Lines have the same ones, so then none may bring them to a generation that exists.
func IsRolledBack(p *pass.Pass, stateroot string) bool {
	lines := p.LinesOf(stateroot)
	if len(lines) > 0 && p.IsDefault(lines[0]) {
		lines = lines[:1]
	}
	return slices.ContainsFunc(lines, func(l *pass.Line) bool { return l.Rejected != "" })
}

// unreadOf returns a resource of the Line that has failed before all its paths were known.
func unreadOf(line *pass.Line) (v1.ID, bool) {
	for _, id := range line.Declared.Incomplete {
		if id.Kind == v1.KindOverlay || id.Kind == v1.KindOwnership {
			return id, true
		}
	}
	return v1.ID{}, false
}
