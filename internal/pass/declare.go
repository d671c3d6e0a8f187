package pass

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"reconcile/api/loader"
	v1 "reconcile/api/v1"
	"reconcile/internal/source/standin"
)

// Manifests says which manifests to read, and for whom.
type Manifests struct {
	Paths []string
	Node  v1.Node
	Vars  map[string]string
	// Strict makes manifests that have a warning invalid.
	Strict bool
}

// Declare loads the manifests and reads all that they name. An error means that they are invalid;
// a fault in what one resource names fails only that resource, and is in the result.
func (e Engine) Declare(ctx context.Context, m Manifests) (*Desired, error) {
	var submodules standin.Submodules
	// An empty folder in place of manifests would read as the order to remove what they declared.
	for _, path := range m.Paths {
		if err := submodules.CheckLinks(path); err != nil {
			return nil, err
		}
	}
	resources, others, err := loader.LoadFleet(m.Paths, m.Node)
	if err != nil {
		return nil, err
	}
	d := NewDesired(resources, m.Node, m.Vars)
	d.others, d.paths, d.folders = others, m.Paths, foldersOf(m.Paths)
	d.isStrict = m.Strict
	if err := checkLabels(d); err != nil {
		return nil, err
	}
	e.declare(ctx, d)
	for _, path := range slices.Concat(d.Inputs, d.Sources) {
		if err := submodules.Check(path); err != nil {
			return nil, err
		}
	}
	checkDeployed(d)
	// So far, every note is about the manifests.
	if m.Strict && len(d.notes) > 0 {
		for id, warnings := range d.notes {
			d.Fail(id, errors.New(strings.Join(warnings, "\n")))
		}
		return nil, Check(d).Err()
	}
	return d, nil
}

// DeclareResources is Declare for resources that are loaded already, and are no whole machine.
func (e Engine) DeclareResources(ctx context.Context, resources []v1.Resource, m Manifests) *Desired {
	d := NewDesired(slices.Clone(resources), m.Node, m.Vars)
	e.declare(ctx, d)
	return d
}

func (e Engine) declare(ctx context.Context, d *Desired) {
	for _, kind := range e {
		kind.Declare(ctx, d)
	}
}

// checkDeployed finds what is declared for a stateroot that has no operating system on this node.
func checkDeployed(d *Desired) {
	deployed := map[string]bool{}
	for _, deployment := range v1.OfKind[*v1.Deployment](d.Resources) {
		deployed[deployment.Spec.Stateroot] = true
	}
	for name, stateroot := range d.Stateroots {
		if deployed[name] {
			continue
		}
		for _, e := range stateroot.Files {
			d.Fail(IDOf(e.Claims[0].Resource), fmt.Errorf("the stateroot %s has no Deployment to put files in; declare one", name))
		}
		for _, file := range stateroot.Packages {
			d.Fail(file.By, fmt.Errorf("the stateroot %s has no Deployment to put packages in; declare one", name))
		}
	}
	if others := v1.OfKind[*v1.Deployment](d.others); len(deployed) == 0 && len(others) > 0 {
		Warn(d, v1.ID{Kind: "Node", Name: d.Node.Name}, others[0].At("metadata").String(), "neither this Deployment nor any other selects the node; check --node and --label")
	}
}

// WarnOnNode is Warn for what only the machine can tell. With Strict it fails the resource.
func WarnOnNode(p *Pass, id v1.ID, position, text string) {
	if text = position + ": warning: " + text; p.Desired.isStrict {
		p.Fail(id, errors.New(text))
	} else {
		p.Note(id, text)
	}
}
