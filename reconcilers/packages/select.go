// Package packages reconciles PersistedPackages.
package packages

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	v1 "reconcile/api/v1"
	"reconcile/internal/ostree/object"
	"reconcile/internal/packages/rpm"
	"reconcile/internal/pass"
	"reconcile/internal/source/keys"
	"reconcile/internal/source/standin"
	"reconcile/internal/sys/glob"
)

// Reconciler layers RPMs on new generations, and keeps them in the stateroot's /var.
var Reconciler = pass.Reconciler{Declare: declare, Steps: map[pass.Stage]pass.Step{
	pass.Select:  choose,
	pass.Install: install,
	pass.Settle:  store,
}}

func declare(_ context.Context, d *pass.Desired) {
	for _, resource := range v1.OfKind[*v1.PersistedPackages](d.Resources) {
		var keyring keys.Keyring
		for i, key := range resource.Spec.GPGKeys {
			if err := keyring.AddFile(d.Input(key)); err != nil {
				d.FailAt(resource, fmt.Sprintf("spec.gpgKeys[%d]", i), err)
			}
		}
		if !d.Failed(resource.ID()) {
			declareFiles(d, resource, keyring)
			pass.SetPackageKeys(d, resource.Metadata.Name, keyring.Packets)
		}
		d.NoteIncomplete(resource.Spec.Stateroot, resource.ID())
	}
}

func declareFiles(d *pass.Desired, resource *v1.PersistedPackages, keyring keys.Keyring) {
	stateroot := d.Stateroots[resource.Spec.Stateroot]
	for i, pattern := range resource.Spec.RPMs {
		field := fmt.Sprintf("spec.rpms[%d]", i)
		d.Input(v1.Path(filepath.Dir(string(pattern))))
		paths, err := glob.Files(string(pattern))
		if err != nil {
			d.FailAt(resource, field, err)
		} else if len(paths) == 0 {
			pass.Warn(d, resource.ID(), resource.At(field).String(), "%s matches no file", pattern)
		}
		for _, file := range paths {
			if checked, err := rpm.Check(file, keyring); err != nil {
				d.FailAt(resource, field, cmp.Or(standin.CheckFile(file), err))
			} else {
				stateroot.Packages = append(stateroot.Packages, pass.DeclaredRPM{File: checked, By: resource.ID()})
			}
		}
	}
}

func resourcesOf(p *pass.Pass, stateroot string) []*v1.PersistedPackages {
	return slices.DeleteFunc(v1.OfKind[*v1.PersistedPackages](p.Desired.Resources), func(r *v1.PersistedPackages) bool { return r.Spec.Stateroot != stateroot })
}

// newest returns the newest file of each package that is not excluded, by name. Of equal ones the first counts.
func newest(all []pass.DeclaredRPM, resources []*v1.PersistedPackages) []pass.DeclaredRPM {
	var exclude []string
	for _, r := range resources {
		exclude = append(exclude, r.Spec.Exclude...)
	}
	exclude = slices.Compact(slices.Sorted(slices.Values(exclude)))
	slots := map[string]pass.DeclaredRPM{}
	for _, file := range all {
		excluded := glob.MatchAny(exclude, file.Name)
		if rival, taken := slots[file.Slot()]; !excluded && (!taken || rpm.Compare(file.Package, rival.Package) > 0) {
			slots[file.Slot()] = file
		}
	}
	return slices.SortedFunc(maps.Values(slots), func(a, b pass.DeclaredRPM) int { return strings.Compare(a.Slot(), b.Slot()) })
}

// requested returns the declared and the captured packages of a Line.
func requested(p *pass.Pass, line *pass.Line) []pass.DeclaredRPM {
	resources, all := resourcesOf(p, line.Spec.Stateroot), slices.Clone(line.Declared.Packages)
	if i := slices.IndexFunc(resources, func(r *v1.PersistedPackages) bool { return r.Spec.Capture }); i >= 0 {
		captured, err := rpm.Store{Var: p.Sysroot.Var(line.Spec.Stateroot)}.CapturedFiles()
		if err != nil {
			p.Fail(resources[i].ID(), fmt.Errorf("%w; install the package again, or delete the file", err))
			line.Hold(resources[i].ID())
		}
		for _, file := range captured {
			all = append(all, pass.DeclaredRPM{File: file, By: resources[i].ID()})
		}
	}
	return newest(all, resources)
}

func digest(files []pass.DeclaredRPM) object.Checksum {
	if len(files) == 0 {
		return object.Checksum{}
	}
	hash := sha256.New()
	for _, file := range files {
		hash.Write(file.Sum[:])
	}
	return object.SumOf(hash)
}

func choose(ctx context.Context, p *pass.Pass) {
	for _, line := range p.Active() {
		wanted := requested(p, line)
		if len(wanted) == 0 {
			continue
		}
		if err := split(ctx, line, wanted); err != nil {
			p.Stop(line, wanted[0].By, err)
		}
		for _, file := range wanted {
			if slices.Contains(line.Packages.Inactive, file.Package) {
				p.Note(file.By, fmt.Sprintf("%s is inactive: the base of %s has that version, or a newer one", file.Package, line.ID()))
			}
		}
	}
}

// split sorts the packages into those to layer and those that the base has already.
func split(ctx context.Context, line *pass.Line, wanted []pass.DeclaredRPM) error {
	isInactive, err := inactiveTest(ctx, line, digest(wanted))
	if err != nil {
		return err
	}
	chosen := pass.Packages{Requested: digest(wanted)}
	for _, file := range wanted {
		if isInactive(file.Package) {
			chosen.Inactive = append(chosen.Inactive, file.Package)
		} else {
			chosen.Install, chosen.Layered = append(chosen.Install, file), append(chosen.Layered, file.Package)
		}
	}
	chosen.Active = digest(chosen.Install)
	line.Packages = chosen
	return nil
}

// inactiveTest asks rpm about the base only if no generation has had the same question answered.
func inactiveTest(ctx context.Context, line *pass.Line, request object.Checksum) (func(rpm.Package) bool, error) {
	for _, d := range line.Generations {
		if origin := pass.OriginOf(d); origin.Base == line.Base.Sum && origin.Packages.Requested == request {
			return func(wanted rpm.Package) bool { return slices.Contains(origin.Packages.Inactive, wanted) }, nil
		}
	}
	var base rpm.Installed
	var err error
	if line.Base.Tree != nil {
		base, err = rpm.InstalledIn(ctx, line.Base.Tree)
	}
	present := rpm.Newest(base.Packages)
	return func(wanted rpm.Package) bool {
		rival, has := present[wanted.Slot()]
		return has && rpm.Compare(rival, wanted) >= 0
	}, err
}
