package pass

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/repo"
)

// The refs that keep what later passes build on from any tool's pruning.
const (
	sourceRefs = "reconcile/sources"
	layerRefs  = "reconcile/layers"
)

// SourceRef is the ref of the commit that a Deployment's source gave last.
func SourceRef(deployment string) repo.Refspec {
	return repo.Refspec{Ref: sourceRefs + "/" + deployment}
}

// Untidy says that Finish has deployments or objects to remove.
func (p *Pass) Untidy() { p.untidy = true }

// Recover removes what an interrupted pass left behind, before this one needs the room. It is false
// if that failed, and nothing more may be changed.
func (p *Pass) Recover(ctx context.Context) bool {
	if !p.Interrupted {
		return true
	}
	return p.Do(ctx, Task{
		Resource: SysrootID,
		Actions:  []Action{{Verb: Clean, Target: "leftovers", Reason: "an earlier pass was interrupted"}},
		Run: func() error {
			p.untidy, p.mustPrune = true, true
			// That pass may have died between its switch and the sync.
			if err := p.Sysroot.SyncBoot(); err != nil {
				p.unsafe = true
				return err
			}
			return errors.Join(p.Records.Sweep(), p.cleanUp())
		},
	})
}

// Finish ends the pass's writing: it removes what is no longer needed, and syncs.
func (p *Pass) Finish(ctx context.Context) {
	err := p.Discard()
	if p.began && !p.unsafe && p.untidy {
		// After a Ctrl-C the quick part is still done, and the pruning is left to the next pass.
		err = errors.Join(err, p.Sysroot.Repo.RemoveAbandoned(), p.cleanUp())
		if err == nil && ctx.Err() == nil {
			err = p.prune(ctx)
		}
	}
	if p.began && !p.unsafe && err == nil && ctx.Err() == nil {
		err = p.Records.Finish()
	}
	if err != nil {
		p.Fail(SysrootID, fmt.Errorf("clean up: %w", err))
	}
}

// neededCommits returns the commits that a deployment or a ref has.
func (p *Pass) neededCommits() ([]object.Checksum, error) {
	refs, err := p.Sysroot.Repo.Refs()
	return slices.AppendSeq(p.Sysroot.Commits(), maps.Values(refs)), err
}

// prune reads the whole repository, so it does nothing if no object can have lost its use.
func (p *Pass) prune(ctx context.Context) error {
	needed, err := p.neededCommits()
	isDropped := func(commit object.Checksum) bool { return !slices.Contains(needed, commit) }
	if err != nil || !p.mustPrune && !slices.ContainsFunc(p.wasNeeded, isDropped) {
		return err
	}
	return p.Sysroot.Repo.Prune(ctx, needed)
}

// cleanUp removes what the boot menu does not need.
func (p *Pass) cleanUp() error {
	s := p.Sysroot
	if err := s.RefreshLoaders(p.Fallback(s.Deployments)); err != nil {
		return err
	}
	layers, generations, deployments := map[string]object.Checksum{}, map[string]bool{}, map[string]bool{}
	for _, d := range s.All() {
		origin := OriginOf(d)
		generations[d.ID()], deployments[origin.Deployment] = true, true
		for _, commit := range []object.Checksum{origin.Base, origin.Foundation} {
			if commit != d.Commit && p.HasCommit(commit) {
				layers[commit.String()] = commit
			}
		}
	}
	isKnown := func(name string) bool {
		return deployments[name] || p.Desired.Resources == nil || p.Desired.Declares(v1.ID{Kind: v1.KindDeployment, Name: name})
	}
	return errors.Join(s.Cleanup(), s.Repo.ReplaceRefs(layerRefs, layers), s.Repo.KeepRefs(sourceRefs, isKnown),
		p.Records.Forget(func(id string) bool { return generations[id] }, isKnown))
}
