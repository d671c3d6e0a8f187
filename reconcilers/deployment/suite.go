package deployment

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/gvariant"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/packages/rpm"
	"reconcile/internal/packages/suite"
	"reconcile/internal/pass"
	"reconcile/internal/source/importer"
	"reconcile/internal/source/rootfs"
	"reconcile/internal/sys/rootpath"
)

// The commit metadata that tells two builds of a suite apart.
const (
	inputsKey    = "reconcile.suite-inputs"
	installedKey = "reconcile.packages-digest"
)

func (w work) buildSuite(ctx context.Context) error {
	id := v1.ID{Kind: v1.KindSuite, Name: w.Spec.Source.Suite}
	if w.pass.Failed(id) {
		w.Hold(id)
		pass.BeginBuild(w.pass, w.Line)
		return nil
	}
	s := w.pass.Desired.Suites[id.Name]
	inputs, err := s.Inputs()
	if err != nil {
		return err
	}
	cache, _ := w.pass.Records.SourceCache(w.Metadata.Name).Load() // a damaged cache is an empty one
	metadata, err := s.Metadata(ctx)
	if err != nil && cache.Inputs == inputs {
		return w.keepBase(id, err)
	} else if err != nil {
		w.pass.Stop(w.Line, id, err)
		return nil
	}
	stamp := object.Sum(slices.Concat(inputs[:], metadata[:]))
	if sum := w.cached(stamp); !sum.IsZero() {
		return w.use(ctx, sum)
	}
	if !pass.BeginBuild(w.pass, w.Line) {
		return nil
	}
	actions := []pass.Action{{Verb: pass.Assemble, Target: fmt.Sprintf("%s %s", s.Name, s.Release)}}
	if !cache.Inputs.IsZero() {
		actions[0].Reason = map[bool]string{true: "its repositories have changed", false: "its inputs have changed"}[cache.Inputs == inputs]
	}
	before, _ := w.pass.Stored(w.headBase()) // without a generation, every package is new
	describe := func(packages []rpm.Package) {
		actions[0].Details = rpm.Differences(rpm.ParsePackages(before.Metadata.Text(pass.PackagesKey)), packages)
	}
	if !w.pass.Apply {
		var packages []rpm.Package
		packages, err = s.Solve(ctx)
		describe(packages)
	}
	if err == nil {
		err = w.pass.Try(ctx, pass.Task{Resource: id, Actions: actions, Run: func() error {
			if err := w.assemble(ctx, s, inputs); err != nil {
				return err
			}
			describe(rpm.ParsePackages(w.Base.Metadata.Text(pass.PackagesKey)))
			if err := w.store(ctx, stamp); err != nil {
				return err
			}
			return w.pass.Records.SourceCache(w.Metadata.Name).Update(func(c *records.SourceCache) { c.Inputs = inputs })
		}})
	}
	if err != nil {
		w.pass.Stop(w.Line, id, err)
	}
	return nil
}

// assemble installs the suite in a scratch folder, and makes the result the base.
func (w work) assemble(ctx context.Context, s *suite.Suite, inputs object.Checksum) error {
	transaction, err := w.pass.Transaction(ctx)
	if err != nil {
		return err
	}
	scratch, err := transaction.ScratchDir()
	if err != nil {
		return err
	}
	target := suite.Target{Dir: filepath.Join(scratch, "root"), Log: io.Discard}
	slog.Info("building a suite", "name", s.Name, "release", s.Release)
	if err := s.InstallPackages(ctx, target); err != nil {
		return err
	}
	if err := s.RunScripts(ctx, target); err != nil {
		return err
	}
	// A script may have run rpm again.
	if err := errors.Join(rpm.SettleDatabase(rootpath.Dir(target.Dir)), suite.RemoveState(rootpath.Dir(target.Dir))); err != nil {
		return err
	}
	scan, err := importer.ScanDir(ctx, target.Dir, rootfs.Hollow...)
	if err != nil {
		return err
	}
	folder, err := scan.Read(ctx)
	if err != nil {
		return err
	}
	// systemd's scriptlet makes up an identity, which every node would share.
	if id, err := folder.Root.ReadFile("/etc/machine-id"); err != nil || len(id) > 0 {
		if err := errors.Join(err, folder.Root.PutText("/etc/machine-id", nil)); err != nil {
			return err
		}
	}
	commit, err := w.write(ctx, folder.Root)
	if err != nil {
		return err
	}
	installed, err := rpm.InstalledIn(ctx, folder.Root)
	if err != nil {
		return err
	}
	commit.Metadata[pass.PackagesKey] = gvariant.String(rpm.FormatPackages(installed.Packages))
	commit.Metadata[installedKey], commit.Metadata[inputsKey] = gvariant.String(installed.Digest.String()), gvariant.String(inputs.String())
	if w.Base = w.known(func(base pass.Snapshot) bool {
		return w.pass.HasCommit(base.Sum) && sameBuild(base, commit, tree.Stored(transaction, commit.Root))
	}); w.Base.Sum.IsZero() {
		w.Base = pass.Snapshot{Commit: commit, Tree: folder.Root}
	}
	return nil
}

// sameBuild reports whether a build has come to the same as an earlier one. No two are equal to the
// byte: the database has the time of installation, and scriptlets leave such things too.
func sameBuild(earlier pass.Snapshot, commit object.Commit, root *tree.Node) bool {
	same := func(key string) bool { return earlier.Metadata.Text(key) == commit.Metadata.Text(key) }
	if !same(installedKey) || same(inputsKey) {
		return same(installedKey)
	}
	differences, err := tree.Diff("", earlier.Tree, root)
	return err == nil && !slices.ContainsFunc(differences, func(d tree.Difference) bool { return !rootpath.Under(d.Path, rpm.DatabaseDir) })
}
