package edits

import (
	"path/filepath"
	"slices"

	"reconcile/internal/config/files"
	"reconcile/internal/ostree/etcmerge"
)

// wrote reports whether a path's content is a declared one.
func (e *etc) wrote(name string) bool {
	record, _ := e.ledger.Lookup(name)
	return record.Replaced
}

// decides reports whether a manifest has set the owner of a path, or a folder's mode.
func (e *etc) decides(name string) bool {
	record, known := e.ledger.Lookup(name)
	return known && (!record.Replaced || record.SetMode || record.SetOwner)
}

// decided tells the two apart, for a folder. An earlier version did not note which it had decided.
func (e *etc) decided(name string) (owner, mode bool) {
	record, _ := e.ledger.Lookup(name)
	return e.decides(name), record.SetMode || e.decides(name) && !record.SetOwner
}

// granted tells whether a path still has an owner, and a mode, that a manifest has given it.
func (e *etc) granted(name string) (owner, mode bool) {
	record, known := e.ledger.Lookup(name)
	if !known || record.Gave == nil {
		return false, false
	}
	present, _ := e.disk().Stat(name) // what is gone has neither
	return present.UID == record.Gave.UID && present.GID == record.Gave.GID, record.SetMode && present.Mode.Perm() == record.Gave.Perm
}

// hasDeclaredOwner is granted for the owner alone, and also where no pass had to set it, or noted it.
func (e *etc) hasDeclaredOwner(name string) bool {
	record, _ := e.ledger.Lookup(name)
	isGranted, _ := e.granted(name)
	return isGranted || e.decides(name) && record.Gave == nil || e.ledger.IsAsFound(name, e.disk())
}

// regranted lists, sorted, the paths whose declared owner or mode someone else has changed.
func (e *etc) regranted() (paths []string) {
	for _, c := range e.changes {
		if record, _ := e.ledger.Lookup(c.Path); record.Gave != nil && !record.Replaced && c.Local.Exists() {
			if owner, mode := e.granted(c.Path); !owner || record.SetMode && !mode {
				paths = append(paths, c.Path)
			}
		}
	}
	slices.Sort(paths)
	return paths
}

// isOnlyOwned picks a default to which a manifest has only given an owner.
func (e *etc) isOnlyOwned(c etcmerge.Change) bool {
	record, known := e.ledger.Lookup(c.Path)
	return known && c.OnlyOwner && !record.Replaced && record.Was == files.WasDefault
}

// isOnlyDeclaredMode picks a folder of the tree to which a manifest has given a mode.
func (e *etc) isOnlyDeclaredMode(name string) bool {
	record, _ := e.ledger.Lookup(name)
	return record.SetMode && record.Was == files.WasDefault
}

// hasFirstMode reports whether a declared folder has the mode that it was made with, or the tree's.
func (e *etc) hasFirstMode(c etcmerge.Change, record files.Record) bool {
	return e.isOnlyOwned(c) || record.Replaced && c.Local.Mode == record.AsMade().Mode
}

// hasFolder reports whether a folder is at a path itself, and not behind a symlink.
func (e *etc) hasFolder(name string) bool {
	state, _ := e.disk().Stat(name) // what cannot be read is none
	return state.Mode.IsDir()
}

func (e *etc) disk() *files.Disk { return files.NewDisk(filepath.Join(e.Root, "etc"), "/etc") }
