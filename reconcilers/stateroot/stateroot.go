// Package stateroot reconciles Stateroots.
package stateroot

import (
	"context"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/reconcilers"
)

// Reconciler creates stateroots. It never removes one, nor its /var.
var Reconciler = reconcilers.Reconciler{Declare: declare, Steps: map[reconcilers.Stage]reconcilers.Step{reconcilers.Build: create}}

func declare(_ context.Context, d *reconcilers.Desired) {
	for _, resource := range v1.OfKind[*v1.Stateroot](d.Resources) {
		d.Stateroots[resource.Metadata.Name] = &reconcilers.Stateroot{Stateroot: resource}
	}
}

// create waits until a Deployment is known to be fit for the stateroot, so that a tree that is
// refused leaves nothing behind.
func create(ctx context.Context, p *reconcilers.Pass) {
	for _, resource := range v1.OfKind[*v1.Stateroot](p.Desired.Resources) {
		name := resource.Metadata.Name
		lines := p.LinesOf(name)
		isFit := func(l *reconcilers.Line) bool { return !l.Stopped && !l.IsHeld() }
		if p.Sysroot.HasStateroot(name) || len(lines) > 0 && !slices.ContainsFunc(lines, isFit) {
			continue
		}
		created := p.Do(ctx, reconcilers.Task{
			Resource: resource.ID(),
			Actions:  []reconcilers.Action{{Verb: reconcilers.Create, Target: "stateroot " + name}},
			Run:      func() error { return p.Sysroot.CreateStateroot(name) },
		})
		for _, line := range lines {
			if !created {
				line.Hold(resource.ID())
			}
		}
	}
}
