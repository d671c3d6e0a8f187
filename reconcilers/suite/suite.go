// Package suite reads Suites. The deployment package builds one when a Deployment has it as its source.
package suite

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	v1 "reconcile/api/v1"
	"reconcile/internal/packages/suite"
	"reconcile/internal/pass"
	"reconcile/internal/source/keys"
)

// Reconciler checks suites, without the network.
var Reconciler = pass.Reconciler{Declare: declare}

func declare(_ context.Context, d *pass.Desired) {
	for _, resource := range v1.OfKind[*v1.Suite](d.Resources) {
		spec := resource.Spec
		check := func(err error, field string, args ...any) {
			if err != nil {
				d.FailAt(resource, "spec."+fmt.Sprintf(field, args...), err)
			}
		}
		s := suite.New(resource.Metadata.Name, resource.At("").File)
		if spec.File != "" {
			var err error
			d.Input(v1.Path(filepath.Dir(string(spec.File))))
			if s, err = suite.Read(string(spec.File)); err != nil {
				check(err, "file")
				continue
			}
		} else {
			s.Name, s.Release = spec.Name, spec.Release
		}
		for i, path := range spec.GPGKeys {
			check(s.Keyring.AddFile(d.Input(path)), "gpgKeys[%d]", i)
		}
		for i, path := range spec.Packages {
			check(s.AddPackageList(d.Input(path)), "packages[%d]", i)
		}
		for i, item := range spec.Install {
			check(s.AddItem(item), "install[%d]", i)
		}
		for id, url := range spec.Repositories {
			check(s.AddRepository(id, url), "repositories[%s]", id)
		}
		for i, line := range spec.Environment {
			check(s.AddEnvironment(line), "environment[%d]", i)
		}
		for i, script := range spec.PostInstall {
			check(s.AddScript(script.Label, script.Command, false), "postInstall[%d]", i)
		}
		if !d.Failed(resource.ID()) {
			check(errors.Join(s.Check(), s.SelectScripts(spec.OnlyScripts, spec.SkipScripts), settleKeys(s, spec.Verify)), "")
		}
		d.Suites[resource.Metadata.Name] = s
	}
}

func settleKeys(s *suite.Suite, verify v1.Verify) error {
	if verify == v1.VerifyNone {
		s.Keyring = keys.Keyring{}
	} else if len(s.Keyring.Entities) == 0 {
		return errors.New("the suite has no key to check packages with; add a gpg_key to it, or say `verify: none`")
	}
	return nil
}
