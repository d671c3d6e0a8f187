package files

import (
	"cmp"
	"maps"
	"path"
	"slices"
	"strconv"

	"reconcile/internal/config/accounts"
)

// Lingering paths are a part of how a generation has run. So its Declaration has them too, and a
// rollback revives those that a later manifest has changed.

// Recall returns entries that would make some sorted paths as manifests have last left them. Content is
// looked for in the declarations. A path is left out if too little is known of it, or if it is absent.
func (l *Ledger) Recall(names []string, declarations []*Declaration) (entries []Entry) {
	for _, name := range names {
		record := l.paths[name]
		e, isKnown := record.recall(name, declarations)
		if !isKnown {
			continue
		}
		e.Path, e.Written, e.OwnerNames, e.Units, e.Claims = name, "", accounts.ParseOwner(record.Owner), record.Units, nil
		for _, resource := range record.By {
			e.Claims = append(e.Claims, Claim{Resource: resource})
		}
		entries = append(entries, e)
	}
	return entries
}

func (r Record) recall(name string, declarations []*Declaration) (e Entry, isKnown bool) {
	perm, isMade := r.madeWith()
	switch {
	case r.Gave != nil && r.SetMode:
		return Entry{Kind: Folder, Perm: r.Gave.Perm, Owner: r.Gave.owner()}, true
	case r.Gave != nil && isMade:
		return Entry{Kind: Folder, Perm: perm, KeepPerm: true, Owner: r.Gave.owner()}, true
	case r.Gave != nil:
		return Entry{Kind: Existing, Owner: r.Gave.owner()}, true
	case isMade:
		return Entry{Kind: Folder, Perm: perm, KeepPerm: true}, true
	case r.WroteAs == nil:
		return Entry{}, false
	}
	for _, d := range declarations {
		for _, entries := range [][]Entry{d.Entries, d.Former} {
			if e, found := entryAt(entries, name); found && e.Kind != Existing && markOf(e) == r.Wrote {
				e.Perm, e.Owner, e.Content.Secret = r.WroteAs.Perm, r.WroteAs.owner(), r.Secret
				return e, true
			}
		}
	}
	return Entry{}, false
}

func (a Access) owner() accounts.Owner {
	return accounts.Owner{User: strconv.FormatUint(uint64(a.UID), 10), Group: strconv.FormatUint(uint64(a.GID), 10)}
}

// Revive sorts the lingering paths of a declaration for a rollback to it. Those that no later manifest
// has changed are spared. The others are revived or, failing that, taken back.
func (s *Scope) Revive(d *Declaration) (revived []Entry, spared []string) {
	namesNow := s.Ledger.namesNow()
	for i, name := range d.Lingering {
		former, isKnown := entryAt(d.Former, name)
		if moved := namesNow[name]; moved != "" {
			name, isKnown = moved, false
		}
		record, isOnRecord := s.Ledger.paths[name]
		switch stamp := record.stamp(); {
		case i >= len(d.LingeringAs) || stamp == d.LingeringAs[i] || isOnRecord && stamp == "": // an earlier version keeps no stamps
			spared = append(spared, name)
		case isKnown && s.canRevive(former):
			e := s.withPresentOwner(former)
			e.isRevived = true
			revived = append(revived, e)
		case record.SetOwner:
			spared = append(spared, name) // to take it back could open it to more than either generation did
		}
	}
	slices.Sort(spared)
	return revived, spared
}

// canRevive keeps what is declared no more from displacing data that no later manifest has, and from
// failing the paths that are declared.
func (s *Scope) canRevive(e Entry) bool {
	for dir := path.Dir(e.Path); dir != s.Prefix; dir = path.Dir(dir) {
		if above, _ := s.Original(dir); above.Exists() && !above.Mode.IsDir() { // the plan reports what cannot be read
			return false
		}
	}
	record, isOnRecord := s.Ledger.paths[e.Path]
	current, _ := s.Current.Stat(e.Path)
	original, _ := s.Original(e.Path)
	switch {
	case !isOnRecord && current.Exists() && current.Mode&0o004 == 0 && s.isExposed(e.Path):
		return false // see checkSwap
	case e.Kind == Existing:
		return original.Exists() && !original.Mode.IsSymlink() || s.isInSavedFolder(e.Path)
	case e.Kind == Folder:
		return !original.Exists() || original.Mode.IsDir()
	}
	return record.Replaced || !current.Exists()
}

// withPresentOwner follows an account whose number has changed. One that is gone leaves its number.
func (s *Scope) withPresentOwner(e Entry) Entry {
	if _, _, err := s.Accounts.Resolve(e.OwnerNames, 0, 0); err == nil {
		e.Owner = overlaid(e.OwnerNames, e.Owner)
	}
	return e
}

// overlaid fills the empty parts of one owner from another.
func overlaid(top, below accounts.Owner) accounts.Owner {
	return accounts.Owner{User: cmp.Or(top.User, below.User), Group: cmp.Or(top.Group, below.Group)}
}

// isInSavedFolder reports whether a path is in a folder that has made way for a declared path.
func (s *Scope) isInSavedFolder(name string) bool {
	for dir := path.Dir(name); dir != s.Prefix; dir = path.Dir(dir) {
		if original, _ := s.Original(dir); s.Ledger.paths[dir].isSaved() { // what cannot be read does not come back
			saved, _ := savedView{dir, original}.Stat(name)
			return saved.Exists() && !saved.Mode.IsSymlink()
		}
	}
	return false
}

// With returns the declaration's entries, with revived ones added or put in their place.
func (d *Declaration) With(revived []Entry) []Entry {
	byPath := map[string]Entry{}
	for _, e := range slices.Concat(d.Entries, revived) {
		declared := byPath[e.Path].Owner
		e.Owner = overlaid(declared, e.Owner)
		byPath[e.Path] = e
	}
	return slices.SortedFunc(maps.Values(byPath), ByPath)
}

// Restamp notes that revived paths linger again.
func (d *Declaration) Restamp(revived []Entry, l *Ledger) (changed bool) {
	for _, e := range revived {
		if i, found := slices.BinarySearch(d.Lingering, e.Path); found && d.LingeringAs[i] != l.Stamp(e.Path) {
			d.LingeringAs[i], changed = l.Stamp(e.Path), true
		}
	}
	return changed
}
