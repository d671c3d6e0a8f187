package deployment

import (
	"context"

	v1 "reconcile/api/v1"
	"reconcile/internal/node/edits"
	"reconcile/internal/node/health"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
)

// IDOf returns the resource that a report names for a deployment.
func IDOf(d *sysroot.Deployment) v1.ID { return pass.ResourceOf(d) }

// ErrNoFallback says that there is nothing to roll back to.
var ErrNoFallback = health.ErrNoFallback

// RollBack rejects a generation and, if it is the default, makes the last healthy one the default.
func RollBack(ctx context.Context, p *pass.Pass, bad *sysroot.Deployment, reason string) error {
	return health.Reject(ctx, p, bad, reason)
}

// Judge ends a generation's trial. Only a task's Run may call it.
func Judge(p *pass.Pass, d *sysroot.Deployment, verdict records.Health) error {
	return health.Conclude(p, d, verdict)
}

// CarryLateEdits gives the generation that waits for a reboot the latest edits of the running /etc.
func CarryLateEdits(ctx context.Context, p *pass.Pass) { edits.CarryLateEdits(ctx, p) }
