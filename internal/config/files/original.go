package files

import (
	"cmp"
	"path"

	"reconcile/internal/config/accounts"
	"reconcile/internal/node/aside"
	"reconcile/internal/sys/inode"
)

// Original returns what would be at a path had it never been declared.
func (s *Scope) Original(name string) (State, error) {
	current, err := s.Current.Stat(name)
	record, known := s.Ledger.paths[name]
	if err != nil || !known || record.AsFound || s.isTakenOver(name, record, current) {
		return current, err
	}
	return s.original(name, record, current)
}

// slotOf returns the item that holds a path's original, and whether there still is one.
func (s *Scope) slotOf(name string) (aside.Slot, bool) {
	if s.Aside == nil || s.Ledger.paths[name].Aside == "" {
		return aside.Slot{}, false
	}
	slot := s.Aside.Slot(s.Ledger.paths[name].Aside)
	return slot, path.Base(slot.Item().Path) == path.Base(name) && slot.IsFilled()
}

// isDiscarded reports whether a person has deleted the item that held a path's original, or moved it
// away, while the ledger still has its own names for those files.
func (s *Scope) isDiscarded(name string) bool {
	if s.Aside == nil || s.Ledger.paths[name].Aside == "" {
		return false
	}
	return s.Aside.Slot(s.Ledger.paths[name].Aside).Lacks(name) && s.Ledger.Saved(name) != ""
}

// updated returns a path's record with what has become of its original meanwhile, and whether that is news.
func (s *Scope) updated(name string) (r Record, isNews bool) {
	if r = s.Ledger.paths[name]; r.Aside != "" && s.isDiscarded(name) {
		r.Was, r.Aside, r.UID, r.GID, r.Perm = WasRemoved, "", 0, 0, 0
		r.WasHidden, r.HiddenBy, r.FolderWent, r.MayBeRenamed = false, "", false, false
		return r, true
	}
	if r.HiddenBy == "" || r.FolderWent || s.Ledger.paths[r.HiddenBy].isSaved() {
		return r, false
	}
	folder, err := s.Current.Stat(r.HiddenBy)
	r.FolderWent = err == nil && !folder.Exists()
	return r, r.FolderWent
}

func (s *Scope) original(name string, record Record, current State) (original State, err error) {
	switch {
	case record.Replaced && record.Was == WasDefault:
		return s.Defaults.Stat(name)
	case record.Replaced && record.Was == WasRemoved:
		return State{}, nil
	case record.Replaced:
		source := s.Ledger.savedPath(name)
		if slot, filled := s.slotOf(name); filled {
			source = slot.Item().Copy
		} else if s.isDiscarded(name) {
			return State{}, nil
		}
		original, err = statFile(source)
	case current.Mode.IsSymlink() || current.IsLinked():
		return current, nil // it need not be the file whose owner was changed
	default:
		original = current
		fresh, err := s.Defaults.Stat(name)
		if err != nil {
			return State{}, err
		}
		// A folder that is closed to others may have been kept so for what it holds.
		othersChoseMode := record.SetOwner && !record.SetMode && (current.Mode.Perm() != record.Perm || current.Mode&0o001 == 0 && fresh.Mode&0o001 != 0)
		if record.Was == WasDefault && fresh.Mode.Type() == current.Mode.Type() {
			record.UID, record.GID, record.Perm = fresh.UID, fresh.GID, fresh.Mode.Perm()
		}
		if othersChoseMode {
			record.Perm = current.Mode.Perm()
		}
	}
	if !original.Exists() {
		return State{}, err
	}
	found := original
	original.UID, original.GID = record.UID, record.GID
	if original.Mode.IsDir() {
		original.Mode = inode.Directory | inode.Mode(record.Perm)
	} else if record.Replaced {
		s.disarm(name, found, &original)
	}
	return original, err
}

// followUndeclaredOwner leaves a path of /var the user or the group that someone has given it, where
// manifests decide only the other one, or only the mode. In /etc, a carry may have brought it from a
// generation with other manifests.
func (s *Scope) followUndeclaredOwner(st *step) {
	gave, back := st.old.Gave, st.original
	isSameFile := st.current.Exists() && !st.current.IsLinked() && !st.current.Mode.IsSymlink()
	if !s.HoldsData || st.old.Replaced || gave == nil || st.old.Unfinished || !isSameFile || s.mayBeRenamed(st) {
		return
	}
	var declared accounts.Owner
	if e := st.entry; e != nil && (e.Kind == Existing || e.Kind == Folder) {
		declared = e.Owner
	}
	if declared.User == "" && back.UID == gave.UID {
		back.UID = st.current.UID
	}
	if declared.Group == "" && back.GID == gave.GID {
		back.GID = st.current.GID
	}
	st.ownerFollows = !back.SameAccess(st.original.Meta)
	st.original = back
}

