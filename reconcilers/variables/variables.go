// Package variables works out the values of template variables.
package variables

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"sync"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/shellvars"
	"reconcile/internal/pass"
)

// Reconciler has no steps: variables are only an input to the other kinds.
var Reconciler = pass.Reconciler{Declare: declare}

// NodeName is the built-in variable.
const NodeName = "NODE_NAME"

func declare(ctx context.Context, d *pass.Desired) {
	r := reader{Desired: d, values: map[string]string{NodeName: d.Node.Name}, private: map[string]bool{}}
	resources := v1.OfKind[*v1.Variables](d.Resources)
	for _, general := range []bool{true, false} {
		rank := map[string]setting{}
		for _, resource := range resources {
			if resource.Metadata.IsGeneral() == general {
				r.checkRivals(resource, r.read(ctx, resource), rank)
			}
		}
	}
	r.set(d.Overrides, false)
	about := pass.Variables{Private: r.private, Elsewhere: sync.OnceValue(func() map[string]v1.Position { return namesIn(pass.Others(d)) })}
	if i := slices.IndexFunc(resources, func(v *v1.Variables) bool { return d.Failed(v.ID()) }); i >= 0 {
		about.Failed = resources[i].ID()
	}
	pass.SetVariables(d, r.values, about)
	for _, resource := range d.Resources {
		checkUnfilled(d, resource)
	}
}

// reader gathers the values, one document after another.
type reader struct {
	*pass.Desired
	values  map[string]string
	private map[string]bool
}

// setting is a value with the document that gave it.
type setting struct {
	value string
	by    *v1.Variables
}

func (r reader) set(values map[string]string, isPrivate bool) {
	for name, value := range values {
		r.values[name] = value
		if isPrivate {
			r.private[name] = true
		} else {
			delete(r.private, name)
		}
	}
}

// read adds a document's values, and returns them.
func (r reader) read(ctx context.Context, resource *v1.Variables) map[string]string {
	own, fixed := map[string]string{}, map[string]string{}
	maps.Copy(fixed, resource.Spec.Values)
	maps.Copy(fixed, r.Overrides)
	read := func(path string) (map[string]string, error) {
		if _, err := pass.ResolveInput(r.Desired, resource, path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		if resource.Spec.Exec {
			return shellvars.Exec(ctx, path, r.values, fixed)
		}
		return shellvars.Read(path, r.values, fixed)
	}
	for i, file := range resource.Spec.Files {
		path := r.Input(file)
		set, err := read(path)
		if errors.Is(err, shellvars.ErrNeedsExec) {
			err = fmt.Errorf("%w; if it should, say `exec: true` (`--exec` for postinst)", err)
		}
		isPrivate := pass.IsPrivate(r.Desired, resource, path)
		if undefined := new(shellvars.UndefinedError); isPrivate && errors.As(err, &undefined) {
			err = fmt.Errorf("%s:%d: a name after $ is not defined, and is not shown, since it may be a part of a secret; for a plain $, put the value in single quotes", path, undefined.Line)
		}
		if err != nil {
			r.FailAt(resource, fmt.Sprintf("spec.files[%d]", i), err)
		}
		derived := r.madeFromPrivate(path, fixed)
		r.set(set, isPrivate)
		maps.Copy(r.private, derived)
		maps.Copy(own, set)
	}
	r.set(resource.Spec.Values, false)
	maps.Copy(own, resource.Spec.Values)
	return own
}

// madeFromPrivate returns the names that a file sets from private values, and that are as private.
func (r reader) madeFromPrivate(path string, fixed map[string]string) map[string]bool {
	if len(r.private) == 0 {
		return nil
	}
	derived := map[string]bool{}
	isPrivate := func(name string) bool {
		_, isFixed := fixed[name]
		return !isFixed && (r.private[name] || derived[name])
	}
	for _, assignment := range shellvars.Assignments(path) {
		if slices.ContainsFunc(assignment.Uses, isPrivate) {
			derived[assignment.Name] = true
		}
	}
	return derived
}

// checkRivals fails a document that gives a name another value than one of the same rank has.
func (r reader) checkRivals(resource *v1.Variables, own map[string]string, rank map[string]setting) {
	for _, name := range slices.Sorted(maps.Keys(own)) {
		if rival, isSet := rank[name]; isSet && rival.value != own[name] {
			field := "spec.values[" + name + "]"
			r.FailAt(resource, field, fmt.Errorf("%s has another value in %s (%s), and neither wins; remove one, or select nodes for only one of them",
				name, rival.by.ID(), rival.by.At(field)))
		}
		rank[name] = setting{own[name], resource}
	}
}

// namesIn returns the names that documents define, each with the place of one definition.
func namesIn(resources []v1.Resource) map[string]v1.Position {
	names := map[string]v1.Position{}
	seen := map[v1.Path]bool{}
	for _, resource := range v1.OfKind[*v1.Variables](resources) {
		for name := range resource.Spec.Values {
			names[name] = resource.At("spec.values[" + name + "]")
		}
		for _, path := range resource.Spec.Files {
			if seen[path] {
				continue
			}
			seen[path] = true
			for _, assignment := range shellvars.Assignments(string(path)) {
				names[assignment.Name] = v1.Position{File: string(path)}
			}
		}
	}
	return names
}
