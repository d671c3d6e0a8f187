package files

import (
	"fmt"
	"path"

	"golang.org/x/sys/unix"
)

// An account can rename what it cannot read. In its folder, a path on record may thus come to hold
// something private of another owner, which must get neither a declared owner or mode nor an earlier one.

// opensUp reports whether a path gets another owner, or a mode that lets more in.
func (st *step) opensUp() bool {
	current, wanted := st.current, st.wanted
	return current.UID != wanted.UID || current.GID != wanted.GID || wanted.Mode&^current.Mode&0o077 != 0
}

// checkSwap refuses to open up what may have been renamed.
func (s *Scope) checkSwap(st *step) error {
	current, wanted := st.current, st.wanted
	if !st.opensUp() || current.Mode.Type() != wanted.Mode.Type() || !s.mayBeRenamed(st) {
		return nil
	}
	return spoiled{fmt.Errorf("%s is now a private %s of %d:%d, which an account could have renamed, so it is not opened up; move it away, or give it the declared owner and mode by hand",
		st.path, current.Mode.Noun(), current.UID, current.GID)}
}

// mayBeRenamed reports whether that can be true of what is at a path now.
func (s *Scope) mayBeRenamed(st *step) bool {
	current, old := st.current, st.old
	isOnRecord := st.known || old.AsFound || st.startsAfresh
	if !isOnRecord {
		return false
	}
	// It is as it was made, found or left, so it is the manifests that have changed.
	isAsMade := !old.SetOwner && !current.IsAccounts() && old.Wrote == markOf(Entry{Kind: Folder, Perm: current.Mode.Perm()})
	isAsFound := old.AsFound && !old.MayBeRenamed && current.UID == old.UID && current.GID == old.GID && current.Mode.Perm() == old.Perm
	isAsLeft := old.Gave != nil && current.UID == old.Gave.UID && current.GID == old.Gave.GID && (!old.SetMode || current.Mode.Perm() == old.Gave.Perm) && !s.isClosedSince(st)
	return !isAsMade && !isAsFound && !isAsLeft && s.couldBeRenamed(st.path, current) && !old.isAsWritten(current)
}

// isClosedSince reports whether a path that was given to root is more private than it was then. All that is
// root's has the same owner, so only the mode can tell of a rename.
func (s *Scope) isClosedSince(st *step) bool {
	perm := st.current.Mode.Perm()
	if st.old.Gave.UID != 0 || st.old.SetMode || st.old.Perm&^perm&0o077 == 0 {
		return false
	}
	return s.shipped(st.path).Mode != st.current.Mode // an upgrade may have closed it
}

// couldBeRenamed reports whether something is private, and lies where another than its owner can rename it.
func (s *Scope) couldBeRenamed(name string, current State) bool {
	if !current.Exists() || current.Mode&0o004 != 0 || name == s.Prefix {
		return false
	}
	parent, err := s.Current.Stat(path.Dir(name))
	if err != nil {
		return true
	}
	onlyOwnersRename := parent.Mode&unix.S_ISVTX != 0 && !parent.IsAccounts()
	if !parent.IsExposed() || onlyOwnersRename || current.IsAccounts() && current.UID == parent.UID {
		return false
	}
	// An upgrade brings the tree's own, with the tree's owner.
	return !current.SameAccess(s.shipped(name).Meta) || !s.isShipped(name, current)
}

// guardEarlierAccess keeps what may have been renamed from getting the owner and the mode that a path had
// before a manifest decided them. It is opened to nobody, and goes to an account only from the one that
// it was given to.
func (s *Scope) guardEarlierAccess(st *step) {
	e, current, gave, back := st.entry, st.current, st.old.Gave, &st.original
	isStillDecided := e != nil && (e.Kind == Existing || e.Kind == Folder && !e.isMereParent())
	if st.old.Replaced || gave == nil || isStillDecided || !s.mayBeRenamed(st) {
		return
	}
	if e == nil && !st.makesWay && s.waitsForPrune(st.path) {
		st.staysOnRecord = true // even if it has its earlier owner, so that the guard outlasts this pass
		return
	}
	back.Mode &^= 0o077 &^ current.Mode
	goesToAccount := back.UID != 0 && back.UID != current.UID || back.GID != 0 && back.GID != current.GID
	if goesToAccount && (gave.UID == 0 || current.UID != gave.UID) {
		st.note = fmt.Sprintf("%s does not go back to its earlier owner %d:%d, since it is now a private %s of %d:%d, which an account could have renamed",
			st.path, back.UID, back.GID, current.Mode.Noun(), current.UID, current.GID)
		back.UID, back.GID = current.UID, current.GID
	}
}

// originalMayBeRenamed is mayBeRenamed for what a path goes back to.
func (s *Scope) originalMayBeRenamed(st *step) bool {
	if st.wasReplaced() {
		return st.old.MayBeRenamed
	}
	return s.mayBeRenamed(st)
}
