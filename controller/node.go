package controller

import (
	"context"

	"reconcile/internal/node"
	"reconcile/internal/node/edits"
	"reconcile/internal/node/health"
	"reconcile/internal/node/reboot"
	"reconcile/internal/node/status"
	"reconcile/internal/pass"
	"reconcile/internal/source/gitsource"
	"reconcile/reconcilers"
)

// Node is a sysroot together with the manifests that it is to match.
type Node struct {
	Sysroot   string
	Manifests Manifests
	// Git is set if the manifests' paths lie in a repository.
	Git     *gitsource.Source
	Options reconcilers.Options
}

func (n Node) withKinds() node.Node {
	return node.Node{Engine: kinds, Sysroot: n.Sysroot, Manifests: n.Manifests, Git: n.Git, Options: n.Options}
}

// Once makes one pass.
func (n Node) Once(ctx context.Context) (*Report, error) { return n.withKinds().Once(ctx) }

type (
	// Status is a sysroot as it is.
	Status = status.Status
	// Generation is one deployment in a Status.
	Generation = status.Generation
	// Rollback is a generation that was rejected.
	Rollback = status.Rollback
	// Verdict is what came of judging the running system.
	Verdict = health.Verdict
	// RebootPolicy says whether, and when, a node restarts by itself for a new generation.
	RebootPolicy = reboot.Policy
	// Window is a span of each day in local time.
	Window = reboot.Window
)

// ReadStatus describes the sysroot at root, and writes nothing.
func ReadStatus(root string) (*Status, error) { return status.Read(root) }

// Judge ends the trial of a generation. It runs the health checks of the booted one, if this is its
// first boot, and rejects a default that the bootloader has tried and left.
func Judge(ctx context.Context, root string) (Verdict, error) { return health.Judge(ctx, root) }

// RollBack rejects the default generation, and makes the last healthy one the default.
func RollBack(ctx context.Context, root string) (*Report, error) { return health.RollBack(ctx, root) }

// CarryEdits gives the generation that waits for a reboot the latest edits of the running /etc.
func CarryEdits(ctx context.Context, root string) (*Report, error) {
	return pass.Run(ctx, nil, root, pass.Options{Apply: true}, func(p *pass.Pass) { edits.CarryLateEdits(ctx, p) })
}

// Reboot asks systemd to restart the machine, and returns at once.
func Reboot(ctx context.Context) error { return reboot.Now(ctx) }
