// Package deployment reconciles Deployments: from the source, through a generation, to the boot menu.
package deployment

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/node/edits"
	"reconcile/internal/node/upkeep"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
)

// Reconciler takes each Deployment through the stages of a pass.
var Reconciler = pass.Reconciler{Declare: declare, Steps: map[pass.Stage]pass.Step{
	pass.Observe:  observe,
	pass.Fetch:    eachLine(fetch),
	pass.Shape:    shapeAll,
	pass.Renumber: renumberAll,
	pass.Build:    eachLine(build),
	pass.Switch:   switchMenu,
	pass.Settle:   settle,
}}

// work is one Line in one pass.
type work struct {
	*pass.Line
	pass *pass.Pass
}

func eachLine(step func(context.Context, work) error) pass.Step {
	return func(ctx context.Context, p *pass.Pass) {
		for _, line := range p.Active() {
			if err := step(ctx, work{line, p}); err != nil {
				p.Stop(line, line.ID(), err)
			}
			if line.Stopped {
				if err := p.Discard(); err != nil {
					p.Fail(pass.SysrootID, err)
				}
			}
		}
	}
}

// do is Pass.Do for a task that the Line cannot go on without.
func (w work) do(ctx context.Context, run func() error, actions ...pass.Action) {
	if !w.pass.Do(ctx, pass.Task{Resource: w.ID(), Actions: actions, Run: run}) {
		w.Stopped = true
	}
}

func observe(ctx context.Context, p *pass.Pass) {
	upkeep.BequeathAll(ctx, p)
	for _, resource := range v1.OfKind[*v1.Deployment](p.Desired.Resources) {
		line := &pass.Line{Deployment: resource, Declared: p.Desired.Stateroots[resource.Spec.Stateroot], Stopped: p.Failed(resource.ID())}
		for _, id := range line.Declared.Incomplete {
			line.Hold(id)
		}
		if p.Desired.Outdated {
			line.Hold(v1.ID{Kind: "Manifests", Name: "newest"})
		}
		p.Lines = append(p.Lines, line)
	}
	survey := pass.SurveyOf(p)
	refuseOutdated(p, survey)
	generations := survey.Declared(p).Generations(survey.Machine)
	for _, line := range p.Lines {
		line.Generations = survey.Deployments(generations[line.Metadata.Name].IDs())
		line.Predecessor = survey.Deployment(survey.Truth(line.Spec.Stateroot))
		if d := (work{line, p}).forerunner(); d != nil && pass.Irreproducible(d) != "" {
			p.Stop(line, line.ID(), fmt.Errorf("the deployment %s has %s, which reconcile cannot reproduce; remove that first (`rpm-ostree reset`), and declare packages as PersistedPackages",
				d, pass.Irreproducible(d)))
		}
	}
}

// forerunner gives a new generation its inherited kernel arguments, and other tools' keys.
func (w work) forerunner() *sysroot.Deployment { return cmp.Or(w.Head(), w.Predecessor) }

// candidates returns the generations that can serve as they are, if they have what is declared.
func (w work) candidates() []*sysroot.Deployment {
	return slices.DeleteFunc(w.pass.Candidates(w.Line), func(d *sysroot.Deployment) bool {
		return w.pass.IsDefault(w.Line) && edits.Clashes(w.pass, d)
	})
}
