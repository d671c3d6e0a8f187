package etcmerge

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"path"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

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
	// Yields picks the paths that give way to the new tree: they are left out if they conflict with it,
	// or if it has moved their folder. It may be nil.
	Yields func(path string) bool
	// Keeps picks the paths of To that are, or hold, what must not be removed. It may be nil.
	Keeps func(path string) bool
	// Decided is for the folders of To, and says what must stay. Granted is for those of From, and
	// says what is no edit. Either may be nil.
	Decided, Granted Rule
	// Declared picks the folders of From whose mode only a manifest has changed. It may be nil.
	Declared func(path string) bool
	// Private lists the files that must stay hidden from others, if a folder of From hides them.
	Private []string
	// StaysOpen picks the folders of To that are not closed for Private. It may be nil.
	StaysOpen func(path string) bool
	// Note is told what was done, or not done, to keep a file private.
	Note func(message string)
	// Named picks the folders of From for which a manifest names an owner, and Owned those that have it.
	// Either may be nil.
	Named, Owned func(path string) bool
	// Live says that To is in the boot menu, so that each file must be on disk before it has its name.
	Live bool
}

// Apply makes all changes but those that it returns.
func (m Merge) Apply() (missed []*Conflict, err error) {
	run := merger{
		Merge: m, made: map[string]inode.Meta{}, parents: map[string]string{}, noted: map[string]bool{},
		destinations: NewDestinations(m.To, m.Changes), arrivals: arrivals{map[string][]Change{}, map[string]Change{}},
	}
	for _, name := range slices.Backward(m.Undone) {
		if err := run.revert(name); err != nil && !isGone(err) && !errors.As(err, new(*Conflict)) {
			return nil, fmt.Errorf("put the default %s back: %w", name, err)
		}
	}
	if err := run.keepPrivate(); err != nil {
		return nil, err
	}
	blocked := "" // a folder that is in conflict
	for _, c := range m.Changes {
		if blocked != "" && rootpath.Under(c.Path, blocked) {
			continue
		}
		var conflict *Conflict
		switch err := run.apply(c); {
		case err == nil:
			continue
		case errors.As(err, &conflict):
			conflict.Path, conflict.Excused = c.Path, c.Exposed
		case isGone(err) || c.Exposed && !isTrouble(err):
			conflict = &Conflict{c.Path, "could not be copied (" + err.Error() + ")", true}
		default:
			return nil, fmt.Errorf("%s: %w", c.Path, err)
		}
		if m.Yields == nil || !m.Yields(c.Path) {
			blocked, missed = c.Path, append(missed, conflict)
		}
	}
	return missed, run.finish()
}

type merger struct {
	Merge
	made    map[string]inode.Meta // new folders, which stay private until they are filled
	parents map[string]string     // the folders of To that are ready, by those of From

	destinations Destinations
	arrivals     arrivals        // filled in at the first move
	noted        map[string]bool // the folders that the tree has moved, once that is said
}

func (m merger) finish() error {
	for _, dir := range slices.Backward(slices.Sorted(maps.Keys(m.made))) {
		if err := filetree.SetMeta(filepath.Join(m.To, dir), m.made[dir]); err != nil && !isGone(err) {
			return err
		}
	}
	if len(m.Changes)+len(m.Undone) == 0 {
		return nil
	}
	return durable.Remove(filepath.Join(m.To, updateStamp))
}

func (m merger) apply(c Change) error {
	if c.Local.Mode.IsSpecial() {
		slog.Warn("skipped a "+c.Local.Mode.Noun()+", which cannot be carried to a new generation", "path", c.Path)
	}
	if c.OnlyClosed {
		if next := defaultAt(m.To, c.Path); next.Mode.IsRegular() || !next.Exists() {
			return m.closeAgain(c.Path)
		}
	}
	carried := c.Local.Exists() && !c.Local.Mode.IsSpecial()
	parent, err := m.parent(c.Path, carried)
	if err != nil || parent == "" {
		return err
	}
	name := path.Join(parent, path.Base(c.Path))
	if name != c.Path {
		if goes, err := m.move(c, name); err != nil || !goes {
			return err
		}
	}
	dest, err := placeIn(m.To, name)
	if err != nil {
		return err
	}
	defer dest.Close()
	present, err := inode.StatAt(dest.Dir, dest.Name)
	switch {
	case err != nil:
		return err
	case present.Mode.IsDir() && c.Local.Mode.IsDir():
		return m.prepare(c.Path, name, present, asChange)
	case present.Mode.IsDir() && c.Local.Mode.IsSpecial():
		return nil
	case !carried:
		return m.remove(dest, name)
	case c.Local.Mode.IsDir():
		return m.bringFolder(c, name, dest)
	case present.Mode.IsDir():
		// A folder that the tree does not have came with an earlier merge, and has been replaced since.
		original, err := inode.Read(filepath.Join(m.To, "usr", name))
		if err != nil || original.Mode.IsDir() || m.keeps(name) {
			return cmp.Or(err, error(&Conflict{Why: "is a " + c.Local.Mode.Noun() + " on this machine, but a folder in the new tree"}))
		}
		if err := dest.Remove(); err != nil {
			return err
		}
	}
	return put(m.From, c, dest, m.Live)
}

