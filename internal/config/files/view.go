package files

import (
	"errors"
	"io"
	"path"
	"slices"

	"reconcile/internal/ostree/etcmerge"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// State is what is, or should be, at a path. The zero State is a missing path.
type State struct {
	inode.Info
	open   tree.Opener
	source string // its path, if it is on disk
}

// View shows the paths of a target. It follows no symlink: what lies behind one is missing.
type View interface {
	Stat(path string) (State, error)
	Names(path string) ([]string, error)
}

// Tree shows a tree in OSTree's shape as a fresh deployment of it would be.
type Tree struct {
	Root *tree.Node
	// OnDisk turns the metadata in the tree into that of a checkout. It may be nil.
	OnDisk func(inode.Meta) inode.Meta
}

// inTree returns where a tree keeps a path.
func inTree(name string) string {
	if rootpath.Under(name, "/etc") {
		return "/usr" + name
	}
	return name
}

func (t Tree) get(name string) (*tree.Node, error) { return t.Root.Get(inTree(name)) }

// Stat describes a path.
func (t Tree) Stat(name string) (State, error) {
	node, err := t.get(name)
	if err != nil || node == nil {
		return State{}, err
	}
	header, err := node.Header()
	if t.OnDisk != nil {
		header.Meta = t.OnDisk(header.Meta)
	}
	return State{Info: inode.Info{Meta: header.Meta, Size: header.Size, Target: header.Target}, open: node.Open}, err
}

// Names lists a folder.
func (t Tree) Names(name string) ([]string, error) {
	node, err := t.get(name)
	if err != nil {
		return nil, err
	}
	return node.Names()
}

// Checkout shows a deployment on disk as its tree has it: with the defaults in /etc.
type Checkout struct{ *Disk }

// Stat describes a path.
func (c Checkout) Stat(name string) (State, error) { return c.Disk.Stat(inTree(name)) }

// Names lists a folder.
func (c Checkout) Names(name string) ([]string, error) { return c.Disk.Names(inTree(name)) }

// Merged foresees the /etc of a generation that has not been built: a path is the local one where
// that was changed, and else the new default.
type Merged struct {
	Root               string // of the deployment whose changes are merged; empty for none
	Local, NewDefaults View
	Ledger             *Ledger // of Local
}

// Stat describes a path.
func (m Merged) Stat(name string) (State, error) {
	if m.Root == "" {
		return m.NewDefaults.Stat(name)
	}
	switch changed, err := etcmerge.IsChanged(m.Root, name); {
	case err != nil:
		return State{}, err
	case !changed:
		return m.NewDefaults.Stat(name)
	}
	local, err := m.Local.Stat(name)
	if err == nil && local.Exists() && !local.Mode.IsDir() && m.Ledger.paths[name].Replaced {
		if fresh, err := m.NewDefaults.Stat(name); err != nil || fresh.Mode.IsDir() {
			return fresh, err // a declared file gives way to the tree's new folder
		}
	}
	return local, err
}

// Names lists a folder, with the names of all that may be in it.
func (m Merged) Names(name string) ([]string, error) { return allNames(name, m.Local, m.NewDefaults) }

func allNames(name string, a, b View) ([]string, error) {
	first, err1 := a.Names(name)
	second, err2 := b.Names(name)
	return slices.Compact(slices.Sorted(slices.Values(append(first, second...)))), errors.Join(err1, err2)
}

// same compares all but times, labels and what a folder holds.
func same(a, b State) (bool, error) {
	if !a.SameAccess(b.Meta) || !a.Xattrs.Own().Equal(b.Xattrs.Own()) {
		return false, nil
	}
	return sameContent(a, b)
}

func sameContent(a, b State) (bool, error) {
	switch {
	case a.Mode.Type() != b.Mode.Type() || a.Target != b.Target:
		return false, nil
	case !a.Mode.IsRegular() || a.Size == 0 && b.Size == 0 || a.source != "" && a.source == b.source:
		return true, nil
	case a.Size != b.Size:
		return false, nil
	}
	first, err := a.open()
	if err != nil {
		return false, err
	}
	defer first.Close()
	second, err := b.open()
	if err != nil {
		return false, err
	}
	defer second.Close()
	return filetree.SameStream(first, second)
}

// sameBelow reports whether two views agree on all that is below a folder.
func sameBelow(name string, a, b View) (bool, error) {
	names, err := allNames(name, a, b)
	for _, child := range names {
		child = path.Join(name, child)
		first, err1 := a.Stat(child)
		second, err2 := b.Stat(child)
		if err := errors.Join(err1, err2); err != nil {
			return false, err
		}
		equal, err := same(first, second)
		if err == nil && equal && first.Mode.IsDir() {
			equal, err = sameBelow(child, a, b)
		}
		if err != nil || !equal {
			return false, err
		}
	}
	return true, err
}

// ReadAll returns the content of a regular file, and nil for anything else.
func (s State) ReadAll() ([]byte, error) {
	if !s.Mode.IsRegular() {
		return nil, nil
	}
	content, err := s.open()
	if err != nil {
		return nil, err
	}
	defer content.Close()
	return io.ReadAll(content)
}

// Reader returns a function that reads a target's files as they will be with the entries laid.
// A missing file is nil.
func Reader(entries []Entry, readlink rootpath.Readlink, stat func(path string) (State, error)) func(path string) ([]byte, error) {
	return func(name string) ([]byte, error) {
		resolved, err := rootpath.Resolve(name, readlink)
		if err != nil {
			return nil, err
		}
		if i := slices.IndexFunc(entries, func(e Entry) bool { return e.Path == resolved && e.Kind == File }); i >= 0 {
			return stateOf(entries[i]).ReadAll()
		}
		state, err := stat(resolved)
		if err != nil {
			return nil, err
		}
		return state.ReadAll()
	}
}
