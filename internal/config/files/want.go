package files

import (
	"fmt"

	"reconcile/internal/config/accounts"
	"reconcile/internal/sys/inode"
)

// planPath completes a step that has its path, its entry and its record.
func (s *Scope) planPath(st *step) (*step, error) {
	name, e := st.path, st.entry
	if err := s.observe(st); err != nil {
		return nil, err
	}
	// A folder that was made in /var is needed for as long as an Ownership names it.
	if s.HoldsData && e != nil && e.Kind == Existing && st.wasReplaced() && st.current.Mode.IsDir() && !st.original.Exists() {
		st.entry = &Entry{Path: name, Kind: Folder, Perm: 0o755, KeepPerm: true, Owner: e.Owner, Claims: e.Claims, Units: e.Units}
	}
	if s.UnknownOwner == RootStandsIn && st.entry != nil {
		s.standInForDeletedOwner(st)
	}
	if s.lingersInPart(st) {
		return s.planLingering(st)
	}
	return st, s.decide(st)
}

// standInForDeletedOwner gives root the place of an account that is gone, so that all else still goes back.
func (s *Scope) standInForDeletedOwner(st *step) {
	e := *st.entry
	if _, _, err := s.Accounts.Resolve(accounts.Owner{User: e.Owner.User}, 0, 0); err != nil {
		e.Owner.User = "0"
	}
	if _, _, err := s.Accounts.Resolve(accounts.Owner{Group: e.Owner.Group}, 0, 0); err != nil {
		e.Owner.Group = "0"
	}
	if e.Owner == st.entry.Owner {
		return
	}
	if e.Kind == File {
		e.Perm &^= 0o6000
	}
	st.note = fmt.Sprintf("%s was declared with the owner %s, which this generation has no more, so root takes that part", st.path, st.entry.Owner)
	st.entry, st.rootStandsIn = &e, true
}

// decide works out what an observed path is to be, and what the ledger is to say of it.
func (s *Scope) decide(st *step) (err error) {
	e, replaces := st.entry, false
	if st.wanted = st.original; e != nil {
		if replaces, err = s.want(st, *e); err != nil {
			return err
		}
	}
	if st.rootStandsIn && st.wanted.Mode.IsRegular() {
		st.wanted.Mode &^= 0o6000
	}
	isTakenOver := false
	if replaces && st.known && e.isMereParent() && !st.old.isSaved() {
		asMade := st.wanted
		if st.wanted, err = s.demoted(st); err != nil {
			return err
		}
		isTakenOver = !st.wanted.SameAccess(asMade.Meta)
	}
	keepsFile := !replaces && !st.wasReplaced() || st.isOwnSource()
	if keepsFile {
		if err := s.checkChown(st); err != nil {
			return err
		}
	}
	// A file that was written is replaced, and never opened up.
	if e != nil && (keepsFile || st.wanted.Mode.IsDir()) {
		if err := s.checkSwap(st); err != nil {
			return err
		}
	}
	if replaces && !st.current.SameAccess(st.wanted.Meta) {
		s.keepIfOnlyMode(st)
	}
	st.restores = st.abandons || st.wasReplaced() && !replaces
	st.staysSuspect = st.restores && s.originalMayBeRenamed(st)
	equal, err := same(st.current, st.wanted)
	if st.differs = !equal || st.swapsFolder(); err != nil || e == nil || isTakenOver {
		return err
	}
	st.record, err = s.recordFor(st, replaces)
	return err
}

// demoted returns what a folder that a manifest has made is to be, now that it is a mere parent. One in
// which a service keeps data stays as it is, except in a rollback.
func (s *Scope) demoted(st *step) (State, error) {
	if s.HoldsData && !s.Rewind && !st.entry.Inline && st.old.SetOwner && st.current.Mode.IsDir() {
		if isFilled, err := s.isForeign(st); isFilled || err != nil {
			return st.current, err
		}
	}
	return st.old.sparingOthers(st.wanted, st.current), nil
}

// observe finds what is at a path, and what would be there had it never been declared.
func (s *Scope) observe(st *step) (err error) {
	if st.current, err = s.Current.Stat(st.path); err != nil {
		return err
	}
	_, st.known = s.Ledger.paths[st.path]
	if !st.known || st.old.AsFound || s.isTakenOver(st.path, st.old, st.current) {
		st.known, st.original = false, st.current
		return nil
	}
	// An earlier version did not note what it had decided about a folder.
	if e := st.entry; e != nil && !st.old.Replaced && !st.old.SetOwner && st.current.Mode.IsDir() {
		st.old.SetMode, st.old.SetOwner = e.setsMode(), e.setsOwner()
	}
	if st.original, err = s.original(st.path, st.old, st.current); err != nil {
		return err
	}
	s.followUndeclaredOwner(st)
	if (st.entry == nil || st.entry.isMereParent()) && !st.old.Replaced {
		st.original = st.old.sparingOthers(st.original, st.current)
	}
	s.guardEarlierAccess(st)
	if st.entry == nil && s.wouldDisclose(st) || s.isOutgrown(st) {
		st.abandons, st.original = true, State{}
		return nil
	}
	if st.isTheirs, err = s.isTheirsNow(st); err != nil {
		return err
	}
	yields, err := s.yields(st)
	st.startsAfresh = yields || st.isTheirs
	if st.startsAfresh {
		st.abandons = st.old.isSaved() && st.original.Exists()
		st.known, st.original = false, st.current
	}
	return err
}