func (m merger) keeps(name string) bool { return m.Keeps != nil && m.Keeps(name) }

// remove leaves what must be kept, and the folders that lead to it.
func (m merger) remove(dest filetree.Place, name string) error {
	if !m.keeps(name) {
		return dest.Remove()
	}
	dir, err := inode.OpenDir(dest.Dir, dest.Name)
	if isGone(err) {
		return nil
	} else if err != nil {
		return err
	}
	defer dir.Close()
	entries, err := dir.List()
	for _, entry := range entries {
		err = errors.Join(err, m.remove(filetree.Place{Dir: dir, Name: entry.Name}, path.Join(name, entry.Name)))
	}
	return err
}

func (m merger) readlink(name string) (string, error) { return shippedLink(m.To, name) }

// shippedLink knows only the symlinks of a deployment's tree. Any other may be an account's.
func shippedLink(root, name string) (string, error) {
	target, err := rootpath.Dir(root).Readlink(name)
	if target == "" || !rootpath.Under(name, "/etc") {
		return target, err
	}
	if original, err := rootpath.Dir(root).Readlink("/usr" + name); err != nil || original != target {
		return "", err
	}
	return target, nil
}

// parent returns the folder of To in which the change at name belongs. With create, missing folders
// are made like the local ones; without, a missing one gives "".
func (m merger) parent(name string, create bool) (string, error) {
	dir := path.Dir(name)
	if ready, known := m.parents[dir]; known || dir == "/" || dir == "/etc" {
		return cmp.Or(ready, dir), nil
	}
	resolved, err := rootpath.Resolve(dir, m.readlink)
	if err != nil {
		return "", &Conflict{Why: "was changed on this machine, but its folder is a loop of symlinks in the new tree"}
	}
	present, err := inode.Read(filepath.Join(m.To, resolved))
	switch inEtc := rootpath.Under(resolved, "/etc"); {
	case err != nil:
		return "", err
	case present.Exists() && !present.Mode.IsDir():
		return "", &Conflict{Why: "was changed on this machine, but " + dir + " is a file in the new tree"}
	case !present.Exists() || !inEtc:
		above, err := m.parent(dir, create)
		if err != nil || !create {
			return "", err
		}
		if resolved != path.Join(above, path.Base(dir)) {
			return "", &Conflict{Why: "was changed on this machine, but " + dir + " is a symlink to " + resolved + " in the new tree"}
		}
	}
	if !create {
		return resolved, nil
	}
	if err := m.prepare(dir, resolved, present, asParent); err != nil {
		return "", err
	}
	m.parents[dir] = resolved
	return resolved, nil
}

// revert puts To's own default back at a path whose local change was taken back.
func (m merger) revert(undone string) error {
	parent, err := m.parent(undone, false)
	if err != nil || parent == "" {
		return err
	}
	name := path.Join(parent, path.Base(undone))
	dest, err := placeIn(m.To, name)
	if err != nil {
		return err
	}
	defer dest.Close()
	present, err1 := inode.StatAt(dest.Dir, dest.Name)
	original, err2 := inode.Read(filepath.Join(m.To, "usr", name))
	switch {
	case err1 != nil || err2 != nil:
		return errors.Join(err1, err2)
	case present.Mode.IsDir() && original.Mode.IsDir():
		return m.setMeta(name, original.Meta)
	case present.Mode.IsDir() && infoAt(m.From, undone).Mode.IsDir() && !defaultAt(m.From, undone).Exists():
		return m.prepare(undone, name, present, asChange) // a manifest has made it
	case present.Mode.IsDir():
		// It may hold declared files as well, which must stay. It is then as the local one, if there is one.
		err := unix.Unlinkat(int(dest.Dir), dest.Name, unix.AT_REMOVEDIR)
		if errors.Is(err, unix.ENOTEMPTY) {
			return m.prepare(undone, name, present, asChange)
		} else if err != nil || !original.Exists() {
			return err
		}
	case !original.Exists():
		return dest.Remove()
	}
	return put(m.To, Change{Path: "/usr" + name}, dest, m.Live)
}
