package files

import (
	"fmt"
	"path"

	"golang.org/x/sys/unix"
)

// An account can rename what it cannot read. In its folder, a path on record may thus come to hold
// something private of another owner, which must get neither a declared owner or mode nor an earlier one.

// checkSwap refuses to open up what may have been renamed.
func (s *Scope) checkSwap(st *step) error {
	current, wanted := st.current, st.wanted
	opens := current.UID != wanted.UID || current.GID != wanted.GID || wanted.Mode&^current.Mode&0o077 != 0
	if !opens || current.Mode.Type() != wanted.Mode.Type() || !s.mayBeRenamed(st) {
		return nil
	}
	return spoiled{fmt.Errorf("%s is now a private %s of %d:%d, which an account could have renamed, so it is not opened up; move it away, or give it the declared owner and mode by hand",
		st.path, current.Mode.Noun(), current.UID, current.GID)}
}

// mayBeRenamed reports whether that can be true of what is at a path now.
func (s *Scope) mayBeRenamed(st *step) bool {
	current, old := st.current, st.old
	isOnRecord := st.known || old.AsFound || st.startsAfresh
	if !isOnRecord || !current.Exists() || current.Mode&0o004 != 0 || st.path == s.Prefix {
		return false
	}
	// It is as it was made, found or left, so it is the manifests that have changed.
	isAsMade := !old.SetOwner && !current.IsAccounts() && old.Wrote == markOf(Entry{Kind: Folder, Perm: current.Mode.Perm()})
	isAsFound := old.AsFound && !old.MayBeRenamed && current.UID == old.UID && current.GID == old.GID && current.Mode.Perm() == old.Perm
	isAsLeft := old.Gave != nil && current.UID == old.Gave.UID && current.GID == old.Gave.GID && (!old.SetMode || current.Mode.Perm() == old.Gave.Perm)
	if isAsMade || isAsFound || isAsLeft {
		return false
	}
	parent, err := s.Current.Stat(path.Dir(st.path))
	if err != nil {
		return true
	}
	onlyOwnersRename := parent.Mode&unix.S_ISVTX != 0 && !parent.IsAccounts()
	if !parent.IsExposed() || onlyOwnersRename || current.IsAccounts() && current.UID == parent.UID {
		return false
	}
	// An upgrade brings the tree's own, with the tree's owner.
	isShipped := current.SameAccess(s.shipped(st.path).Meta) && s.isShipped(st.path, current)
	return !isShipped && !old.isAsWritten(current)
}

// earlierAccess returns the owner and the mode that a path goes back to once no manifest decides them. What
// may have been renamed is opened to nobody, and goes to an account only from the one that it was given to.
func (s *Scope) earlierAccess(st *step) State {
	back, current, gave := st.original, st.current, st.old.Gave
	isStillDecided := st.entry != nil && (st.entry.Kind == Existing || st.entry.Kind == Folder && !st.entry.isMereParent())
	if st.old.Replaced || gave == nil || isStillDecided || !s.mayBeRenamed(st) {
		return back
	}
	if back.UID != 0 && current.UID != gave.UID {
		back.UID = current.UID
	}
	if back.GID != 0 && (current.UID != gave.UID || current.GID != gave.GID) {
		back.GID = current.GID
	}
	back.Mode &^= 0o077 &^ current.Mode
	return back
}

// originalMayBeRenamed is mayBeRenamed for what a path goes back to.
func (s *Scope) originalMayBeRenamed(st *step) bool {
	if st.wasReplaced() {
		return st.old.MayBeRenamed
	}
	return s.mayBeRenamed(st)
}
