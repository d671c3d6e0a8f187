package deployment

import (
	"context"
	"slices"
	"strings"

	"reconcile/internal/node/records"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
)

// tryStranger puts a default that another tool has made on trial, for a Line that is held or has failed, and
// so cannot take its place. It may be the very commit that was rolled back.
func (w work) tryStranger(ctx context.Context) {
	p, d := w.pass, w.pass.Sysroot.Default()
	if d == nil || d.Stateroot != w.Spec.Stateroot {
		return
	}
	survey := pass.SurveyOf(p)
	rejections, _ := p.Records.Rejections().Load() // checkRejections reports a damaged one
	g, fallback := survey.Menu[0], p.LastHealthy(d, p.Sysroot.Deployments)
	if fallback == nil || !g.IsUntried(rejections) {
		return
	}
	checks := w.checksFor(d, fallback)
	if survey.TrialOf(g, len(checks) > 0) != policy.OnTrial {
		return
	}
	p.Note(w.ID(), "another tool made generation "+d.String()+", which stays the default if it passes the health checks")
	p.Do(ctx, pass.Task{Resource: w.ID(), Run: func() error {
		p.Untidy()
		if d != p.Sysroot.Booted {
			if err := p.Sysroot.Counters().Arm(d.ID()); err != nil {
				return err
			}
		}
		return pass.UpdateRecord(p, d, func(record *records.Generation) { record.Checks, record.Health = checks, policy.OnTrial })
	}})
}

// checksFor returns the checks that suit another tool's deployment. Unless it has the declared base, it lies
// somewhere between what is declared and what was, so only those that hold for both can judge it.
func (w work) checksFor(d, fallback *sysroot.Deployment) []records.Check {
	record, _ := w.pass.Records.Generation(fallback.ID()).Load() // whatever changes a damaged one reports it
	switch {
	case w.pass.Desired.Failed(w.ID()) && slices.ContainsFunc(w.checks(), isUnfilled):
		return record.Checks
	case w.Rejected != "" && d.Commit == w.Base.Sum || wasRolledBack(w.pass, d):
		return w.checks()
	}
	return slices.DeleteFunc(w.checks(), func(check records.Check) bool {
		return !slices.ContainsFunc(record.Checks, func(earlier records.Check) bool { return slices.Equal(earlier.Command, check.Command) })
	})
}

func isUnfilled(check records.Check) bool {
	return slices.ContainsFunc(check.Command, func(word string) bool { return strings.Contains(word, "<[") })
}
