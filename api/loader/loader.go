// Package loader turns a folder of YAML into validated resources that know where they were written.
package loader

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	v1 "reconcile/api/v1"
)

// Load reads the manifests in the files and folders, and returns those that are for the node,
// sorted by kind and name. The error, if any, holds every fault that was found, each an *Error.
func Load(paths []string, node v1.Node) ([]v1.Resource, error) {
	selected, _, err := LoadFleet(paths, node)
	return selected, err
}

// LoadFleet is Load that also returns the resources that are only for other nodes.
func LoadFleet(paths []string, node v1.Node) (selected, others []v1.Resource, err error) {
	var all parsed
	for _, file := range find(paths) {
		all.resources, all.broken = append(all.resources, file.resources...), append(all.broken, file.broken...)
		all.errors, all.documents = append(all.errors, file.errors...), all.documents+file.documents
	}
	where := strings.Join(paths, ", ")
	for _, r := range all.resources {
		if r.Head().Metadata.Selects(node) {
			selected = append(selected, r)
		} else {
			others = append(others, r)
		}
	}
	switch {
	case all.documents > MaxDocuments:
		return nil, nil, fmt.Errorf("%s: there are more than %d documents", where, MaxDocuments)
	case len(all.errors) > 0:
	case len(all.resources) == 0:
		return nil, nil, errNoManifests(paths)
	case len(selected) == 0:
		return nil, nil, fmt.Errorf("%s: no manifest selects the node %q; check --node and --label", where, node.Name)
	}
	// A file that could not be read may hold anything, so nothing can be said to be missing.
	complete := !slices.ContainsFunc(all.errors, func(e *Error) bool { return e.Resource.Kind == "" })
	errs := slices.Concat(all.errors, checkNames(selected), checkDefault(v1.OfKind[*v1.Deployment](selected), all.broken))
	if complete {
		errs = append(errs, checkReferences(selected, all.broken)...)
	}
	if len(errs) > 0 {
		return nil, nil, join(errs)
	}
	slices.SortStableFunc(selected, func(a, b v1.Resource) int { return Compare(a.Head().ID(), b.Head().ID()) })
	return selected, others, nil
}

var kindRank = func() map[v1.Kind]int {
	ranks := map[v1.Kind]int{}
	for i, resource := range v1.Kinds() {
		ranks[resource.KindName()] = i + 1 // anything else comes first
	}
	return ranks
}()

// Compare orders resources as Load returns them.
func Compare(a, b v1.ID) int {
	return cmp.Or(cmp.Compare(kindRank[a.Kind], kindRank[b.Kind]), strings.Compare(a.Name, b.Name))
}

func checkNames(resources []v1.Resource) (errs []*Error) {
	first := map[v1.ID]v1.Resource{}
	for _, r := range resources {
		if other, taken := first[r.Head().ID()]; taken {
			errs = append(errs, errorAt(r, "metadata.name", "the name is taken by %s; rename one, or select different nodes for them", other.Head().At("metadata.name")))
		} else {
			first[r.Head().ID()] = r
		}
	}
	return errs
}

func checkReferences(resources []v1.Resource, broken []v1.ID) (errs []*Error) {
	declared, names := map[v1.ID]bool{}, map[v1.Kind][]string{}
	for _, id := range broken {
		declared[id], names[id.Kind] = true, append(names[id.Kind], id.Name)
	}
	for _, r := range resources {
		id := r.Head().ID()
		declared[id], names[id.Kind] = true, append(names[id.Kind], id.Name)
	}
	for _, r := range resources {
		for _, reference := range r.References() {
			if to := reference.To; !declared[to] && !declared[v1.ID{Kind: to.Kind}] && len(errs) <= maxErrors {
				hint := suggest(to.Name, names[to.Kind], "add a document of that kind and name")
				errs = append(errs, errorAt(r, reference.Field, "there is no %s for this node; %s", to, hint))
			}
		}
	}
	return errs
}

func checkDefault(deployments []*v1.Deployment, broken []v1.ID) (errs []*Error) {
	var chosen, undecided *v1.Deployment
	for _, d := range deployments {
		switch {
		case d.IsDefault(len(deployments)) && chosen != nil:
			errs = append(errs, errorAt(d, "spec.default", "%s is the default already (%s); only one can be", chosen.ID(), chosen.At("spec.default")))
		case d.IsDefault(len(deployments)):
			chosen = d
		case d.Spec.Default == nil && undecided == nil:
			undecided = d
		}
	}
	if chosen == nil && undecided != nil && !slices.ContainsFunc(broken, func(id v1.ID) bool { return id.Kind == v1.KindDeployment }) {
		errs = append(errs, errorAt(undecided, "spec", "there are %d Deployments; say `default: true` in the one to boot", len(deployments)))
	}
	return errs
}

// Content checks each manifest on its own, and returns the files and folders that they name, for any node.
func Content(paths []string) (content []v1.Path, err error) {
	var errs []*Error
	resources := 0
	for _, file := range find(paths) {
		content, errs, resources = append(content, file.paths...), append(errs, file.errors...), resources+len(file.resources)
	}
	if len(errs) == 0 && resources == 0 {
		return nil, errNoManifests(paths)
	}
	return content, join(errs)
}

func errNoManifests(paths []string) error {
	return fmt.Errorf("%s: no manifests found; they are documents in files named *.yaml or *.yml, and `reconcile init DIR` writes a first set", strings.Join(paths, ", "))
}
