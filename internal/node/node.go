// Package node converges a machine once, from a folder or from git. The packages below it hold what
// else a running machine needs.
package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"

	"reconcile/internal/node/health"
	"reconcile/internal/node/status"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/source/gitsource"
)

// Node is a sysroot together with the manifests that it is to match.
type Node struct {
	Engine    pass.Engine
	Sysroot   string
	Manifests pass.Manifests
	// Git is set if the manifests' paths lie in a repository.
	Git     *gitsource.Source
	Options pass.Options
}

// Once makes one pass.
func (n Node) Once(ctx context.Context) (*pass.Report, error) {
	if verdict, err := n.Judge(ctx); err != nil || verdict.MustReboot {
		return nil, errors.Join(err, verdict.Enforce(ctx))
	}
	if n.Git == nil {
		desired, err := n.Engine.Declare(ctx, n.Manifests)
		if err != nil {
			return nil, err
		}
		return n.Engine.Converge(ctx, desired, n.Sysroot, n.Options)
	}
	clone, err := n.Git.Open(ctx)
	if err != nil {
		return nil, err
	}
	defer clone.Close()
	var report *pass.Report
	var desired *pass.Desired
	revision, err := clone.Fetch(ctx)
	if err == nil {
		desired, err = n.DeclareRevision(ctx, clone, revision)
	}
	if err == nil {
		n.putInForce(ctx, clone, revision, desired)
		report, err = n.Engine.Converge(ctx, desired, n.Sysroot, n.Options)
	}
	n.Record(ctx, revision, report, err)
	return report, err
}

// putInForce keeps a watcher that shares the clone from repairing the node back to an older revision.
func (n Node) putInForce(ctx context.Context, clone *gitsource.Clone, revision gitsource.Revision, desired *pass.Desired) {
	if !n.Options.Apply {
		return
	}
	mark := clone.MarkGood
	if pass.Check(desired).Err() != nil {
		mark = clone.MarkFaulty
	}
	if err := mark(ctx, revision); err != nil {
		slog.Warn("cannot record the revision for `watch`", "error", err.Error())
	}
}

// Judge settles a pending trial before anything is built on the running generation.
func (n Node) Judge(ctx context.Context) (health.Verdict, error) {
	if !n.Options.Apply || !sysroot.HostIsBooted() {
		return health.Verdict{}, nil
	}
	verdict, err := health.Judge(ctx, n.Sysroot)
	if err != nil {
		return verdict, err
	}
	pass.Log(verdict.Report)
	if failure := errors.Join(verdict.Failure, verdict.Err()); failure != nil && !verdict.MustReboot {
		slog.Error("the running generation is not healthy", "error", failure.Error())
	}
	return verdict, nil
}

// DeclareRevision checks a revision out, and reads its manifests.
func (n Node) DeclareRevision(ctx context.Context, clone *gitsource.Clone, revision gitsource.Revision) (*pass.Desired, error) {
	if err := clone.Checkout(ctx, revision); err != nil {
		return nil, err
	}
	manifests := n.Manifests
	manifests.Paths = nil
	for _, path := range n.Manifests.Paths {
		manifests.Paths = append(manifests.Paths, filepath.Join(clone.Dir(), path))
	}
	if manifests.Paths == nil {
		manifests.Paths = []string{clone.Dir()}
	}
	desired, err := n.Engine.Declare(ctx, manifests)
	if err != nil {
		return nil, fmt.Errorf("the manifests of revision %.12s are invalid:\n%s", revision, strings.ReplaceAll(err.Error(), clone.Dir()+"/", ""))
	}
	return desired, nil
}

// Record keeps the outcome of a pass for `status`. A revision counts as applied once all of it is.
func (n Node) Record(ctx context.Context, revision gitsource.Revision, report *pass.Report, failure error) {
	if report == nil || !pass.IsApplied(report) || report.Held != "" {
		revision = ""
	}
	if report != nil {
		failure = errors.Join(failure, report.Err())
	}
	if !n.Options.Apply || ctx.Err() != nil {
		return
	}
	if err := status.Record(ctx, n.Sysroot, string(revision), failure); err != nil {
		slog.Warn("cannot record the outcome for `status`", "error", err.Error())
	}
}
