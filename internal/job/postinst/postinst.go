// Package postinst adapts a plain root filesystem to a site.
package postinst

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/accounts"
	"reconcile/internal/config/files"
	"reconcile/internal/config/selinux"
	"reconcile/internal/pass"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/rootpath"
)

// Postinst adapts a plain root to a site, as Grid'5000's prepostinst does: a site's own tree and
// owners go on first, and a site-neutral tree of templates, with its owners, on top.
type Postinst struct {
	Base, Dest     string // absolute
	pass.Manifests        // for the node's name and --var
	VarFile        string // by default the one postvar-*.ash in PREPOST_DIR or Base
	Exec           bool
	Report         *string // a path in the target, or "" for none
}

// Run makes the changes, or none if anything is wrong with the inputs.
func (pi Postinst) Run(ctx context.Context, engine pass.Engine) (*pass.Report, error) {
	for _, dir := range []string{pi.Base, pi.Dest} {
		if info, err := os.Stat(dir); err != nil || !info.IsDir() {
			return nil, fmt.Errorf("%s is not a folder", dir)
		}
	}
	values, err := pi.variables(ctx, engine)
	if err != nil {
		return nil, err
	}
	resources, err := pi.resources(values)
	if err != nil {
		return nil, err
	}
	desired := engine.DeclareResources(ctx, resources, pass.Manifests{Node: pi.Node, Vars: values})
	if err := pass.Check(desired).Err(); err != nil {
		return nil, err
	}
	plan, err := pi.plan(desired.Stateroots[""].Files)
	if err != nil {
		return nil, err
	}
	outcome, err := plan.Apply(true)
	if err != nil {
		return nil, err
	}
	for _, fault := range slices.Concat(plan.Spoiled, outcome.Failed) {
		desired.Fail(pass.IDOf(fault.Resource), fault)
	}
	actions := pass.FileActions(outcome.Changes)
	desired.Add(actions...)
	return pass.NewReport(desired.Results(resources[1:])), pi.writeReport(values, actions)
}

func (pi Postinst) variables(ctx context.Context, engine pass.Engine) (map[string]string, error) {
	prepost := cmp.Or(pi.Vars["PREPOST_DIR"], os.Getenv("PREPOST_DIR"), pi.Base)
	paths := []string{pi.VarFile}
	if pi.VarFile == "" {
		if paths, _ = filepath.Glob(filepath.Join(prepost, "postvar-*.ash")); len(paths) > 1 {
			return nil, fmt.Errorf("there are several variable files (%s); choose one with --var-file", strings.Join(paths, ", "))
		}
	}
	given := pass.Named(&v1.Variables{Spec: v1.VariablesSpec{Values: map[string]string{"BASEDIR": pi.Base, "DEST_DIR": pi.Dest, "PREPOST_DIR": prepost}}}, "given")
	fromFile := pass.Located(&v1.Variables{Spec: v1.VariablesSpec{Exec: pi.Exec}}, "site", pi.Base)
	fromFile.Metadata.Nodes = []string{"*"} // so that the file sees the given values, and wins over them
	for _, path := range paths {
		fromFile.Spec.Files = append(fromFile.Spec.Files, v1.Path(path))
	}
	desired := engine.DeclareResources(ctx, []v1.Resource{given, fromFile}, pi.Manifests)
	return desired.Variables, pass.Check(desired).Err()
}

// resources returns a Stateroot without a name, and what is declared for it.
func (pi Postinst) resources(values map[string]string) ([]v1.Resource, error) {
	resources := []v1.Resource{pass.Named(&v1.Stateroot{}, "")}
	inBase := func(variable, fallback string) string {
		path := cmp.Or(values[variable], os.Getenv(variable), fallback)
		if filepath.IsAbs(path) {
			return path
		}
		return filepath.Join(pi.Base, path)
	}
	for order, part := range []struct{ name, tree, owners string }{
		{"preinstall", inBase("NODE_DIR", "node"), inBase("NODE_OWN", "node.own")},
		{"postinstall", filepath.Join(pi.Base, "dest"), filepath.Join(pi.Base, "dest.own")},
	} {
		if filetree.Exists(part.tree) {
			spec := v1.OverlaySpec{Directory: v1.Path(part.tree), Order: order, Template: new(order > 0)}
			resources = append(resources, pass.Located(&v1.Overlay{Spec: spec}, part.name, part.tree))
		}
		if filetree.Exists(part.owners) {
			spec := v1.OwnershipSpec{File: v1.Path(part.owners), Order: order}
			resources = append(resources, pass.Located(&v1.Ownership{Spec: spec}, part.name, part.owners))
		}
	}
	if len(resources) == 1 {
		return nil, fmt.Errorf("%s holds none of dest/, dest.own, node/ and node.own, so there is nothing to do", pi.Base)
	}
	return resources, nil
}

func (pi Postinst) scope() *files.Scope { return files.PlainScope(files.NewDisk(pi.Dest, "/")) }

func (pi Postinst) plan(declared []files.Entry) (*files.Plan, error) {
	scope := pi.scope()
	entries, faults := files.Compose(declared, scope.Readlink)
	read := files.Reader(entries, scope.Readlink, scope.Current.Stat)
	db, err1 := accounts.Read(read)
	policy, err2 := selinux.Load(read)
	scope.Accounts, scope.Policy, scope.Unprivileged = db, policy, os.Geteuid() != 0
	plan, err := scope.Plan(entries), errors.Join(err1, err2)
	for _, fault := range append(faults, plan.Faults...) {
		err = errors.Join(err, fault)
	}
	return plan, err
}

func (pi Postinst) writeReport(values map[string]string, actions []pass.Action) error {
	name := v1.DefaultReport
	// prepostinst names the report by its path on the host.
	if value, set := os.LookupEnv("REPORT_FILE"); set {
		name = value
	}
	if value, set := values["REPORT_FILE"]; set {
		name = value
	}
	if rootpath.Under(name, pi.Dest) {
		name = strings.TrimPrefix(name, pi.Dest)
	}
	if pi.Report != nil {
		name = *pi.Report
	}
	if name == "" || len(actions) == 0 {
		return nil
	}
	resolved, err := rootpath.Resolve(name, pi.scope().Readlink)
	if err != nil {
		return err
	}
	return pass.AppendReport(rootpath.Dir(pi.Dest), resolved, time.Now(), actions)
}
