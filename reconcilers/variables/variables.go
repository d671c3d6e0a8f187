// Package variables works out the values of template variables.
package variables

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/shellvars"
	"reconcile/internal/pass"
)

// Reconciler has no steps: variables are only an input to Overlays.
var Reconciler = pass.Reconciler{Declare: declare}

// NodeName is the built-in variable.
const NodeName = "NODE_NAME"

func declare(ctx context.Context, d *pass.Desired) {
	values := map[string]string{NodeName: d.Node.Name}
	for _, general := range []bool{true, false} {
		level, setBy := map[string]string{}, map[string]*v1.Variables{}
		for _, resource := range v1.OfKind[*v1.Variables](d.Resources) {
			if resource.Metadata.IsGeneral() != general {
				continue
			}
			own := read(ctx, d, resource, merged(values, level))
			for _, name := range slices.Sorted(maps.Keys(own)) {
				if rival := setBy[name]; rival != nil && level[name] != own[name] {
					d.FailAt(resource, "spec.values["+name+"]", fmt.Errorf("%s has another value in %s (%s), and neither wins; remove one, or select nodes for only one of them",
						name, rival.ID(), rival.At("spec.values["+name+"]")))
				}
				level[name], setBy[name] = own[name], resource
			}
		}
		maps.Copy(values, level)
	}
	d.Variables = merged(values, d.Overrides)
}

func merged(layers ...map[string]string) map[string]string {
	all := map[string]string{}
	for _, layer := range layers {
		maps.Copy(all, layer)
	}
	return all
}

func read(ctx context.Context, d *pass.Desired, resource *v1.Variables, known map[string]string) map[string]string {
	own, fixed := map[string]string{}, merged(resource.Spec.Values, d.Overrides)
	for i, path := range resource.Spec.Files {
		var set map[string]string
		var err error
		if resource.Spec.Exec {
			set, err = shellvars.Exec(ctx, d.Input(path), merged(known, own), fixed)
		} else if set, err = shellvars.Read(d.Input(path), merged(known, own), fixed); errors.Is(err, shellvars.ErrNeedsExec) {
			err = fmt.Errorf("%w; if it should, say `exec: true` (`--exec` for postinst)", err)
		}
		if err != nil {
			d.FailAt(resource, fmt.Sprintf("spec.files[%d]", i), err)
		}
		maps.Copy(own, set)
	}
	return merged(own, resource.Spec.Values)
}
