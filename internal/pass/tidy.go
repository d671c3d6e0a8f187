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

// Untidy says that Finish has deployments or objects to remove, or bootloader configs to bring up to date.
func (p *Pass) Untidy() { p.untidy = true }

// Recover removes what an interrupted pass left behind, and what could not be removed until now,
// before this pass needs the room. It is false if the boot menu cannot be put on disk, so that
// nothing more may be changed.
func (p *Pass) Recover(ctx context.Context) bool {
	action := Action{Verb: Clean, Target: "leftovers", Reason: "an earlier pass could not remove them"}
	if due := p.recallLeftovers(); !due && !p.Interrupted {
		return true
	}
	if p.Interrupted {
		action.Reason = "an earlier pass was interrupted"
	}
	return p.Do(ctx, Task{Resource: SysrootID, Actions: []Action{action}, Run: func() error {
		p.untidy, p.mustPrune = true, true
		// That pass may have died between its switch and the sync.
		err := p.Sysroot.SyncBoot()
		if err == nil {
			err = p.Sysroot.RefreshLoaders(p.Fallback(p.Sysroot.Deployments))
		}
		if err != nil {
			p.unsafe = true
			return err
		}
		_ = p.cleanUp() // Finish does it again, and reports what still fails
		return nil
	}})
}

// Finish ends the pass's writing: it removes what is no longer needed, and syncs.
func (p *Pass) Finish(ctx context.Context) {
	defer p.reportLeftovers()
	err := p.Discard()
	if p.began && !p.unsafe && p.untidy {
		err = errors.Join(err, p.tidy(ctx))
	}
	if p.began && !p.unsafe && err == nil && ctx.Err() == nil {
		err = p.Records.Finish()
	}
	if err != nil {
		p.Fail(SysrootID, fmt.Errorf("clean up: %w", err))
	}
}

func (p *Pass) tidy(ctx context.Context) error {
	if err := p.Sysroot.RefreshLoaders(p.Fallback(p.Sysroot.Deployments)); err != nil {
		return err
	}
	if err := p.cleanUp(); err != nil {
		return err
	}
	p.Sysroot.Repo.RemoveAbandoned()
	// After a Ctrl-C the quick part is still done, and the pruning is left to the next pass.
	if ctx.Err() != nil {
		return nil
	}
	return errors.Join(p.prune(ctx), p.saveLeftovers())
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

// cleanUp removes what the boot menu does not need. It must follow RefreshLoaders.
func (p *Pass) cleanUp() error {
	s := p.Sysroot
	// All but objects are tried again here, and noted again if they stay.
	s.Repo.Leftovers.Keep(s.Repo.IsLeftByPrune)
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
	p.Records.Forget(&s.Repo.Leftovers, func(id string) bool { return generations[id] || needsRecords(p, id) }, isKnown)
	s.Repo.KeepRefs(sourceRefs, isKnown)
	var err error
	if p.Interrupted {
		err = p.Records.Sweep(s.Vacate)
	}
	return errors.Join(err, s.Cleanup(), s.Repo.ReplaceRefs(layerRefs, layers))
}
