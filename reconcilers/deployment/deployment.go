// Package deployment reconciles Deployments: from the source, through a generation, to the boot menu.
package deployment

import (
	"context"
	"fmt"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
)

// Reconciler takes each Deployment through the stages of a pass.
var Reconciler = pass.Reconciler{Declare: declare, Steps: map[pass.Stage]pass.Step{
	pass.Observe:  observe,
	pass.Fetch:    eachLine(fetch),
	pass.Shape:    eachLine(startFoundation),
	pass.Renumber: eachLine(renumber),
	pass.Build:    eachLine(build),
	pass.Switch:   switchMenu,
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
func (w work) do(ctx context.Context, run func() error, actions ...pass.Action) bool {
	done := w.pass.Do(ctx, pass.Task{Resource: w.ID(), Actions: actions, Run: run})
	w.Stopped = w.Stopped || !done
	return done
}

func observe(ctx context.Context, p *pass.Pass) {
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
	for _, d := range p.Sysroot.Deployments {
		if line := lineOf(p, d); line != nil {
			line.Generations = append(line.Generations, d)
		}
	}
	for _, line := range p.Lines {
		line.Predecessor = predecessor(p, line)
		if d := line.Predecessor; d != nil && pass.Irreproducible(d) != "" {
			p.Stop(line, line.ID(), fmt.Errorf("the deployment %s has %s, which reconcile cannot reproduce; remove that first (`rpm-ostree reset`), and declare packages as PersistedPackages",
				d, pass.Irreproducible(d)))
		}
	}
	CarryLateEdits(ctx, p)
}

// lineOf returns the Line that a deployment is a generation of, or nil. One that another tool made
// belongs to the Deployment that follows the same ref, or else to its stateroot's first.
func lineOf(p *pass.Pass, d *sysroot.Deployment) *pass.Line {
	lines, name := p.LinesOf(d.Stateroot), pass.OriginOf(d).Deployment
	i := slices.IndexFunc(lines, func(l *pass.Line) bool {
		return l.Metadata.Name == name || name == "" && refspecOf(l) == d.Origin.Get("origin", "refspec")
	})
	switch {
	case i >= 0:
		return lines[i]
	case name == "" && len(lines) > 0:
		return lines[0]
	}
	return nil
}

// predecessor falls back on the rest of the stateroot, so that renaming a Deployment loses no edit.
func predecessor(p *pass.Pass, line *pass.Line) *sysroot.Deployment {
	for _, d := range slices.Concat(line.Generations, []*sysroot.Deployment{p.Sysroot.Booted}, p.Sysroot.Deployments) {
		if d != nil && d.Stateroot == line.Spec.Stateroot {
			return d
		}
	}
	return nil
}
