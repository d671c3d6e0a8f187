// Package validate checks manifests as far as can be done without a sysroot or the network.
package validate

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	v1 "reconcile/api/v1"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/pass"
	"reconcile/internal/source/importer"
	"reconcile/internal/source/rootfs"
	"reconcile/internal/source/standin"
	"reconcile/internal/sys/filetree"
)

// Run reports the faults and warnings that Declare has found, and those of the source folders. A pass
// looks into such a folder only when it has changed.
func Run(ctx context.Context, d *pass.Desired) *pass.Report {
	checked := map[v1.Path]error{}
	for _, deployment := range v1.OfKind[*v1.Deployment](d.Resources) {
		dir := deployment.Spec.Source.Directory
		if dir == "" || d.Failed(deployment.ID()) {
			continue
		}
		if _, done := checked[dir]; !done {
			checked[dir] = checkTree(ctx, string(dir))
		}
		// Anyone may validate, though only root may read all of a root filesystem.
		if err := checked[dir]; err != nil && !errors.Is(err, fs.ErrPermission) {
			d.FailAt(deployment, "spec.source", fmt.Errorf("%s: %w", dir, err))
		}
	}
	return pass.Check(d)
}

func checkTree(ctx context.Context, dir string) error {
	var hollow []string
	if defaults, _ := filetree.Names(filepath.Join(dir, "usr/etc")); len(defaults) == 0 {
		hollow = rootfs.Hollow
	}
	scan, err := importer.ScanDir(ctx, dir, hollow...)
	if err != nil {
		return err
	}
	folder, err := scan.Read(ctx)
	if err != nil {
		return err
	}
	err = folder.Root.Walk("", func(name string, node *tree.Node) (*tree.Node, error) {
		if header, _ := node.Header(); header.Mode.IsRegular() && standin.MayBePointer(header.Size) && standin.CheckFile(dir+name) != nil {
			return nil, fmt.Errorf("%s: %w", name, standin.ErrPointer)
		}
		return node, nil
	})
	if err != nil {
		return err
	}
	if err := rootfs.Reshape(folder.Root); err != nil {
		return err
	}
	_, err = rootfs.Inspect(folder.Root)
	return err
}