// followOwner goes with each new Gave, since the two together tell which parts manifests have decided.
func (r *Record) followOwner(st *step) {
	if st.ownerFollows {
		r.UID, r.GID = st.original.UID, st.original.GID
	}
}

// recordFor returns what the ledger should say of a declared path, or nil for nothing.
func (s *Scope) recordFor(st *step, replaces bool) (*Record, error) {
	e, record := *st.entry, st.old
	isFirst := !st.known || record.Replaced != replaces
	isDataFolder := s.HoldsData && e.Kind == Folder && (!e.isMereParent() || st.old.MadeWay) // see replacesOwnFolder
	mayBeSwapped := func() bool { return e.setsOwner() && s.isExposed(st.path) }             // see checkSwap
	asFound := !replaces && st.wanted.SameAccess(st.original.Meta) && (isFirst || !st.current.IsLinked())
	switch {
	case asFound && !isDataFolder && !mayBeSwapped():
		return nil, nil
	case isFirst:
		var err error
		if record, err = s.remember(st.path, st.original, replaces); err != nil {
			return nil, err
		}
		record.MayBeRenamed = replaces && s.originalMayBeRenamed(st)
	case s.HoldsData && replaces && st.current.Mode.IsDir() && e.setsMode() && !record.SetMode && !record.isSaved():
		record.Perm = st.current.Mode.Perm() // its service may have closed it since it was made
	case !replaces && st.current.Mode.IsDir() && !record.SetMode:
		// The mode to go back to is the one from just before a manifest decides it.
		if untouched := st.current.Mode.Perm() == record.Perm; untouched || e.setsMode() {
			record.Perm = st.original.Mode.Perm()
			if !untouched {
				record.Was = WasLocal
			}
		}
	}
	record.By, record.Units, record.AsFound, record.Lingers = resourcesOf(e), e.Units, asFound, e.isRevived
	record.Aliases = withName(record.Aliases, cmp.Or(e.Written, e.alias))
	record.MadeWay = st.old.MadeWay && !replaces
	record.SetMode, record.SetOwner = e.setsMode(), st.wanted.Mode.IsDir() && e.setsOwner()
	record.WasExposed = record.WasExposed || st.old.AsFound && st.old.WasExposed || st.current.IsExposed() || st.wanted.IsExposed()
	if replaces {
		record.Wrote, record.Secret = markOf(e), e.Content.Secret
	}
	if replaces && s.staysOwn(st) {
		record.Wrote = markOwn
	}
	record.Gave, record.WroteAs, record.Unfinished = nil, nil, false
	record.followOwner(st)
	if s.HoldsData {
		record.Owner = e.Owner.String()
	}
	if s.HoldsData && (e.Kind == File || e.Kind == Symlink) {
		record.WroteAs = &Access{UID: st.wanted.UID, GID: st.wanted.GID, Perm: e.Perm}
	}
	if !asFound && !replaces || replaces && record.SetOwner {
		record.Gave = &Access{UID: st.wanted.UID, GID: st.wanted.GID}
		if record.SetMode {
			record.Gave.Perm = st.wanted.Mode.Perm()
		}
	}
	return &record, nil
}

// remember makes the record for a path that is about to be changed for the first time.
func (s *Scope) remember(name string, original State, replaced bool) (Record, error) {
	fresh, err := s.Defaults.Stat(name)
	if err != nil {
		return Record{}, err
	}
	isDefault := original.SameAccess(fresh.Meta)
	if isDefault && replaced {
		if isDefault, err = same(original, fresh); isDefault && original.Mode.IsDir() {
			isDefault, err = sameBelow(name, s.Current, s.Defaults)
		}
	}
	switch {
	case replaced && (isDefault || s.isTooLargeToSave(name, original)):
		return Record{Replaced: true, Was: WasDefault}, err
	case !original.Exists():
		return Record{Replaced: true, Was: WasRemoved}, err
	}
	record := Record{Replaced: replaced, Was: WasLocal, UID: original.UID, GID: original.GID, Perm: original.Mode.Perm()}
	if isDefault {
		record.Was = WasDefault
	}
	if replaced {
		record.HiddenBy = s.hiddenBy(name)
		record.WasHidden = record.HiddenBy != ""
	}
	return record, err
}
