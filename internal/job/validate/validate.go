// Package validate checks manifests as far as can be done without a sysroot or the network.
package validate

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	v1 "reconcile/api/v1"
	"reconcile/internal/boot/kernel"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/pass"
	"reconcile/internal/source/importer"
	"reconcile/internal/source/rootfs"
	"reconcile/internal/source/standin"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/rootpath"
)

// Run reports the faults and warnings that Declare has found, and those that the source folders show.
// A pass looks into such a folder only when it has changed. With strict, every warning is an error.
func Run(ctx context.Context, d *pass.Desired, strict bool) *pass.Report {
	type outcome struct {
		source source
		err    error
	}
	read := map[v1.Path]outcome{}
	for _, deployment := range v1.OfKind[*v1.Deployment](d.Resources) {
		dir := deployment.Spec.Source.Directory
		if dir == "" || d.Failed(deployment.ID()) {
			continue
		}
		found, isRead := read[dir]
		if !isRead {
			found.source, found.err = readSource(ctx, string(dir))
			read[dir] = found
		}
		err := found.err
		if err == nil {
			err = newTrial(d, deployment.Spec.Stateroot, found.source, strict).run()
		}
		// Anyone may validate, though only root may read all of a root filesystem.
		if err != nil && !errors.Is(err, fs.ErrPermission) {
			d.FailAt(deployment, "spec.source", fmt.Errorf("%s: %w", dir, err))
		}
	}
	return pass.Check(d)
}

// source is a source folder in OSTree's shape. Its content stays on disk.
type source struct {
	root *tree.Node
	// closed lists the folders that this user cannot look into.
	closed []string
}

func readSource(ctx context.Context, dir string) (source, error) {
	var hollow []string
	if defaults, _ := filetree.Names(filepath.Join(dir, "usr/etc")); len(defaults) == 0 {
		hollow = rootfs.Hollow
	}
	scan, closed, err := importer.ScanReadable(ctx, dir, hollow...)
	if err != nil {
		return source{}, err
	}
	folder, err := scan.Read(ctx)
	if err != nil {
		return source{}, err
	}
	err = folder.Root.Walk("", func(name string, node *tree.Node) (*tree.Node, error) {
		if header, _ := node.Header(); header.Mode.IsRegular() && standin.MayBePointer(header.Size) && standin.CheckFile(dir+name) != nil {
			return nil, fmt.Errorf("%s: %w", name, standin.ErrPointer)
		}
		return node, nil
	})
	if err != nil {
		return source{}, err
	}
	if err := rootfs.Reshape(folder.Root); err != nil {
		return source{}, err
	}
	s := source{folder.Root, closed}
	return s, s.inspect(s.root)
}

// inspect says why the source, or a tree that is made of it, would not boot.
func (s source) inspect(root *tree.Node) error {
	for _, dir := range s.closed {
		if dir == kernel.BootDir || dir == kernel.LegacyDir || rootpath.Under(kernel.ModulesDir, dir) || rootpath.Under(dir, kernel.ModulesDir) {
			return nil // the kernel may lie there
		}
	}
	if _, err := rootfs.Inspect(root); !errors.Is(err, fs.ErrPermission) {
		return err
	}
	return nil
}
