// Package controller is the entry to all that reconcile does. It knows the kinds, and hands them to
// the packages that do the work.
package controller

import (
	"context"

	"reconcile/internal/pass"
	"reconcile/reconcilers"
	"reconcile/reconcilers/deployment"
	"reconcile/reconcilers/overlay"
	"reconcile/reconcilers/ownership"
	"reconcile/reconcilers/packages"
	"reconcile/reconcilers/remote"
	"reconcile/reconcilers/stateroot"
	"reconcile/reconcilers/suite"
	"reconcile/reconcilers/variables"
)

// kinds lists the reconcilers. Within a stage, they take their turns in this order.
var kinds = pass.Engine{
	variables.Reconciler, // first, since the others fill in placeholders
	stateroot.Reconciler,
	remote.Reconciler,
	suite.Reconciler,
	deployment.Reconciler,
	packages.Reconciler,
	ownership.Reconciler,
	overlay.Reconciler,
}

type (
	// Manifests says which manifests to read, and for whom.
	Manifests = pass.Manifests
	// Report is what a pass did, or would do.
	Report = pass.Report
	// ResourceError is the error of one resource in a report.
	ResourceError = pass.ResourceError
)

// Declare loads the manifests and reads all that they name. An error means that they are invalid;
// a fault in what one resource names fails only that resource, and is in the result.
func Declare(ctx context.Context, m Manifests) (*reconcilers.Desired, error) {
	return kinds.Declare(ctx, m)
}

// Check reports the faults and warnings that Declare has found.
func Check(desired *reconcilers.Desired) *Report { return pass.Check(desired) }

// Converge makes one pass over the sysroot at root.
func Converge(ctx context.Context, desired *reconcilers.Desired, root string, options reconcilers.Options) (*Report, error) {
	return kinds.Converge(ctx, desired, root, options)
}
