// Package export describes a sysroot as manifests.
package export

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"sigs.k8s.io/yaml"

	v1 "reconcile/api/v1"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/repo"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/sys/filetree"
)

// Export says what to describe of a sysroot.
type Export struct {
	Sysroot string
	// Etc includes the local changes of /etc.
	Etc bool
	// Dir, if set, gets copies of the keys and files that the manifests name. Otherwise they are
	// named where they are.
	Dir string
}

type exporter struct {
	Export
	pass      *pass.Pass
	resources []v1.Resource
	taken     map[v1.ID]bool
	settings  records.Settings
	err       error
}

// Manifests returns manifests that describe the sysroot, with its files as they were declared.
func (e Export) Manifests() ([]byte, error) {
	s, err := sysroot.Open(e.Sysroot)
	if err != nil {
		return nil, err
	}
	p, err := pass.NewPass(pass.NewDesired(nil, v1.Node{}, nil), s, pass.Options{})
	if err != nil {
		return nil, err
	}
	defer p.Close()
	x := &exporter{Export: e, pass: p, taken: map[v1.ID]bool{}}
	stateroots, err := s.Stateroots()
	if err == nil && len(stateroots) == 0 {
		err = fmt.Errorf("%s has no stateroot to export; is --sysroot right?", e.Sysroot)
	}
	x.check(err)
	x.settings, err = p.Records.Settings().Load()
	x.check(err)
	x.exportRemotes()
	for _, name := range stateroots {
		x.exportStateroot(name)
	}
	var documents []string
	for _, kind := range v1.Kinds() {
		for _, resource := range x.resources {
			if resource.KindName() == kind.KindName() {
				text, err := yaml.Marshal(resource)
				x.check(err)
				documents = append(documents, string(text))
			}
		}
	}
	return []byte(strings.Join(documents, "---\n")), x.err
}

func (x *exporter) check(err error) { x.err = errors.Join(x.err, err) }

// add adds a resource under the name or, if that is taken, under one like it.
func (x *exporter) add(r v1.Resource, name string) {
	id := v1.ID{Kind: r.KindName(), Name: name}
	for n := 2; x.taken[id]; n++ {
		id.Name = fmt.Sprintf("%.90s-%d", name, n)
	}
	x.taken[id] = true
	x.resources = append(x.resources, pass.Named(r, id.Name))
}

// file returns how the manifests name a file of the machine, copying it to the place as if there is a Dir.
func (x *exporter) file(source, as string) v1.Path {
	if x.Dir == "" {
		return v1.Path(source)
	}
	resolved, err := filepath.EvalSymlinks(source)
	dest := filepath.Join(x.Dir, as)
	if err = errors.Join(err, os.MkdirAll(filepath.Dir(dest), 0o700)); err == nil {
		err = filetree.Copy(resolved, dest)
	}
	x.check(err)
	return v1.Path(as)
}

func (x *exporter) exportStateroot(name string) {
	s := x.pass.Sysroot
	// Deployments that another tool made count as generations of the stateroot's first Deployment.
	lines, order := map[string][]*sysroot.Deployment{}, []string{}
	inStateroot := slices.DeleteFunc(slices.Clone(s.Deployments), func(d *sysroot.Deployment) bool { return d.Stateroot != name })
	primary := name
	for _, d := range slices.Backward(inStateroot) {
		primary = cmp.Or(pass.OriginOf(d).Deployment, primary)
	}
	for _, d := range inStateroot {
		line := cmp.Or(pass.OriginOf(d).Deployment, primary)
		if lines[line] == nil {
			order = append(order, line)
		}
		lines[line] = append(lines[line], d)
	}
	declared := x.settings.Stateroots[name]
	stateroot := pass.Named(&v1.Stateroot{Spec: v1.StaterootSpec{Keep: declared.Keep, Report: declared.Report}}, name)
	for _, line := range order {
		x.exportDeployment(line, lines[line][0])
		older := slices.DeleteFunc(lines[line][1:], func(d *sysroot.Deployment) bool { return d.Pinned() || d == s.Booted && declared.Keep != nil })
		if len(older) > stateroot.Spec.Kept() {
			stateroot.Spec.Keep = new(len(older))
		}
	}
	x.resources = append(x.resources, stateroot)
	if len(order) > 0 {
		x.exportPackages(inStateroot[0])
		x.exportFiles(x.holderOfFiles(inStateroot[0]))
	}
}

// holderOfFiles returns the generation whose files describe a stateroot. That is its first, unless no
// pass keeps that in step with the running one.
func (x *exporter) holderOfFiles(first *sysroot.Deployment) *sysroot.Deployment {
	if survey := pass.SurveyOf(x.pass); x.Etc && !survey.Menu.IsManaged(first.Stateroot) {
		return survey.Deployment(survey.Truth(first.Stateroot))
	}
	return first
}

func (x *exporter) exportDeployment(name string, d *sysroot.Deployment) {
	if why := pass.Irreproducible(d); why != "" {
		x.check(fmt.Errorf("the deployment %s has %s, which no manifest can describe", d, why))
	}
	resource := pass.Named(&v1.Deployment{Spec: v1.DeploymentSpec{Stateroot: d.Stateroot, KernelArgs: d.Args, Source: x.source(d)}}, name)
	resource.Spec.Source.AllowDowngrade = resource.Spec.Source.Remote != "" && slices.Contains(x.settings.MayDowngrade, name)
	if d == x.pass.Sysroot.Default() {
		resource.Spec.Default = new(true)
	}
	record, err := x.pass.Records.Generation(d.ID()).Load()
	x.check(err)
	for _, check := range record.Checks {
		resource.Spec.HealthChecks = append(resource.Spec.HealthChecks, v1.HealthCheck{Command: check.Command, Timeout: v1.Duration(check.Timeout)})
	}
	x.resources = append(x.resources, resource)
}

// source follows the deployment's ref, and holds it at its commit if the ref has moved on.
func (x *exporter) source(d *sysroot.Deployment) (source v1.Source) {
	base := pass.OriginOf(d).Base
	spec, err := repo.ParseRefspec(d.Origin.Get("origin", "refspec"))
	tip, _ := x.pass.Sysroot.Repo.ResolveRef(spec) // a ref that cannot be read is not followed
	if x.taken[v1.ID{Kind: v1.KindRemote, Name: spec.Remote}] {
		source.Remote, spec.Remote = spec.Remote, ""
	}
	if _, notChecksum := object.ParseChecksum(spec.Ref); err == nil && notChecksum != nil {
		source.Ref = spec.String()
	}
	if source.Ref == "" || tip != base || d.Origin.Get("origin", "override-commit") != "" {
		source.Commit = base.String()
	}
	return source
}
