// Package overlay reconciles Overlays, and with them the owners that Ownerships declare.
package overlay

import (
	"context"

	v1 "reconcile/api/v1"
	"reconcile/internal/pass"
)

// Reconciler lays files: into the commit, into the newest generation's /etc, or into /var.
var Reconciler = pass.Reconciler{Declare: declare, Steps: map[pass.Stage]pass.Step{
	pass.Observe:   observe,
	pass.Layer:     layer,
	pass.Configure: configure,
	pass.Settle:    settle,
}}

func observe(_ context.Context, p *pass.Pass) {
	findOwnSources(p)
	warnOfHidden(p)
}

func declare(_ context.Context, d *pass.Desired) {
	for _, resource := range v1.OfKind[*v1.Overlay](d.Resources) {
		r := reader{Overlay: resource, desired: d, filler: pass.Filler{Desired: d, For: resource.ID()}}
		if !resource.Spec.IsTemplate() || r.filler.Ready() {
			r.read()
		}
		stateroot := d.Stateroots[resource.Spec.Stateroot]
		stateroot.Files = append(stateroot.Files, r.entries...)
		d.NoteIncomplete(resource.Spec.Stateroot, resource.ID())
	}
	checkPlaces(d)
}
