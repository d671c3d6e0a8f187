package deployment

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	v1 "reconcile/api/v1"
	"reconcile/internal/pass"
	"reconcile/internal/source/container"
)

func declare(_ context.Context, d *pass.Desired) {
	for _, resource := range v1.OfKind[*v1.Deployment](d.Resources) {
		var field, path string
		var err error
		switch source := resource.Spec.Source; {
		case source.Directory != "":
			field, path = "directory", string(source.Directory)
			err = checkSource(path, true)
		case source.Tarball != "":
			field, path = "tarball", string(source.Tarball)
			err = checkSource(path, false)
		case source.Image != "":
			var image container.Reference
			image, err = container.ParseReference(source.Image, filepath.Dir(resource.At("").File))
			field, path, d.Images[resource.Metadata.Name] = "image", image.Path(), image
		}
		if err != nil {
			d.FailAt(resource, "spec.source."+field, err)
		}
		if path != "" {
			d.Sources = append(d.Sources, path)
		}
	}
}

func checkSource(path string, wantDir bool) error {
	switch info, err := os.Stat(path); {
	case err != nil:
		return fmt.Errorf("%s: %w", path, errors.Unwrap(err))
	case wantDir && !info.IsDir():
		return fmt.Errorf("%s is not a folder; for an archive, write `tarball:`", path)
	case !wantDir && !info.Mode().IsRegular():
		return fmt.Errorf("%s is not a file; for a folder, write `directory:`", path)
	}
	return nil
}
