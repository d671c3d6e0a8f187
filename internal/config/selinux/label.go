package selinux

import (
	"bytes"
	"io/fs"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"reconcile/internal/ostree/tree"
	"reconcile/internal/source/rootfs"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// OfTree loads the policy of a tree in OSTree's shape.
func OfTree(root *tree.Node) (*Policy, error) {
	return Load(func(path string) ([]byte, error) { return rootfs.ReadFile(root, path) })
}

// OfDir loads the policy of a root on disk.
func OfDir(root string) (*Policy, error) { return Load(rootpath.Dir(root).ReadFile) }

// Labelled returns meta with the label for path.
func (p *Policy) Labelled(path string, meta inode.Meta) (inode.Meta, error) {
	label, err := p.Label(path, meta.Mode)
	if label != nil {
		meta.Xattrs = meta.Xattrs.With(inode.SELinux, label)
	}
	return meta, err
}

// LabelNode returns node with the label for path.
func (p *Policy) LabelNode(path string, node *tree.Node) (*tree.Node, error) {
	header, err := node.Header()
	if err != nil {
		return nil, err
	}
	meta, err := p.Labelled(path, header.Meta)
	if err != nil {
		return nil, err
	}
	return node.WithMeta(meta)
}

// LabelTree labels a whole tree.
func (p *Policy) LabelTree(root *tree.Node) error {
	if p == nil {
		return nil
	}
	if _, err := p.LabelNode("/", root); err != nil {
		return err
	}
	return root.Walk("", p.LabelNode)
}

// LabelDir labels what is at dir on disk, and all below it, as if dir were at the target's path as.
// It must not be given a deployment's hard links.
func (p *Policy) LabelDir(dir, as string) error {
	if p == nil || unix.Geteuid() != 0 {
		return nil
	}
	return filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		info, err := inode.Read(path)
		if err != nil {
			return err
		}
		label, err := p.Label(as+strings.TrimPrefix(path, dir), info.Mode)
		if err != nil || label == nil || bytes.Equal(label, info.Xattrs.Get(inode.SELinux)) {
			return err
		}
		if err := unix.Lsetxattr(path, inode.SELinux, label, 0); err != nil {
			return &fs.PathError{Op: "set the SELinux label of", Path: path, Err: err}
		}
		return nil
	})
}
