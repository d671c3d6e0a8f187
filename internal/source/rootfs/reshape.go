// Package rootfs turns an ordinary root filesystem into a tree that OSTree can deploy, and says why
// a tree cannot be deployed.
package rootfs

import (
	"errors"
	"fmt"
	"path"

	"reconcile/internal/ostree/tree"
	"reconcile/internal/sys/inode"
)

// Hollow lists the top-level folders of an ordinary root whose content is the running system's.
var Hollow = []string{"dev", "proc", "run", "sys", "tmp"}

// Home is a top-level folder that holds people's data, and so lives in /var.
type Home struct {
	Path, InVar string
	Perm        inode.Mode
}

// Homes lists the folders that become symlinks into /var.
var Homes = []Home{{"/home", "/var/home", 0o755}, {"/root", "/var/roothome", 0o700}, {"/srv", "/var/srv", 0o755}}

// ErrTwoEtcs says that a tree has defaults in both places, so that one set would be lost.
var ErrTwoEtcs = errors.New("the tree has files in both /etc and /usr/etc; keep its defaults in one of them")

// Reshape gives a tree OSTree's shape. One that has it already is not changed.
func Reshape(root *tree.Node) error {
	etc, err1 := names(root, "/etc")
	usrEtc, err2 := root.Get("/usr/etc")
	defaults, err3 := usrEtc.Names()
	switch {
	case err1 != nil || err2 != nil || err3 != nil:
		return errors.Join(err1, err2, err3)
	case len(etc) > 0 && len(defaults) > 0:
		return ErrTwoEtcs
	case len(etc) == 0 && usrEtc.IsDir():
		return placeKernel(root, false)
	}
	for _, step := range []func(*tree.Node) error{moveEtc, moveHomes, addMountPoints} {
		if err := step(root); err != nil {
			return err
		}
	}
	return placeKernel(root, true)
}

func names(root *tree.Node, dir string) ([]string, error) {
	node, err := root.Get(dir)
	if err != nil {
		return nil, err
	}
	return node.Names()
}

func moveEtc(root *tree.Node) error {
	if _, err := root.MkdirAll("/etc"); err != nil {
		return err
	}
	return root.Move("/etc", "/usr/etc")
}

func moveHomes(root *tree.Node) error {
	if _, err := root.MkdirAll("/var"); err != nil {
		return err
	}
	for _, home := range Homes {
		dir, err1 := root.Get(home.Path)
		inVar, err2 := root.Get(home.InVar)
		if err := errors.Join(err1, err2); err != nil {
			return err
		}
		switch {
		case dir != nil && !dir.IsDir():
			continue // the tree has its own link
		case dir == nil && inVar == nil:
			dir = tree.NewDir(inode.Meta{Mode: inode.Directory | home.Perm})
		case inVar != nil:
			if err := moveEntries(dir, inVar); err != nil {
				return fmt.Errorf("%s cannot move to %s: %w", home.Path, home.InVar, err)
			}
			dir = inVar
		}
		if err := errors.Join(root.Put(home.InVar, dir), root.Put(home.Path, tree.NewSymlink(home.InVar[1:]))); err != nil {
			return err
		}
	}
	return nil
}

func moveEntries(from, to *tree.Node) error {
	if !to.IsDir() {
		return errors.New("that is not a folder")
	}
	moving, err1 := from.Entries()
	present, err2 := to.Entries()
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	for name, node := range moving {
		if present[name] != nil {
			return fmt.Errorf("both hold %s", name)
		}
		present[name] = node
	}
	return nil
}

func addMountPoints(root *tree.Node) error {
	if node, err := root.Get("/tmp"); node == nil {
		if err := errors.Join(err, root.Put("/tmp", tree.NewDir(inode.Meta{Mode: inode.Directory | 0o1777}))); err != nil {
			return err
		}
	}
	for _, name := range append([]string{"sysroot", "boot"}, Hollow...) {
		node, err := root.Get(name)
		if node == nil && err == nil {
			node, err = root.MkdirAll(name)
		}
		if err != nil {
			return err
		}
		if name != "boot" {
			entries, err := node.Entries()
			if clear(entries); err != nil {
				return err
			}
		}
	}
	return root.Put("/ostree", tree.NewSymlink(path.Join("sysroot", "ostree")))
}
