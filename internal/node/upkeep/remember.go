package upkeep

import (
	"context"
	"fmt"
	"slices"
	"strings"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/files"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
)

func declarationOf(p *pass.Pass, d *sysroot.Deployment) files.DeclarationDir {
	return files.DeclarationDir(p.Records.Declaration(d.ID()))
}

// positionOf stands in messages for the place in the manifests, which may have changed since.
func positionOf(d *sysroot.Deployment) string { return "as declared for generation " + d.String() }

// remember stores what is declared for the Line's newest generation, unless that is stored already.
func remember(ctx context.Context, p *pass.Pass, line *pass.Line, lingering []string, beforeSwitch bool) {
	if !p.Apply {
		return
	}
	dir := declarationOf(p, line.Target)
	declared := files.Declaration{Entries: line.Entries, Lingering: lingering, Report: line.Declared.Spec.ReportPath()}
	if failed := failedResources(p, line); len(failed) > 0 {
		before, _ := dir.Load(positionOf(line.Target)) // a damaged one is replaced
		declared = keepFailed(declared, before, failed)
	}
	if dir.Holds(declared) {
		return
	}
	task := pass.Task{Resource: line.ID(), Run: func() error {
		var others []files.DeclarationDir
		for _, d := range p.Sysroot.Deployments {
			others = append(others, declarationOf(p, d))
		}
		if err := dir.Save(declared, others); err != nil {
			return fmt.Errorf("record what is declared: %w", err)
		}
		return nil
	}}
	if beforeSwitch {
		task.Line = line
	}
	p.Do(ctx, task)
}

// failedResources lists the resources whose files this pass leaves as they are.
func failedResources(p *pass.Pass, line *pass.Line) (failed []files.Resource) {
	for _, resource := range p.Desired.Resources {
		if id := resource.Head().ID(); p.Failed(id) && declaresFiles(resource, line.Spec.Stateroot) {
			failed = append(failed, pass.ClaimOf(resource, "")[0].Resource)
		}
	}
	return failed
}

// keepFailed gives the resources that have failed the entries that they had before.
func keepFailed(now files.Declaration, before *files.Declaration, failed []files.Resource) files.Declaration {
	hasFailed := func(e files.Entry) bool {
		return slices.ContainsFunc(e.Claims, func(c files.Claim) bool { return slices.Contains(failed, c.Resource) })
	}
	var entries []files.Entry
	now.Unknown = failed
	if before != nil {
		entries = slices.DeleteFunc(before.Entries, func(e files.Entry) bool { return !hasFailed(e) })
		now.Unknown = slices.DeleteFunc(before.Unknown, func(r files.Resource) bool { return !slices.Contains(failed, r) })
	}
	entries = append(entries, slices.DeleteFunc(slices.Clone(now.Entries), hasFailed)...)
	slices.SortStableFunc(entries, func(a, b files.Entry) int { return strings.Compare(a.Path, b.Path) })
	now.Entries = slices.CompactFunc(entries, func(a, b files.Entry) bool { return a.Path == b.Path })
	return now
}

func declaresFiles(resource v1.Resource, stateroot string) bool {
	switch r := resource.(type) {
	case *v1.Overlay:
		return r.Spec.Stateroot == stateroot
	case *v1.Ownership:
		return r.Spec.Stateroot == stateroot
	}
	return false
}
