package controller

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"

	"reconcile/internal/ostree/sysroot"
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

// Once makes one pass.
func (n Node) Once(ctx context.Context) (*Report, error) {
	if verdict, err := n.judge(ctx); err != nil || verdict.MustReboot {
		return nil, errors.Join(err, verdict.Enforce(ctx))
	}
	if n.Git == nil {
		desired, err := Declare(ctx, n.Manifests)
		if err != nil {
			return nil, err
		}
		return Converge(ctx, desired, n.Sysroot, n.Options)
	}
	clone, err := n.Git.Open(ctx)
	if err != nil {
		return nil, err
	}
	defer clone.Close()
	var report *Report
	var desired *reconcilers.Desired
	revision, err := clone.Fetch(ctx)
	if err == nil {
		desired, err = n.declareRevision(ctx, clone, revision)
	}
	if err == nil {
		report, err = Converge(ctx, desired, n.Sysroot, n.Options)
	}
	n.record(ctx, revision, report, err)
	return report, err
}

// judge settles a pending trial before anything is built on the running generation.
func (n Node) judge(ctx context.Context) (Verdict, error) {
	if !n.Options.Apply || !sysroot.HostIsBooted() {
		return Verdict{}, nil
	}
	verdict, err := Judge(ctx, n.Sysroot)
	if err != nil {
		return verdict, err
	}
	logReport(verdict.Report)
	if failure := errors.Join(verdict.Failure, verdict.Err()); failure != nil && !verdict.MustReboot {
		slog.Error("the running generation is not healthy", "error", failure.Error())
	}
	return verdict, nil
}

func (n Node) declareRevision(ctx context.Context, clone *gitsource.Clone, revision gitsource.Revision) (*reconcilers.Desired, error) {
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
	desired, err := Declare(ctx, manifests)
	if err != nil {
		return nil, fmt.Errorf("the manifests of revision %.12s are invalid:\n%s", revision, strings.ReplaceAll(err.Error(), clone.Dir()+"/", ""))
	}
	return desired, nil
}

// record keeps the outcome of a pass for `status`. A revision counts as applied once all of it is.
func (n Node) record(ctx context.Context, revision gitsource.Revision, report *Report, failure error) {
	if report == nil || report.Err() != nil {
		revision = ""
	}
	if report != nil {
		failure = errors.Join(failure, report.Err())
	}
	if !n.Options.Apply || ctx.Err() != nil {
		return
	}
	if err := recordOutcome(ctx, n.Sysroot, string(revision), failure); err != nil {
		slog.Warn("cannot record the outcome for `status`", "error", err.Error())
	}
}

func logReport(report *Report) {
	for _, result := range report.Resources {
		for _, action := range result.Actions {
			attrs := []slog.Attr{slog.String("kind", string(result.Kind)), slog.String("name", result.Name), slog.String("target", action.Target)}
			if action.Reason != "" {
				attrs = append(attrs, slog.String("reason", action.Reason))
			}
			slog.LogAttrs(context.Background(), slog.LevelInfo, string(action.Verb), attrs...)
		}
	}
}
