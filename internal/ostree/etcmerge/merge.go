package etcmerge

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path"
	"path/filepath"
	"slices"

	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// Conflict is a local change that has no place in the new tree.
type Conflict struct {
	Path, Why string
	// Excused says that an account may have made the change, which then must not hold up an upgrade.
	Excused bool
}

func (c *Conflict) Error() string {
	return fmt.Sprintf("%s %s; move the local one aside, or undo the change", c.Path, c.Why)
}

// Merge does local changes again in another deployment.
type Merge struct {
	From, To string // the roots of the two deployments
	Changes  []Change
	Undone   []string // paths that go back to To's own default
	// Yields picks the paths at which a conflict is settled for the new tree. It may be nil.
	Yields func(path string) bool
	// Keeps picks the paths of To that are, or hold, what must not be removed. It may be nil.
	Keeps func(path string) bool
	// Live says that To is in the boot menu, so that each file must be on disk before it has its name.
	Live bool
}

// Apply makes all changes but those that it returns.
func (m Merge) Apply() (missed []*Conflict, err error) {
	for _, name := range slices.Backward(m.Undone) {
		if err := m.revert(name); err != nil {
			return nil, err
		}
	}
	settled := "" // a folder that was copied whole, or is in conflict
	for _, c := range m.Changes {
		if settled != "" && rootpath.Under(c.Path, settled) {
			continue
		}
		whole, err := m.apply(c)
		var conflict *Conflict
		if errors.As(err, &conflict) {
			whole = true
			if m.Yields == nil || !m.Yields(c.Path) {
				missed = append(missed, conflict)
			}
		} else if err != nil {
			return nil, err
		}
		if whole {
			settled = c.Path
		}
	}
	return missed, nil
}

// apply makes one change, and reports whether that dealt with everything below it too.
func (m Merge) apply(c Change) (whole bool, err error) {
	if c.Local.Mode.IsSpecial() {
		slog.Warn("skipped a "+c.Local.Mode.Noun()+", which cannot be carried to a new generation", "path", c.Path)
	}
	carried := c.Local.Exists() && !c.Local.Mode.IsSpecial()
	parent, err := m.parent(c.Path, carried)
	if err != nil || parent == "" {
		return true, err
	}
	dest := filepath.Join(m.To, parent, path.Base(c.Path))
	present, err := inode.Read(dest)
	switch {
	case err != nil:
		return true, err
	case present.Mode.IsDir() && c.Local.Mode.IsDir():
		return false, filetree.SetMeta(dest, c.Local.Meta)
	case present.Mode.IsDir() && c.Local.Mode.IsSpecial():
		return true, nil
	case !carried:
		return true, filetree.RemoveGuarded(dest)
	case present.Mode.IsDir():
		return true, &Conflict{Path: c.Path, Why: "is a " + c.Local.Mode.Noun() + " on this machine, but a folder in the new tree"}
	}
	return true, filetree.Replace(filepath.Join(m.From, c.Path), dest, m.Live)
}

// parent returns the folder of the new deployment in which the change at name belongs. With create,
// missing folders are made like the local ones; without, a missing one gives "".
func (m Merge) parent(name string, create bool) (string, error) {
	dir := path.Dir(name)
	if dir == "/" {
		return dir, nil
	}
	resolved, err := rootpath.Resolve(dir, rootpath.Dir(m.To).Readlink)
	if err != nil {
		return "", &Conflict{Path: name, Why: "was changed on this machine, but its folder is a loop of symlinks in the new tree"}
	}
	present, err := inode.Read(filepath.Join(m.To, resolved))
	switch inEtc := rootpath.Under(resolved, "/etc"); {
	case err != nil:
		return "", err
	case present.Exists() && !present.Mode.IsDir():
		return "", &Conflict{Path: name, Why: "was changed on this machine, but " + dir + " is a file in the new tree"}
	case !present.Exists() || !inEtc:
		above, err := m.parent(dir, create)
		if err != nil || !create {
			return "", err
		}
		if resolved != path.Join(above, path.Base(dir)) {
			return "", &Conflict{Path: name, Why: "was changed on this machine, but " + dir + " is a symlink to " + resolved + " in the new tree"}
		}
		if err := os.Mkdir(filepath.Join(m.To, resolved), 0o700); err != nil {
			return "", err
		}
	}
	if !create || dir == "/etc" {
		return resolved, nil
	}
	// The folder's owner and mode may be what keeps a local file private, so they go along with it.
	local, err := inode.Read(filepath.Join(m.From, dir))
	if err != nil || !local.Mode.IsDir() {
		return resolved, err
	}
	return resolved, filetree.SetMeta(filepath.Join(m.To, resolved), local.Meta)
}

// revert puts the new deployment's own default back at a path whose local change was taken back.
func (m Merge) revert(name string) error {
	parent, err := m.parent(name, false)
	if err != nil || parent == "" {
		return err
	}
	name = path.Join(parent, path.Base(name))
	dest, source := filepath.Join(m.To, name), filepath.Join(m.To, "usr", name)
	present, err1 := inode.Read(dest)
	original, err2 := inode.Read(source)
	switch {
	case err1 != nil || err2 != nil:
		return errors.Join(err1, err2)
	case present.Mode.IsDir() && original.Mode.IsDir():
		return filetree.SetMeta(dest, original.Meta)
	case present.Mode.IsDir():
		// It may hold declared files as well, which must stay.
		if names, err := filetree.Names(dest); err != nil || len(names) > 0 {
			return err
		}
		if err := os.Remove(dest); err != nil || !original.Exists() {
			return err
		}
	case !original.Exists():
		return durable.Remove(dest)
	}
	return filetree.Replace(source, dest, m.Live)
}
