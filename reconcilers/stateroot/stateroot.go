// Package stateroot reconciles Stateroots.
package stateroot

import (
	"context"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/pass"
)

// Reconciler creates stateroots. It never removes one, nor its /var.
var Reconciler = pass.Reconciler{Declare: declare, Steps: map[pass.Stage]pass.Step{pass.Build: create}}

func declare(_ context.Context, d *pass.Desired) {
	for _, resource := range v1.OfKind[*v1.Stateroot](d.Resources) {
		d.Stateroots[resource.Metadata.Name] = &pass.Stateroot{Stateroot: resource}
	}
}

// create waits until a Deployment is known to be fit for the stateroot, so that a tree that is
// refused leaves nothing behind.
func create(ctx context.Context, p *pass.Pass) {
	for _, resource := range v1.OfKind[*v1.Stateroot](p.Desired.Resources) {
		name := resource.Metadata.Name
		lines := p.LinesOf(name)
		isFit := func(l *pass.Line) bool { return l.IsActive() && !l.IsHeld() }
		if p.Sysroot.HasStateroot(name) || len(lines) > 0 && !slices.ContainsFunc(lines, isFit) {
			continue
		}
		created := p.Do(ctx, pass.Task{
			Resource: resource.ID(),
			Actions:  []pass.Action{{Verb: pass.Create, Target: "stateroot " + name}},
			Run:      func() error { return p.Sysroot.CreateStateroot(name) },
		})
		for _, line := range lines {
			if !created {
				line.Hold(resource.ID())
			}
		}
	}
}
