package packages

import (
	"context"
	"errors"
	"path/filepath"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/packages/rpm"
	"reconcile/internal/pass"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
)

// store makes each stateroot's store mirror what is declared, once its generations have the packages.
func store(ctx context.Context, p *pass.Pass) {
	for _, stateroot := range v1.OfKind[*v1.Stateroot](p.Desired.Resources) {
		name := stateroot.Metadata.Name
		lines := p.LinesOf(name)
		if len(lines) == 0 || slices.ContainsFunc(lines, func(l *pass.Line) bool { return !l.IsActive() || l.IsHeld() }) {
			continue
		}
		inVar, general := rpm.Store{Var: p.Sysroot.Var(name)}, owner(p, name, stateroot.ID())
		if slices.ContainsFunc(resourcesOf(p, name), func(r *v1.PersistedPackages) bool { return r.Spec.Capture }) {
			if err := inVar.Check(); err != nil {
				p.Fail(general, err)
			}
		}
		dir := inVar.Declared()
		stale, err := filetree.Names(dir)
		if err != nil {
			p.Fail(general, err)
			continue
		}
		stored := true
		for _, file := range newest(p.Desired.Stateroots[name].Packages, resourcesOf(p, name)) {
			stale = slices.DeleteFunc(stale, func(stored string) bool { return stored == file.StoredName() })
			if dir == "" || !file.IsAt(filepath.Join(dir, file.StoredName())) {
				stored = p.Do(ctx, pass.Task{
					Resource: file.By,
					Actions:  []pass.Action{{Verb: pass.Create, Target: "stored RPM " + file.StoredName()}},
					Run: func() error {
						dir, err := inVar.Prepare(rpm.DeclaredDir)
						if err != nil {
							return err
						}
						return errors.Join(file.CopyTo(filepath.Join(dir, file.StoredName())), p.LabelInVar(lines[0], rpm.StoreDir))
					},
				}) && stored
			}
		}
		for _, old := range stale {
			if stored {
				p.Do(ctx, pass.Task{
					Resource: general,
					Actions:  []pass.Action{{Verb: pass.Remove, Target: "stored RPM " + old, Reason: "it is replaced, or declared no more"}},
					Run:      func() error { return durable.Remove(filepath.Join(dir, old)) },
				})
			}
		}
	}
}
