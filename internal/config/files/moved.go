package files

import (
	"cmp"
	"errors"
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
func (s *Scope) FollowMoved(readlink rootpath.Readlink) {
	moves := map[string]string{}
	for name, record := range s.Ledger.paths {
		if to := s.movedTo(name, record, readlink); to != "" {
			moves[name] = to
		}
	}
	for _, name := range slices.Sorted(maps.Keys(moves)) {
		if _, isTaken := s.Ledger.paths[moves[name]]; !isTaken {
			s.Ledger.move(name, moves[name], readlink)
		}
	}
}

// movedTo returns the place at which a path is found as a manifest left it, if it is no more at its own.
func (s *Scope) movedTo(name string, record Record, readlink rootpath.Readlink) string {
	resolve := rootpath.ResolveParent
	if record.SetOwner && !record.Replaced {
		resolve = rootpath.Resolve // the folder itself may have become the symlink
	}
	to, err := resolve(cmp.Or(record.Written, name), readlink)
	if err != nil || to == name || record.AsFound || !rootpath.Under(to, s.Prefix) {
		return ""
	}
	here, _ := s.Current.Stat(name) // what lies behind a symlink is not there
	there, err1 := s.Current.Stat(to)
	fresh, err2 := s.Defaults.Stat(name)
	hasLeft := !here.Exists() || here.Mode.IsSymlink() && record.SetOwner
	if err1 != nil || err2 != nil || !hasLeft || fresh.Exists() || s.isShipped(to, there) && !there.Mode.IsDir() {
		return ""
	}
	var isFound bool
	switch {
	case record.IsAbsent():
		formerFolder, _ := s.Current.Stat(path.Dir(name))
		folder, _ := s.Current.Stat(path.Dir(to))
		isFound = !there.Exists() && folder.Mode.IsDir() && !formerFolder.Mode.IsDir()
	case record.Gave != nil:
		isFound = record.isStill(there) && there.UID == record.Gave.UID && there.GID == record.Gave.GID
	case record.Wrote.has(markFolder):
		isFound = there.Mode.IsDir()
	default:
		isFound = record.isAsWritten(there)
	}
	if !isFound {
		return ""
	}
	return to
}

func (l *Ledger) move(from, to string, readlink rootpath.Readlink) {
	record := l.paths[from]
	record.Written = cmp.Or(record.Written, from)
	if record.HiddenBy != "" {
		if folder, err := rootpath.Resolve(record.HiddenBy, readlink); err == nil && rootpath.Under(to, folder) {
			record.HiddenBy = folder
		}
	}
	if l.movedFrom == nil {
		l.movedFrom = map[string]string{}
	}
	l.paths[to], l.movedFrom[to], l.changed = record, cmp.Or(l.movedFrom[from], from), true
	delete(l.paths, from)
	delete(l.movedFrom, from)
}

// saveMoves gives the saved originals their new names. They keep the old ones until the records are saved.
func (l *Ledger) saveMoves() error {
	if len(l.movedFrom) == 0 {
		return nil
	}
	for name := range l.movedFrom {
		from, to := l.Saved(name), l.savedAs(name)
		if from == "" || from == to {
			continue
		}
		at := func(name string) filetree.Place { return filetree.Place{Dir: inode.WorkingDir, Name: name} }
		if err := errors.Join(filetree.Remove(to), filetree.LinkAt(at(from), at(to)), durable.SyncFilesystem(l.dir)); err != nil {
			return err
		}
	}
	clear(l.movedFrom)
	return l.save()
}

// nameNow returns the name under which a path is on record, after the moves that were followed.
func (l *Ledger) nameNow(name string, readlink rootpath.Readlink) string {
	if _, isOnRecord := l.paths[name]; isOnRecord {
		return name
	}
	for _, resolve := range []func(string, rootpath.Readlink) (string, error){rootpath.ResolveParent, rootpath.Resolve} {
		if moved, err := resolve(name, readlink); err == nil && l.paths[moved].Written != "" {
			return moved
		}
	}
	return name
}
