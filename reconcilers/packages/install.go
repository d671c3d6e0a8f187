package packages

import (
	"context"
	"fmt"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/selinux"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/packages/rpm"
	"reconcile/internal/pass"
)

func install(ctx context.Context, p *pass.Pass) {
	for _, line := range p.Active() {
		if !line.Refounded {
			continue
		}
		task := pass.Task{Resource: line.ID(), Line: line, Actions: describe(p, line)}
		if files := line.Packages.Install; len(files) > 0 {
			task.Resource = files[0].By
			task.Run = func() error { return layer(ctx, p, line) }
			if !p.Apply {
				line.Foundation = pass.Snapshot{Commit: line.Foundation.Commit} // only rpm can tell what the tree will be
			}
		}
		p.Do(ctx, task)
	}
}

func describe(p *pass.Pass, line *pass.Line) (actions []pass.Action) {
	var before []rpm.Package
	if line.Head() != nil {
		before = pass.OriginOf(line.Head()).Packages.Layered
	}
	old, still := rpm.Newest(before), rpm.Newest(slices.Concat(line.Packages.Layered, line.Packages.Inactive))
	for _, file := range line.Packages.Install {
		action := pass.Action{Resource: file.By, Verb: pass.Lay, Target: "package " + file.String()}
		if previous, had := old[file.Slot()]; had && previous != file.Package {
			action.Reason = "it replaces " + previous.EVR()
		} else if had {
			action.Reason = "it persists into the new generation"
		}
		actions = append(actions, action)
	}
	for _, gone := range before {
		if _, stays := still[gone.Slot()]; !stays {
			actions = append(actions, pass.Action{
				Resource: owner(p, line.Spec.Stateroot, line.ID()), Verb: pass.Remove, Target: "package " + gone.String(), Reason: "it is persisted no more",
			})
		}
	}
	return actions
}

// owner returns the resource that speaks for a stateroot's packages in general.
func owner(p *pass.Pass, stateroot string, otherwise v1.ID) v1.ID {
	if resources := resourcesOf(p, stateroot); len(resources) > 0 {
		return resources[0].ID()
	}
	return otherwise
}

func layer(ctx context.Context, p *pass.Pass, line *pass.Line) error {
	transaction, err := p.Transaction(ctx)
	if err != nil {
		return err
	}
	layer := rpm.Layer{Repo: p.Sysroot.Repo, Transaction: transaction, Time: line.Foundation.Time}
	for _, file := range line.Packages.Install {
		layer.Files = append(layer.Files, file.File)
	}
	line.Foundation, err = p.Derive(ctx, line.Foundation, "Persisted packages", func(root *tree.Node) error {
		if err := layer.Install(ctx, root); err != nil {
			return fmt.Errorf("install %s: %w", rpm.FormatPackages(line.Packages.Layered), err)
		}
		policy, err := selinux.OfTree(root)
		if err != nil {
			return err
		}
		return policy.LabelTree(root)
	})
	return err
}
