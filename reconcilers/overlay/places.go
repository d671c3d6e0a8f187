package overlay

import (
	"fmt"
	"path"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/files"
	"reconcile/internal/packages/rpm"
	"reconcile/internal/pass"
	"reconcile/internal/source/rootfs"
	"reconcile/internal/sys/rootpath"
)

// checkPlaces finds the faults that show without a target, so that `validate` sees them too.
func checkPlaces(d *pass.Desired) {
	// A stateroot without a Deployment stands for a plain root, where nothing is mounted.
	sources := map[string]*v1.Source{}
	for _, deployment := range v1.OfKind[*v1.Deployment](d.Resources) {
		sources[deployment.Spec.Stateroot] = &deployment.Spec.Source
	}
	for name, stateroot := range d.Stateroots {
		entries, faults := files.Compose(stateroot.Files, func(string) (string, error) { return "", nil })
		stateroot.Composed = entries
		if source := sources[name]; source != nil {
			for _, e := range entries {
				if fault := files.Misplaced(e); fault != nil {
					faults = append(faults, fault)
				} else if e.Kind == files.File && rootpath.Under("/var/"+rpm.StoreDir, e.Path) {
					faults = append(faults, &files.Error{Claim: e.Claims[0], Err: fmt.Errorf("%s must be a folder, since persisted packages are kept in /var/%s", e.Path, rpm.StoreDir)})
				}
			}
			checkReport(d, stateroot.Stateroot, entries, source.Directory)
		}
		for _, fault := range faults {
			d.Fail(pass.IDOf(fault.Resource), fault)
			d.NoteIncomplete(name, pass.IDOf(fault.Resource))
		}
	}
}

// checkReport finds a report that cannot be written. The tree's symlinks are known if it is a folder.
func checkReport(d *pass.Desired, stateroot *v1.Stateroot, entries []files.Entry, tree v1.Path) {
	name := stateroot.Spec.ReportPath()
	if name == "" || name == v1.DefaultReport {
		return
	}
	resolved, _ := rootpath.Resolve(name, func(name string) (string, error) { // a loop leads nowhere
		if i := slices.IndexFunc(entries, func(e files.Entry) bool { return e.Path == name }); i >= 0 && entries[i].Kind == files.Symlink {
			return entries[i].Target, nil
		}
		if i := slices.IndexFunc(rootfs.Homes, func(home rootfs.Home) bool { return home.Path == name }); i >= 0 {
			return rootfs.Homes[i].InVar, nil
		}
		if tree == "" {
			return "", nil
		}
		return rootpath.Dir(tree).Readlink(name)
	})
	under := func(dir string) bool { return rootpath.Under(path.Dir(resolved), dir) }
	switch {
	case under("/etc") || under("/var"):
	case tree != "" || path.Dir(resolved) == "/" || files.MountOf(resolved) != "" || under("/usr") && !under("/usr/local"):
		d.FailAt(stateroot, "spec.report", fmt.Errorf("the report %s must lie in /var or /etc", name))
	default:
		pass.Warn(d, stateroot.ID(), stateroot.At("spec.report").String(), "the report %s can be written only if a symlink of the tree leads it into /var or /etc; name it by its path there", name)
	}
}
