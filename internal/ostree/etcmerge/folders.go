package etcmerge

import (
	"cmp"
	"log/slog"
	"path/filepath"
	"slices"

	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// bringFolder makes a changed folder that To lacks. Its own changes follow.
func (m merger) bringFolder(c Change, name string, dest filetree.Place) error {
	if !defaultAt(m.From, c.Path).Mode.IsDir() {
		return m.mkdir(dest, name, c.Local.Meta)
	}
	root, source := m.To, name // an earlier merge has removed it
	if !defaultAt(m.To, name).Mode.IsDir() {
		if m.Declared != nil && m.Declared(c.Path) {
			return m.mkdir(dest, name, c.Local.Meta)
		}
		root, source = m.From, c.Path // the old defaults in a folder that the new tree lacks go with it
	}
	if err := put(root, Change{Path: "/usr" + source}, dest, m.Live); err != nil {
		return err
	}
	return m.setMeta(name, c.Local.Meta)
}

// infoAt returns what a deployment has at a path. What cannot be read is taken for nothing.
func infoAt(root, name string) inode.Info {
	place, err := placeIn(root, name)
	if err != nil {
		return inode.Info{}
	}
	defer place.Close()
	info, fd, _ := inode.Inspect(place.Dir, place.Name)
	fd.Close()
	return info
}

// defaultAt returns what a deployment's tree has at a path of /etc.
func defaultAt(root, name string) inode.Info { return infoAt(root, "/usr"+name) }

func (m merger) setMeta(dir string, meta inode.Meta) error {
	var keepsOwner, keepsMode bool
	if m.Decided != nil {
		keepsOwner, keepsMode = m.Decided(dir)
	}
	if keepsMode { // a manifest that decides the mode decides the owner too
		return nil
	}
	if keepsOwner {
		present, err := inode.Read(filepath.Join(m.To, dir))
		if err != nil {
			return err
		}
		meta.UID, meta.GID = present.UID, present.GID
	}
	return filetree.SetMeta(filepath.Join(m.To, dir), meta)
}

func (m merger) mkdir(dest filetree.Place, name string, meta inode.Meta) error {
	if err := dest.Remove(); err != nil {
		return err
	}
	dir, err := inode.Mkdir(dest.Dir, dest.Name)
	if err != nil {
		return err
	}
	m.made[name] = meta
	return dir.Close()
}

// role says why a folder is prepared.
type role int

const (
	asChange role = iota // its own owner or mode is to be carried
	asParent             // something in it is
)

// prepare gives a folder the local one's owner and mode. A mere parent with the default mode follows the new tree.
func (m merger) prepare(dir, resolved string, present inode.Info, as role) error {
	source, err := placeIn(m.From, dir)
	if err != nil {
		return err
	}
	defer source.Close()
	local, fd, err := inode.Inspect(source.Dir, source.Name)
	fd.Close()
	above, _ := source.Dir.Stat() // it has just been opened
	switch _, isNew := m.made[resolved]; {
	case err != nil || isNew:
		return err
	case !local.Mode.IsDir():
		return inode.ErrChanged
	// The new tree may have more in a private folder, for which an account has put one of its own.
	case above.IsExposed() && present.Exists() && present.Mode&0o005 == 0 && local.IsAccounts() && local.UID != present.UID:
		return &Conflict{Why: "is, or lies in, an account's folder on this machine, where the new tree has a private one of another owner"}
	case present.Exists() && as == asParent && hasDefaultMode(local, defaultAt(m.From, dir)):
		if meta := m.unlessItOpens(dir, present.Meta); !meta.SameAccess(present.Meta) {
			return m.setMeta(resolved, meta)
		}
		return nil
	case present.Exists():
		return m.setMeta(resolved, local.Meta)
	}
	dest, err := placeIn(m.To, resolved)
	if err != nil {
		return err
	}
	defer dest.Close()
	return m.mkdir(dest, resolved, local.Meta)
}

// hasDefaultMode compares a folder's mode and ACL with the tree's, or with a plain folder's if the tree has none.
func hasDefaultMode(local, original inode.Info) bool {
	return local.Mode == cmp.Or(original.Mode, inode.Directory|0o755) && local.Xattrs.Own().Equal(original.Xattrs.Own())
}

// unlessItOpens returns the owner and mode that a folder is to have: next, or else the local ones, if
// next would let everyone at a file that they keep private.
func (m merger) unlessItOpens(dir string, next inode.Meta) inode.Meta {
	local := infoAt(m.From, dir)
	if !local.Mode.IsDir() || local.Mode&0o001 != 0 || next.Mode&0o001 == 0 || !m.Hides(dir) {
		return next
	}
	slog.Warn("kept a folder's owner and mode as a local edit, since the new tree's would open its local files to everyone", "path", dir)
	return local.Meta
}

// AnyIsOpen reports whether a folder holds a changed file that its own mode does not keep private.
func AnyIsOpen(changes []Change, dir string) bool {
	return slices.ContainsFunc(changes, func(c Change) bool {
		return rootpath.Under(c.Path, dir) && c.Local.Mode.IsRegular() && c.Local.Mode&0o077 != 0
	})
}
