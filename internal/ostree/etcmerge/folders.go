package etcmerge

import (
	"path/filepath"

	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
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
	return m.setMeta(name, c.Local.Meta, m.Granted)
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

// Rule tells two things of a folder: whether its owner is a manifest's, and whether its mode is.
type Rule func(path string) (owner, mode bool)

func (r Rule) at(path string) (owner, mode bool) {
	if r == nil {
		return false, false
	}
	return r(path)
}

// setMeta gives a folder of To an owner and a mode, but for those that a rule says are a manifest's.
func (m merger) setMeta(dir string, meta inode.Meta, rules ...Rule) error {
	present := infoAt(m.To, dir)
	if !present.Mode.IsDir() {
		return inode.ErrChanged
	}
	for _, rule := range append(rules, m.Decided) {
		owner, mode := rule.at(dir)
		if owner {
			meta.UID, meta.GID = present.UID, present.GID
		}
		if mode {
			meta.Mode, meta.Xattrs = present.Mode, present.Xattrs
		}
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

// prepare gives a folder the local one's owner and mode. A mere parent that To has stays as it is.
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
	}
	isAtRisk := above.IsExposed() && present.Exists()
	if isAtRisk && m.isTakenByAccount(dir, local, present) {
		if err := m.closeAdditions(dir, resolved); err != nil {
			return err
		}
	}
	switch {
	case isAtRisk && m.mayBeRenamed(dir, resolved, local, above, present, as):
		return filetree.SetMeta(filepath.Join(m.To, resolved), local.Meta) // as drift, which a pass then judges
	case present.Exists() && as == asParent:
		return nil
	case present.Exists():
		return m.setMeta(resolved, local.Meta, m.Granted)
	}
	dest, err := placeIn(m.To, resolved)
	if err != nil {
		return err
	}
	defer dest.Close()
	return m.mkdir(dest, resolved, local.Meta)
}
