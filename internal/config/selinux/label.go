package selinux

import (
	"bytes"
	"cmp"
	"errors"
	"io/fs"
	"log/slog"
	"path"

	"golang.org/x/sys/unix"

	"reconcile/internal/ostree/tree"
	"reconcile/internal/source/rootfs"
	"reconcile/internal/sys/filetree"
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
// It must not be given a deployment's hard links. It follows no symlink, and leaves alone what an
// account could have hard-linked, or spoils meanwhile.
func (p *Policy) LabelDir(dir, as string) error {
	if p == nil || unix.Geteuid() != 0 {
		return nil
	}
	top, err := filetree.PlaceOf(dir)
	if errors.Is(err, filetree.ErrUntrustedLink) {
		return nil
	} else if err != nil {
		return err
	}
	defer top.Close()
	above, err := top.Dir.Stat()
	if err != nil {
		return err
	}
	exposed := map[string]bool{"..": above.IsExposed()} // by relative path
	failed := func(name string, err error) error {
		if !exposed[path.Join(name, "..")] {
			return &fs.PathError{Op: "set the SELinux label of", Path: path.Join(dir, name), Err: err}
		}
		slog.Warn("a path could not be labelled", "path", path.Join(as, name), "cause", err.Error())
		return nil
	}
	return filetree.Walk(top, failed, func(name string, at filetree.Place, info inode.Info, fd inode.FD) error {
		if inExposed := exposed[path.Join(name, "..")]; info.Mode.IsDir() {
			exposed[path.Clean(name)] = inExposed || info.IsExposed()
		} else if inExposed && info.Links > 1 {
			return nil
		}
		label, err := p.Label(path.Join(as, name), info.Mode)
		if err != nil || label == nil || bytes.Equal(label, info.Xattrs.Get(inode.SELinux)) {
			return err
		}
		return setLabel(at, info, fd, label)
	})
}

// setLabel labels just the file that info describes.
func setLabel(at filetree.Place, info inode.Info, fd inode.FD, label []byte) error {
	if fd >= 0 {
		return unix.Fsetxattr(int(fd), inode.SELinux, label, 0)
	}
	fd, err := inode.Open(at.Dir, at.Name, unix.O_PATH, 0)
	if err != nil {
		return err
	}
	defer fd.Close()
	if opened, err := fd.Stat(); err != nil || opened.ID != info.ID {
		return cmp.Or(err, inode.ErrChanged)
	}
	return fd.SetXattrOfPath(inode.Xattr{Name: inode.SELinux, Value: label})
}
