package files

import (
	"cmp"
	"errors"
	"iter"
	"maps"
	"path"
	"slices"

	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// FollowMoved lets the records follow what root has moved, with a symlink on the way made, changed or
// removed to match. Otherwise what a manifest wrote would pass for local data at its new place.
// The entries are those from Compose, and outside reads the symlinks that paths are resolved through.
func (s *Scope) FollowMoved(entries []Entry, outside rootpath.Readlink) {
	readlink := rootpath.Once(s.readlinkAfter(entries, outside))
	moves, doubtful := map[string]string{}, map[string]string{}
	proven := map[string]string{} // where folders have gone
	for name, record := range s.Ledger.paths {
		e, isDeclared := entryAt(entries, name)
		if isDeclared && (e.Kind != Symlink || !record.SetOwner) {
			continue // unless a folder's place is to be the symlink to it
		}
		to := s.movedTo(name, record, readlink)
		_, isTaken := s.Ledger.paths[to] // then a manifest has put there what looks alike
		switch {
		case to == "" || isTaken:
		case record.IsAbsent() || record.Gave != nil || record.Wrote.has(markFolder):
			doubtful[name] = to // only content tells the folder from another that looks alike
		default:
			moves[name] = to
			maps.Insert(proven, movedWith(name, to))
		}
	}
	for name, to := range doubtful {
		for dir, place := range movedWith(name, to) {
			if proven[dir] == place {
				moves[name] = to
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(moves)) {
		if _, isTaken := s.Ledger.paths[moves[name]]; !isTaken {
			s.move(name, moves[name], proven)
		}
	}
}

// isMoveWithin reports whether a symlink is root's, and leads to another place of the scope.
func (s *Scope) isMoveWithin(name string, link State) bool {
	to, err := rootpath.Resolve(name, func(step string) (string, error) {
		if rootpath.Under(step, s.Prefix) {
			current, err := s.Current.Stat(step)
			return current.Target, err
		}
		return s.shipped(step).Target, nil
	})
	return err == nil && rootpath.Under(to, s.Prefix) && s.trusts(name, link)
}

// readlinkAfter adds the declared symlinks to those of outside, and root's that stand in the place of a made folder.
func (s *Scope) readlinkAfter(entries []Entry, outside rootpath.Readlink) rootpath.Readlink {
	return func(name string) (string, error) {
		e, isDeclared := entryAt(entries, name)
		switch {
		case isDeclared && e.Kind == Symlink:
			return e.Target, nil
		case !isDeclared && s.Ledger.paths[name].Wrote.has(markFolder):
			if current, _ := s.Current.Stat(name); current.Mode.IsSymlink() && s.trusts(name, current) { // the plan reports what cannot be read
				return current.Target, nil
			}
		}
		return outside(name)
	}
}

// movedWith yields the old and the new name of a path, and of each folder above it that has moved with it.
func movedWith(from, to string) iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for from != to && yield(from, to) && path.Base(from) == path.Base(to) {
			from, to = path.Dir(from), path.Dir(to)
		}
	}
}

// movedTo returns the place at which a path is found as a manifest left it, if it is no more at its own.
func (s *Scope) movedTo(name string, record Record, readlink rootpath.Readlink) string {
	resolve := rootpath.ResolveParent
	if record.SetOwner && !record.Replaced {
		resolve = rootpath.Resolve // the folder itself may have become the symlink
	}
	for _, alias := range slices.Concat([]string{name}, record.Aliases, record.MovedFrom) {
		to, err := resolve(alias, readlink)
		if err == nil && to != name && rootpath.Under(to, s.Prefix) && s.hasMoved(record, name, to) {
			return to
		}
	}
	return ""
}

func (s *Scope) hasMoved(record Record, from, to string) bool {
	here, _ := s.Current.Stat(from) // what lies behind a symlink is not there
	there, err1 := s.Current.Stat(to)
	fresh, err2 := s.Defaults.Stat(from)
	hasLeft := !here.Exists() || here.Mode.IsSymlink() && record.SetOwner
	isTheTrees := fresh.Exists() || !there.Mode.IsDir() && s.isShipped(to, there)
	switch {
	case err1 != nil || err2 != nil || record.AsFound || !hasLeft || isTheTrees:
		return false
	case record.IsAbsent():
		formerFolder, _ := s.Current.Stat(path.Dir(from))
		folder, _ := s.Current.Stat(path.Dir(to))
		return !there.Exists() && folder.Mode.IsDir() && !formerFolder.Mode.IsDir()
	case record.Gave != nil:
		return record.isStill(there) && there.UID == record.Gave.UID && there.GID == record.Gave.GID
	case record.Wrote.has(markFolder):
		return there.Mode.IsDir()
	}
	return record.isAsWritten(there)
}

// withName adds a name to some, unless it is empty or among them.
func withName(names []string, name string) []string {
	if name == "" || slices.Contains(names, name) {
		return names
	}
	return append(slices.Clip(names), name)
}

func (s *Scope) move(from, to string, folders map[string]string) {
	l := s.Ledger
	record := l.paths[from]
	record.MovedFrom = withName(record.MovedFrom, from)
	if record.WasHidden {
		hiddenBy := s.hiddenBy(to)
		record.HiddenBy = cmp.Or(hiddenBy, folders[record.HiddenBy], record.HiddenBy)
		isOpenedByManifest := l.paths[record.HiddenBy].SetOwner && rootpath.Under(to, record.HiddenBy)
		record.FolderWent = record.FolderWent || hiddenBy == "" && !isOpenedByManifest
	}
	if l.unsavedMoves == nil {
		l.unsavedMoves = map[string]string{}
	}
	l.paths[to], l.unsavedMoves[to], l.changed = record, cmp.Or(l.unsavedMoves[from], from), true
	delete(l.paths, from)
	delete(l.unsavedMoves, from)
}

// saveMoves gives the saved originals their new names. They keep the old ones until the records are saved.
func (l *Ledger) saveMoves() error {
	hasLinked := false
	for name := range l.unsavedMoves {
		from, to := l.Saved(name), l.savedAs(name)
		if from == "" || from == to {
			continue
		}
		at := func(name string) filetree.Place { return filetree.Place{Dir: inode.WorkingDir, Name: name} }
		if err := errors.Join(filetree.Remove(to), filetree.LinkAt(at(from), at(to))); err != nil {
			return err
		}
		hasLinked = true
	}
	if hasLinked {
		if err := durable.SyncFilesystem(l.dir); err != nil {
			return err
		}
	}
	clear(l.unsavedMoves)
	return l.save()
}

// namesNow maps the former names of the paths that have moved to their present ones.
func (l *Ledger) namesNow() map[string]string {
	names := map[string]string{}
	for name, record := range l.paths {
		for _, former := range record.MovedFrom {
			if _, isOnRecord := l.paths[former]; !isOnRecord {
				names[former] = max(names[former], name) // the same one on every pass
			}
		}
	}
	return names
}
