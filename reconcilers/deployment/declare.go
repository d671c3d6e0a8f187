package deployment

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	v1 "reconcile/api/v1"
	"reconcile/internal/boot/kernel"
	"reconcile/internal/config/template"
	"reconcile/internal/pass"
	"reconcile/internal/source/container"
	"reconcile/internal/source/rootfs"
	"reconcile/internal/source/standin"
)

func declare(_ context.Context, d *pass.Desired) {
	for i, r := range d.Resources {
		if resource, is := r.(*v1.Deployment); is {
			resource = fillIn(d, *resource)
			d.Resources[i] = resource
			declareSource(d, resource)
			if setting, _ := kernel.ParseArgs(strings.Join(resource.Spec.KernelArgs, " ")).Value("ostree.prepare-root.composefs"); rootfs.RequiresComposefs(setting) {
				d.FailAt(resource, "spec.kernelArgs", fmt.Errorf("the kernel arguments require composefs, and %w", rootfs.ErrComposefs))
			}
		}
	}
}

// fillIn returns a copy with its placeholders filled in, and holds that to the rules for typed values.
func fillIn(d *pass.Desired, resource v1.Deployment) *v1.Deployment {
	filler := pass.Filler{Desired: d, For: resource.ID()}
	changed := false
	fill := func(field string, texts []string) []string {
		filled := slices.Clone(texts)
		for i, text := range texts {
			filled[i], _ = filler.Text(resource.At(fmt.Sprintf("%s[%d]", field, i)).String(), text) // it fails the resource
			changed = changed || filled[i] != text
		}
		return filled
	}
	for i, arg := range resource.Spec.KernelArgs {
		if strings.Count(arg, "<[") > len(template.Names([]byte(arg))) {
			d.FailAt(&resource, fmt.Sprintf("spec.kernelArgs[%d]", i), fmt.Errorf("%q has a <[ that starts no placeholder; write <[NAME]>, with only letters, digits and _", arg))
		}
	}
	resource.Spec.KernelArgs = fill("spec.kernelArgs", resource.Spec.KernelArgs)
	resource.Spec.HealthChecks = slices.Clone(resource.Spec.HealthChecks)
	for i, check := range resource.Spec.HealthChecks {
		resource.Spec.HealthChecks[i].Command = fill(fmt.Sprintf("spec.healthChecks[%d].command", i), check.Command)
	}
	if changed {
		for _, problem := range v1.Validate(&resource) {
			d.FailAt(&resource, problem.Field, errors.New("with its variables filled in, "+problem.Message))
		}
	}
	return &resource
}

func declareSource(d *pass.Desired, resource *v1.Deployment) {
	var field, path string
	var err error
	switch source := resource.Spec.Source; {
	case source.Directory != "":
		field, path = "directory", string(source.Directory)
		err = checkSource(path, true)
	case source.Tarball != "":
		field, path = "tarball", string(source.Tarball)
		err = checkSource(path, false)
	case source.Image != "":
		var image container.Reference
		image, err = container.ParseReference(source.Image, filepath.Dir(resource.At("").File))
		field, path, d.Images[resource.Metadata.Name] = "image", image.Path(), image
	}
	if err = cmp.Or(err, standin.CheckFile(path)); err != nil {
		d.FailAt(resource, "spec.source."+field, err)
	}
	if path != "" {
		d.Sources = append(d.Sources, path)
	}
}

func checkSource(path string, wantDir bool) error {
	switch info, err := os.Stat(path); {
	case err != nil:
		return fmt.Errorf("%s: %w", path, errors.Unwrap(err))
	case wantDir && !info.IsDir():
		return fmt.Errorf("%s is not a folder; for an archive, write `tarball:`", path)
	case !wantDir && !info.Mode().IsRegular():
		return fmt.Errorf("%s is not a file; for a folder, write `directory:`", path)
	}
	return nil
}
