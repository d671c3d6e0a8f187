package deployment

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"reconcile/internal/ostree/gvariant"
	"reconcile/internal/ostree/object"
	"reconcile/internal/pass"
	"reconcile/internal/source/container"
)

func (w work) fetchImage(ctx context.Context) error {
	source, reference := w.Spec.Source, w.pass.Desired.Images[w.Metadata.Name]
	platform := cmp.Or(source.Platform, container.HostPlatform)
	stampOf := func(digest string) object.Checksum { return object.Sum([]byte(digest + " " + platform)) }
	if sum := w.cached(stampOf(reference.Digest())); !sum.IsZero() {
		return w.use(ctx, sum)
	}
	image, err := container.Open(ctx, reference, platform)
	if err == nil {
		defer image.Close()
		err = w.importImage(ctx, image, stampOf(cmp.Or(reference.Digest(), image.Digest)))
	}
	switch {
	case err == nil:
		return nil
	case reference.Path() != "":
		return w.sourceError(source.Image, err) // it may have come with the manifests, as a folder does
	}
	return w.keepBase(w.ID(), fmt.Errorf("pull %s: %w", source.Image, err))
}

// digestKey is the commit metadata that says which image a base was made from.
const digestKey = "reconcile.image-digest"

func (w work) importImage(ctx context.Context, image *container.Image, stamp object.Checksum) error {
	known := w.known(func(base pass.Snapshot) bool {
		return base.Metadata.Text(digestKey) == image.Digest && w.pass.HasCommit(base.Sum)
	})
	if sum := w.cached(stamp); !sum.IsZero() {
		return w.use(ctx, sum)
	} else if !known.Sum.IsZero() {
		w.Base = known
		w.do(ctx, func() error { return w.store(ctx, stamp) })
		return nil
	}
	if !pass.BeginBuild(w.pass, w.Line) {
		return nil
	}
	action := pass.Action{Verb: pass.Pull, Target: w.Spec.Source.Image, Details: append([]string{"digest " + image.Digest}, w.versionChange(image.Version)...)}
	return w.pass.Try(ctx, pass.Task{Resource: w.ID(), Actions: []pass.Action{action}, Run: func() error {
		keep, err := w.keeper(ctx)
		if err != nil {
			return err
		}
		root, err := image.Unpack(ctx, keep)
		if err != nil {
			return err
		}
		commit, err := w.write(ctx, root)
		if err != nil {
			return err
		}
		commit.Metadata[digestKey] = gvariant.String(image.Digest)
		if version := strings.ReplaceAll(image.Version, "\x00", ""); version != "" {
			commit.Metadata["version"] = gvariant.String(version)
		}
		if w.Base = w.sameContent(commit); w.Base.Sum.IsZero() {
			w.Base = pass.Snapshot{Commit: commit, Tree: root}
		}
		return w.store(ctx, stamp)
	}})
}
