package deployment

import (
	"context"
	"fmt"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/node/numbers"
	"reconcile/internal/node/upkeep"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
)

// settle records how the pass has left each stateroot. Where what is declared was rolled back, the
// generations in use are kept as they were declared in their own time.
func settle(ctx context.Context, p *pass.Pass) {
	survey, held := pass.SurveyOf(p), pass.Held(p)
	for _, stateroot := range v1.OfKind[*v1.Stateroot](p.Desired.Resources) {
		if err := numbers.Remember(ctx, p, survey, stateroot); err != nil {
			p.Fail(stateroot.ID(), fmt.Errorf("remember the account numbers: %w", err))
		}
		lines := p.LinesOf(stateroot.Metadata.Name)
		// A pass that fails cannot tell whether a hold has ended.
		mayBeHeld := held != "" && len(lines) > 0 && !slices.ContainsFunc(lines, (*pass.Line).IsActive) && hasRejection(p, stateroot.Metadata.Name)
		if !mayBeHeld && !slices.ContainsFunc(lines, func(l *pass.Line) bool { return l.Rejected != "" }) {
			continue
		}
		front := survey.Menu.Front(stateroot.Metadata.Name)
		for _, d := range survey.Deployments(slices.Compact([]policy.ID{front, survey.Truth(stateroot.Metadata.Name)})) {
			followsManifests := slices.ContainsFunc(lines, func(l *pass.Line) bool { return l.IsActive() && l.Target == d })
			if d != nil && (!followsManifests || upkeep.IsRolledBack(p, stateroot.Metadata.Name)) {
				upkeep.Keep(ctx, p, d, pass.Name(d) == front)
			}
		}
	}
	for _, line := range p.Lines {
		if !p.IsDefault(line) {
			continue
		}
		if !line.IsActive() {
			work{line, p}.tryStranger(ctx)
		}
		work{line, p}.checkTrust(ctx)
	}
	if recorded, err := p.Records.Held().Load(); recorded != held || err != nil {
		p.Do(ctx, pass.Task{Resource: pass.SysrootID, Run: func() error { return p.Records.Held().Save(held) }})
	}
}
