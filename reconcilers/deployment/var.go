package deployment

import (
	"context"
	"errors"
	"path/filepath"
	"slices"

	"reconcile/internal/ostree/tree"
	"reconcile/internal/source/rootfs"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/rootpath"
)

// prepareVar gives the stateroot's /var what the new generation needs at its first boot. An empty one
// is seeded from the tree. One that is in use only gains what it lacks of the folders behind /home,
// /root and /srv, and of what persisted packages ship.
func (w work) prepareVar(ctx context.Context) (err error) {
	s, stateroot := w.pass.Sysroot, w.Spec.Stateroot
	if w.pass.VarOf(w.Line) != s.Var(stateroot) {
		return nil // another Line is seeding it
	}
	if s.VarIsEmpty(stateroot) {
		if w.Seed, err = s.PrepareVar(ctx, stateroot, w.Final.Root); err != nil {
			return err
		}
		return w.pass.LabelInVar(w.Line, "")
	}
	needed, err := w.neededInVar()
	if err != nil || len(needed) == 0 {
		return err
	}
	copied, err := s.PrepareVar(ctx, stateroot, w.Final.Root)
	if err != nil {
		return err
	}
	added, err := filetree.AddMissing(copied, s.Var(stateroot), func(path string) bool {
		path = "/var/" + path
		return slices.ContainsFunc(needed, func(n string) bool { return rootpath.Under(n, path) || rootpath.Under(path, n) })
	})
	return errors.Join(err, w.pass.LabelInVar(w.Line, added...))
}

func (w work) neededInVar() (paths []string, err error) {
	for _, home := range rootfs.Homes {
		node, err := w.Final.Tree.Get(home.InVar)
		if err != nil {
			return nil, err
		}
		if node != nil && !filetree.Exists(filepath.Join(w.pass.Sysroot.Var(w.Spec.Stateroot), filepath.Base(home.InVar))) {
			paths = append(paths, home.InVar)
		}
	}
	if !w.Refounded || len(w.Packages.Install) == 0 {
		return paths, nil
	}
	before, err1 := w.Base.Tree.Get("/var")
	after, err2 := w.Final.Tree.Get("/var")
	differences, err3 := tree.Diff("/var", before, after)
	for _, difference := range differences {
		// A folder that both have differs only in its owner or mode, and brings nothing new.
		if difference.New != nil && (!difference.Old.IsDir() || !difference.New.IsDir()) {
			paths = append(paths, difference.Path)
		}
	}
	return paths, errors.Join(err1, err2, err3)
}
