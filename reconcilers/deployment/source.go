package deployment

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	v1 "reconcile/api/v1"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/repo"
	"reconcile/internal/pass"
)

// fetch finds the Line's base, and brings it into the repository.
func fetch(ctx context.Context, w work) error {
	switch source := w.Spec.Source; {
	case source.Directory != "":
		return w.importDirectory(ctx, string(source.Directory))
	case source.Tarball != "":
		return w.importTarball(ctx, string(source.Tarball))
	case source.Image != "":
		return w.fetchImage(ctx)
	case source.Suite != "":
		return w.buildSuite(ctx)
	case source.Remote != "":
		return w.pull(ctx)
	}
	return w.findLocal()
}

// describeSource names a source for its generations' origins. It leaves paths out, which differ
// between a pipeline and a node.
func describeSource(l *pass.Line) string {
	switch source := l.Spec.Source; {
	case source.Directory != "":
		return "directory"
	case source.Tarball != "":
		return "tarball"
	case source.Image != "":
		return strings.TrimSpace("image " + source.Image + " " + source.Platform)
	case source.Suite != "":
		return "suite " + source.Suite
	case source.Ref != "" && source.Commit != "":
		return "ref " + pass.RefspecOf(l) + " at " + source.Commit
	case source.Ref != "":
		return "ref " + pass.RefspecOf(l)
	}
	return "commit " + pass.RefspecOf(l)
}

func (w work) findLocal() (err error) {
	source, r := w.Spec.Source, w.pass.Sysroot.Repo
	sum, _ := object.ParseChecksum(cmp.Or(source.Commit, source.Ref)) // a ref's name gives zero
	if sum.IsZero() && r != nil {
		spec, _ := repo.ParseRefspec(source.Ref) // validation has checked it
		if sum, err = r.ResolveRef(spec); err != nil {
			return err
		}
	}
	switch position := w.At("spec.source"); {
	case sum.IsZero():
		return fmt.Errorf("%s: the sysroot's repository has no ref %s; commit or pull it there first, or name a remote", position, source.Ref)
	case r != nil && r.IsPartial(sum):
		return fmt.Errorf("%s: commit %s is incomplete: a pull was cut short; pull it again", position, sum.Short())
	case !w.pass.HasCommit(sum):
		return fmt.Errorf("%s: the sysroot's repository has no commit %s; pull it there first, or name a remote", position, sum)
	}
	w.Base, err = w.pass.Stored(sum)
	return err
}

// lastFetched returns the commit that the source gave last, or zero if that is not to be had.
func (w work) lastFetched() object.Checksum {
	if r := w.pass.Sysroot.Repo; r != nil {
		if sum, _ := r.ReadRef(pass.SourceRef(w.Metadata.Name)); w.pass.HasCommit(sum) {
			return sum
		}
	}
	return object.Checksum{}
}

// headBase returns the base of the newest generation, or zero if that is not to be had.
func (w work) headBase() object.Checksum {
	if head := w.Head(); head != nil && w.pass.HasCommit(pass.OriginOf(head).Base) {
		return pass.OriginOf(head).Base
	}
	return object.Checksum{}
}

// use makes a stored commit the base, and remembers it as the one that the source gave last.
func (w work) use(ctx context.Context, sum object.Checksum) (err error) {
	if w.Base, err = w.pass.Stored(sum); err == nil && w.lastFetched() != sum {
		w.do(ctx, func() error { return w.pass.Sysroot.Repo.WriteRef(pass.SourceRef(w.Metadata.Name), sum) })
	}
	return err
}

// keepBase deals with a source that cannot be had. If the manifests ask for the same source as
// before, nothing in them waits for it, so the Line keeps its generation and its files converge.
func (w work) keepBase(culprit v1.ID, cause error) (err error) {
	if cause != nil {
		w.pass.Fail(culprit, cause)
	}
	if culprit != w.ID() {
		w.pass.Fail(w.ID(), fmt.Errorf("its source cannot be used, because %s failed", culprit))
	}
	w.Hold(culprit)
	sum, head := cmp.Or(w.lastFetched(), w.headBase()), w.Head()
	if w.Stopped = sum.IsZero() || head == nil; w.Stopped {
		return nil
	}
	if origin := pass.OriginOf(head); origin.Deployment != "" {
		w.Stopped = origin.Source != describeSource(w.Line)
	} else {
		w.Stopped = head.Origin.Get("origin", "refspec") != pass.RefspecOf(w.Line)
	}
	w.Base, err = w.pass.Stored(sum)
	return errors.Join(err, w.pass.Discard())
}

// versionChange says how the base's version changes, if either commit has one.
func (w work) versionChange(version string) []string {
	old, _ := w.pass.Stored(w.headBase()) // without a generation there is no old version
	if old.Version() == version {
		return nil
	}
	if old.Sum.IsZero() {
		return []string{"version " + version}
	}
	return []string{fmt.Sprintf("version %s -> %s", cmp.Or(old.Version(), "none"), cmp.Or(version, "none"))}
}
