// Package reconcilers names what the reconcilers of all kinds share: the stages of a pass, the state
// that they hand on to one another, and the form in which they describe their actions.
//
// Each kind has a package below this one, which exports its Reconciler.
package reconcilers

import (
	v1 "reconcile/api/v1"
	"reconcile/internal/config/files"
	"reconcile/internal/ostree/repo"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
)

// The types of a pass.
type (
	// Reconciler is one kind's part in a pass.
	Reconciler = pass.Reconciler
	// Step is a kind's work in one stage.
	Step = pass.Step
	// Stage is a part of a pass.
	Stage = pass.Stage
	// Options say how a pass goes.
	Options = pass.Options
	// Pass is one comparison of a sysroot with what is desired.
	Pass = pass.Pass
	// Task is work that changes the sysroot.
	Task = pass.Task
	// Desired is what the manifests declare for a node.
	Desired = pass.Desired
	// Stateroot is all that is declared for one stateroot.
	Stateroot = pass.Stateroot
	// DeclaredRPM is an RPM file with the resource that declares it.
	DeclaredRPM = pass.DeclaredRPM
	// Line is a Deployment on its way through a pass.
	Line = pass.Line
	// Packages is the persisted packages of a Line.
	Packages = pass.Packages
	// Origin is what a generation was made from.
	Origin = pass.Origin
	// Snapshot is a commit with its tree.
	Snapshot = pass.Snapshot
	// Edit changes a tree.
	Edit = pass.Edit
	// Journal collects what there is to say about each resource.
	Journal = pass.Journal
	// Verb is the sort of an action.
	Verb = pass.Verb
	// Action is one change.
	Action = pass.Action
	// Result is what a pass did, or would do, for one resource.
	Result = pass.Result
)

// The stages, in their order.
const (
	Observe   = pass.Observe
	Prepare   = pass.Prepare
	Fetch     = pass.Fetch
	Select    = pass.Select
	Found     = pass.Shape
	Install   = pass.Install
	Renumber  = pass.Renumber
	Layer     = pass.Layer
	Build     = pass.Build
	Configure = pass.Configure
	Switch    = pass.Switch
	Settle    = pass.Settle
)

// The verbs.
const (
	Create   = pass.Create
	Update   = pass.Update
	Remove   = pass.Remove
	Restore  = pass.Restore
	Own      = pass.Own
	Import   = pass.Import
	Pull     = pass.Pull
	Assemble = pass.Assemble
	Lay      = pass.Lay
	Deploy   = pass.Deploy
	Promote  = pass.Promote
	Carry    = pass.Carry
	Reload   = pass.Reload
	Restart  = pass.Restart
	Clean    = pass.Clean
)

// PackagesKey is the commit metadata that lists the packages of a base that a Suite built.
const PackagesKey = pass.PackagesKey

// SysrootID stands in a report for the sysroot itself.
var SysrootID = pass.SysrootID

// NewDesired returns the start of what the resources declare; each kind's Declare adds its part.
func NewDesired(resources []v1.Resource, node v1.Node, overrides map[string]string) *Desired {
	return pass.NewDesired(resources, node, overrides)
}

// NewPass starts a pass on an open sysroot, which Close closes.
func NewPass(desired *Desired, s *sysroot.Sysroot, options Options) (*Pass, error) {
	return pass.NewPass(desired, s, options)
}

// ClaimOf returns the claim that a field of a resource makes on a path.
func ClaimOf(r v1.Resource, position string) []files.Claim { return pass.ClaimOf(r, position) }

// IDOf returns the resource behind a claim.
func IDOf(resource files.Resource) v1.ID { return pass.IDOf(resource) }

// OriginOf reads a deployment's origin.
func OriginOf(d *sysroot.Deployment) Origin { return pass.OriginOf(d) }

// Irreproducible says what a deployment has that no manifest can give its successor, or returns "".
func Irreproducible(d *sysroot.Deployment) string { return pass.Irreproducible(d) }

// SourceRef is the ref of the commit that a Deployment's source gave last.
func SourceRef(deployment string) repo.Refspec { return pass.SourceRef(deployment) }