// isOutgrown reports whether a local file that a declared one has replaced is in the way of a folder.
// One that the tree has too stays in the way.
func (s *Scope) isOutgrown(st *step) bool {
	needsFolder := st.entry != nil && st.entry.Kind == Folder && !st.current.Mode.IsDir()
	if !needsFolder || !st.old.isSaved() || !st.original.Mode.IsRegular() {
		return false
	}
	shipped := s.shipped(st.path)
	return !shipped.Exists() || shipped.Mode.IsDir()
}

// want works out the state that an entry asks for, and whether that replaces what was there.
func (s *Scope) want(st *step, e Entry) (replaces bool, err error) {
	was, wanted := st.original.Mode, State{}
	if !st.current.Exists() && (e.Kind == Absent || e.Kind == Existing) {
		if err := s.checkWayTo(st.path); err != nil {
			return false, err
		}
	}
	switch {
	case e.Kind == Absent:
		st.wanted = wanted
		if was.IsSpecial() {
			return false, s.obstacle(st, "%s is a %s, which could not be put back; remove it by hand", e.Path, was.Noun())
		}
		return true, nil
	case (e.Kind == Existing || e.Kind == Folder) && was.IsSymlink() && !s.trusts(st.path, st.original):
		return false, untrusted(st.path)
	case e.Kind == Existing && was == 0 && st.current.Exists():
		return false, s.obstacle(st, "%s is to go, since no Overlay declares it any more, so it can have no owner; declare it again, or remove this entry", e.Path)
	case e.Kind == Existing && was == 0:
		return false, s.obstacle(st, "%s does not exist in the target, so it can have no owner; declare it in an Overlay, or remove this entry", e.Path)
	case e.Kind == Existing, e.Kind == Folder && was.IsDir():
		if wanted = st.original; e.setsMode() {
			wanted.Mode = inode.Directory | inode.Mode(e.Perm)
		}
	case e.Kind == Folder && was != 0:
		return false, s.obstacle(st, "%s must be a folder, but is a %s in the target; choose another path, or move that %[2]s away", e.Path, was.Noun())
	case was.IsDir() && !s.replacesOwnFolder(st) || was.IsSpecial():
		return false, s.obstacle(st, "%s is a %s in the target, which is not replaced; choose another path, or move that %[2]s away", e.Path, was.Noun())
	case s.HoldsData && e.Content.IsOwn && st.old.Wrote == markOwn && !st.current.Exists():
		return false, spoiled{fmt.Errorf("%s is its own source, and has been deleted", e.Path)}
	default:
		replaces, wanted = true, stateOf(e)
		if s.keepsOwn(st) {
			wanted.Size, wanted.open, wanted.source = st.current.Size, st.current.open, st.current.source
		}
		if e.Kind == Folder && st.current.Mode.IsDir() {
			wanted.Xattrs = st.current.Xattrs
			if !e.setsMode() && !st.old.SetMode {
				wanted.Mode = st.current.Mode
			} else if !e.setsMode() && st.old.Perm != 0 && !st.old.isSaved() {
				wanted.Mode = inode.Directory | inode.Mode(st.old.Perm)
			}
		}
	}
	if err := s.giveOwner(&wanted, e); err != nil {
		return false, err
	}
	st.wanted = wanted
	return replaces, nil
}

func (s *Scope) giveOwner(wanted *State, e Entry) (err error) {
	if wanted.UID, wanted.GID, err = s.Accounts.Resolve(e.Owner, wanted.UID, wanted.GID); err != nil {
		if s.UnknownOwner == FailsPath {
			err = spoiled{err}
		}
		return &Error{Claim: e.ownerClaim(), Err: fmt.Errorf("%s: %w", e.Path, err)}
	}
	if s.Unprivileged {
		kept := wanted.Xattrs.Without(inode.Capability)
		wanted.Meta = wanted.Unprivileged()
		wanted.Xattrs = kept
	}
	return nil
}

func stateOf(e Entry) (s State) {
	switch e.Kind {
	case Folder:
		s.Mode = inode.Directory | inode.Mode(e.Perm)
	case Symlink:
		s.Mode, s.Target = inode.Symlink|0o777, e.Target
	default:
		s.Mode, s.Size, s.open = inode.Regular|inode.Mode(e.Perm), e.Content.size, e.Content.open
		if e.Capability != nil {
			s.Xattrs = s.Xattrs.With(inode.Capability, e.Capability)
		}
	}
	return s
}
