// Package fsck finds damaged objects and deployments, and restores them.
package fsck

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"

	v1 "reconcile/api/v1"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/pull"
	"reconcile/internal/ostree/remotes"
	"reconcile/internal/ostree/repo"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/sys/durable"
)

// Findings is what a check of a sysroot has found.
type Findings struct {
	Objects     int       `json:"objects"`
	Deployments int       `json:"deployments"`
	Problems    []Problem `json:"problems"`
}

// Problem is one piece of damage.
type Problem struct {
	Where    string `json:"where"`
	What     string `json:"what"`
	Repaired bool   `json:"repaired"`
}

// IsSound reports whether nothing is, or is still, damaged.
func (f *Findings) IsSound() bool {
	return !slices.ContainsFunc(f.Problems, func(p Problem) bool { return !p.Repaired })
}

// Run checks a sysroot's objects and deployments. With repair, it restores what it can: from intact
// copies, from remotes, and from the sources of the manifests or, without any, of the last imports.
func Run(ctx context.Context, engine pass.Engine, root string, repair bool, desired *pass.Desired) (findings *Findings, err error) {
	var failure error
	report, err := pass.Run(ctx, desired, root, pass.Options{Apply: repair, Lock: true}, func(p *pass.Pass) {
		if p.Sysroot.Repo == nil {
			failure = fmt.Errorf("%s has no repository; is --sysroot right?", root)
			return
		}
		var damage repo.Damage
		if findings, damage, failure = examine(ctx, p.Sysroot); failure != nil || !repair || findings.IsSound() {
			return
		}
		if failure = p.Try(ctx, pass.Task{Run: func() error { return restore(ctx, engine, p, damage) }}); failure != nil {
			return
		}
		var after *Findings
		if after, _, failure = examine(ctx, p.Sysroot); failure == nil {
			for i, problem := range findings.Problems {
				findings.Problems[i].Repaired = !slices.ContainsFunc(after.Problems, func(left Problem) bool { return left.Where == problem.Where })
			}
		}
	})
	if report != nil && report.Err() != nil {
		slog.Warn("not all could be done", "cause", report.Err().Error())
	}
	return findings, errors.Join(err, failure)
}

func examine(ctx context.Context, s *sysroot.Sysroot) (*Findings, repo.Damage, error) {
	commits := s.Commits()
	damage, err := s.Repo.Check(ctx, commits)
	byPlace := map[string]string{}
	for commit, ids := range damage.Lacking {
		for _, id := range ids {
			byPlace["object "+id.String()] = "it is missing from commit " + commit.Short()
		}
	}
	for id := range damage.Corrupt {
		byPlace["object "+id.String()] = "it does not match its checksum"
	}
	for _, d := range s.All() {
		deviations, checkErr := s.Check(ctx, d, damage.Corrupt)
		err = errors.Join(err, checkErr)
		for _, deviation := range deviations {
			byPlace[fmt.Sprintf("%s %s: %s", d.Stateroot, d, deviation.Path)] = deviation.How
		}
	}
	findings := &Findings{Objects: damage.Checked, Deployments: len(commits), Problems: []Problem{}}
	for _, where := range slices.Sorted(maps.Keys(byPlace)) {
		findings.Problems = append(findings.Problems, Problem{Where: where, What: byPlace[where]})
	}
	return findings, damage, err
}

func restore(ctx context.Context, engine pass.Engine, p *pass.Pass, damage repo.Damage) error {
	s := p.Sysroot
	// Marked first, so that a commit never passes for whole while an object of it is gone.
	for commit := range damage.Lacking {
		if err := s.Repo.MarkPartial(commit); err != nil {
			return err
		}
	}
	for id := range damage.Corrupt {
		if err := s.Repo.Delete(id); err != nil {
			return err
		}
	}
	reimport := func(ctx context.Context, p *pass.Pass) error { return importAgain(ctx, engine, p) }
	for _, refill := range []func(context.Context, *pass.Pass) error{salvage, pullAgain, reimport} {
		if len(damage.Lacking) == 0 {
			break
		}
		if err := refill(ctx, p); err != nil {
			slog.Warn("a source could not supply what is damaged", "cause", err.Error())
		}
		for commit := range damage.Lacking {
			if lacking, err := s.Repo.Lacking(ctx, commit, nil); err == nil && len(lacking) == 0 && s.Repo.MarkComplete(commit) == nil {
				delete(damage.Lacking, commit)
			}
		}
	}
	for _, d := range s.All() {
		deviations, err := s.Check(ctx, d, nil)
		for _, deviation := range deviations {
			if err := s.Repair(ctx, d, deviation); err != nil {
				slog.Warn("cannot repair", "path", deviation.Path, "cause", err.Error())
			}
		}
		if err != nil {
			return err
		}
	}
	return durable.SyncFilesystem(s.Boot())
}

func salvage(ctx context.Context, p *pass.Pass) error {
	transaction, err := p.Transaction(ctx)
	if err != nil {
		return err
	}
	for _, d := range p.Sysroot.All() {
		p.Sysroot.Salvage(d, transaction)
	}
	return transaction.Publish(ctx)
}

// pullAgain needs no signature: the commits are deployed, and are fetched by their checksums.
func pullAgain(ctx context.Context, p *pass.Pass) error {
	configured, err := remotes.Config{Sysroot: p.Sysroot, SeenAt: p.Sysroot.Path}.List()
	for _, d := range p.Sysroot.All() {
		name, _, _ := strings.Cut(d.Origin.Get("origin", "refspec"), ":")
		if remote, known := configured[name]; known && !p.HasCommit(pass.OriginOf(d).Base) {
			err = errors.Join(err, pullCommit(ctx, p, remote.Remote, pass.OriginOf(d).Base))
		}
	}
	return err
}

func pullCommit(ctx context.Context, p *pass.Pass, remote pull.Remote, sum object.Checksum) error {
	client, err := pull.Dial(ctx, remote)
	if err != nil {
		return err
	}
	defer client.Close()
	commit, err1 := client.FetchCommit(ctx, sum)
	transaction, err2 := p.Transaction(ctx)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	return client.Pull(ctx, p.Sysroot.Repo, transaction, commit)
}

// importAgain runs the stages that make commits, which write whatever objects the repository lacks.
func importAgain(ctx context.Context, engine pass.Engine, p *pass.Pass) error {
	last := pass.Layer
	if p.Desired.Resources == nil {
		original := p.Desired
		defer func() { p.Desired = original }()
		p.Desired, last = engine.DeclareResources(ctx, lastImports(p), pass.Manifests{}), pass.Fetch
		if err := pass.Check(p.Desired).Err(); err != nil {
			return err
		}
	}
	engine.RunStages(ctx, p, last)
	return nil
}

// lastImports returns Deployments with the sources that were imported last.
func lastImports(p *pass.Pass) (resources []v1.Resource) {
	seen := map[string]bool{}
	for _, d := range p.Sysroot.Deployments {
		name := pass.OriginOf(d).Deployment
		cache, _ := p.Records.SourceCache(name).Load() // without it, the manifests are needed
		if from := cache.From; from.Directory+from.Tarball+from.Image != "" && !seen[name] {
			source := v1.Source{Directory: v1.Path(from.Directory), Tarball: v1.Path(from.Tarball), Image: from.Image, Platform: from.Platform}
			resources = append(resources, pass.Named(&v1.Stateroot{}, d.Stateroot),
				pass.Located(&v1.Deployment{Spec: v1.DeploymentSpec{Stateroot: d.Stateroot, Source: source}}, name, from.Manifest))
			seen[name] = true
		}
	}
	return resources
}
