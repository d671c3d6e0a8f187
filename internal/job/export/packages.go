package export

import (
	"fmt"
	"log/slog"
	"maps"
	"path"
	"path/filepath"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/packages/rpm"
	"reconcile/internal/pass"
	"reconcile/internal/sys/filetree"
)

// exportPackages describes the stored packages of a generation's stateroot, as they were declared.
func (x *exporter) exportPackages(d *sysroot.Deployment) {
	store := rpm.Store{Var: x.pass.Sysroot.Var(d.Stateroot)}
	names, err := filetree.Names(store.Declared())
	x.check(err)
	unclaimed := map[string]bool{}
	for _, name := range names {
		unclaimed[name] = true
	}
	// The store follows the manifests, and a rollback does not take it back.
	if captured, _ := store.CapturedFiles(); len(names) > 0 { // a damaged one is reported below, or by the next pass
		for _, layered := range pass.OriginOf(d).Packages.Layered {
			if !unclaimed[layered.StoredName()] && !slices.ContainsFunc(captured, func(f rpm.File) bool { return f.Slot() == layered.Slot() }) {
				x.check(fmt.Errorf("generation %s has the package %s, whose RPM is no longer stored; apply manifests that declare it, and export then", d, layered))
			}
		}
	}
	claim := func(names []string) (paths []v1.Path) {
		for _, name := range names {
			if unclaimed[name] {
				paths = append(paths, x.file(filepath.Join(store.Declared(), name), path.Join("rpms", d.Stateroot, name)))
			}
			delete(unclaimed, name)
		}
		return paths
	}
	isRecorded := false
	for _, name := range slices.Sorted(maps.Keys(x.settings.Packages)) {
		declared := x.settings.Packages[name]
		if declared.Stateroot != d.Stateroot {
			continue
		}
		isRecorded = true
		spec := v1.PersistedPackagesSpec{Stateroot: d.Stateroot, RPMs: claim(declared.RPMs), Exclude: declared.Exclude, Capture: declared.Capture}
		if !declared.Keys.IsZero() {
			spec.GPGKeys = []v1.Path{x.file(x.pass.Records.PackageKeys(name), "keys/packages/"+name+".gpg")}
		} else if len(spec.RPMs) > 0 {
			spec.Verify = v1.VerifyNone
		}
		x.add(&v1.PersistedPackages{Spec: spec}, name)
	}
	if isRecorded && len(unclaimed) == 0 || pass.OriginOf(d).Packages.Requested.IsZero() {
		return
	}
	captured, err := store.CapturedFiles()
	x.check(err)
	spec := v1.PersistedPackagesSpec{Stateroot: d.Stateroot, RPMs: claim(slices.Sorted(maps.Keys(unclaimed))), Capture: !isRecorded && len(captured) > 0}
	if len(spec.RPMs) > 0 {
		spec.Verify = v1.VerifyNone
		slog.Warn("the keys that the stored packages were checked with are not on record; put gpgKeys in place of `verify: none`", "stateroot", d.Stateroot)
	}
	x.add(&v1.PersistedPackages{Spec: spec}, d.Stateroot)
}
