package upkeep

import (
	"path"
	"slices"

	"reconcile/internal/config/files"
	"reconcile/internal/sys/rootpath"
)

// resolveAgain follows the symlinks that root has made or changed since the entries were stored, as when
// data has moved to another disk. If that cannot be done, the plan finds such a symlink in the way.
func (t *Target) resolveAgain(stored []files.Entry) []files.Entry {
	written, readlink := slices.Clone(stored), rootpath.Once(t.Readlink)
	for i, e := range written {
		if e.Written == "" {
			continue
		}
		// A symlink on the way may be one that is followed no more.
		if dir, err := rootpath.Resolve(path.Dir(e.Written), readlink); err == nil && !t.isBlocked(dir) {
			written[i].Path = e.Written
		}
	}
	entries, faults := files.Compose(written, readlink)
	if len(faults) > 0 || slices.ContainsFunc(entries, func(e files.Entry) bool { return t.scopeOf(e.Path) == nil }) {
		return stored
	}
	return entries
}

// withFormerPlaces adds the stored entries whose symlinks now lead elsewhere: they may lead there again.
func (t *Target) withFormerPlaces(entries, stored []files.Entry) []files.Entry {
	left := slices.DeleteFunc(slices.Clone(stored), func(e files.Entry) bool {
		_, isResolved := slices.BinarySearchFunc(entries, e, files.ByPath)
		return isResolved || !t.isStillThere(e)
	})
	return slices.SortedFunc(slices.Values(slices.Concat(entries, left)), files.ByPath)
}

// isStillThere reports whether the place of a stored entry is still ours, and has neither gone nor moved.
func (t *Target) isStillThere(e files.Entry) bool {
	needed := path.Dir(e.Path)
	if e.Kind == files.Existing || e.Kind == files.Folder {
		needed = e.Path
	}
	scope := t.scopeOf(needed)
	if e.Written == "" || scope == nil {
		return false
	}
	if _, isOurs := scope.Ledger.Lookup(e.Path); !isOurs {
		return false // --prune has let go of it
	}
	original, _ := scope.Original(needed) // what cannot be read is not there
	current, _ := scope.Current.Stat(needed)
	return (original.Exists() || current.Mode.IsDir()) && !t.isBlocked(needed)
}

// isBlocked reports whether a resolved path still has a symlink in it.
func (t *Target) isBlocked(name string) bool {
	for ; name != "/"; name = path.Dir(name) {
		if state, _ := t.original(name); state.Mode.IsSymlink() { // the plan reports what cannot be read
			return true
		}
	}
	return false
}
