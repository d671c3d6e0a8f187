package upkeep

import (
	"slices"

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
