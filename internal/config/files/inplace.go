package files

import "reconcile/internal/sys/inode"

// A service may have a file of /var open, and what it writes to one that has been replaced is lost.

// keepIfOnlyMode lets a file that has the wanted content stay the same file. It cannot if others than its
// owner could go on writing to it, if that would lend privileges to what its owner writes, or if it would
// open up something that an account has renamed.
func (s *Scope) keepIfOnlyMode(st *step) {
	current, wanted := st.current, st.wanted
	isOwnersAlone := current.Mode.IsRegular() && !current.IsLinked() && current.Mode&0o022 == 0 && current.UID == wanted.UID
	isPlain := wanted.Mode&0o6000 == 0 && wanted.Xattrs.Get(inode.Capability) == nil
	if !s.HoldsData || !isOwnersAlone || !isPlain || !current.Xattrs.Own().Equal(wanted.Xattrs.Own()) {
		return
	}
	isAsLeft := current.IsAccounts() && st.old.WroteAs.equal(&Access{UID: current.UID, GID: current.GID, Perm: current.Mode.Perm()})
	if st.opensUp() && !isAsLeft && s.couldBeRenamed(st.path, current) {
		return
	}
	if equal, _ := sameContent(current, wanted); equal { // what cannot be read is replaced
		st.wanted.open, st.wanted.source = current.open, current.source
	}
}

// keepsOwn reports whether a file of /var is its own source. What it holds now is then newer than what
// was read, and only its owner and its mode change. But what a later manifest wrote or restored goes in a rollback.
func (s *Scope) keepsOwn(st *step) bool {
	return s.HoldsData && st.isOwnSource() && (!s.Rewind || st.known && st.old.Wrote == markOwn)
}

func (st *step) isOwnSource() bool {
	return st.entry != nil && st.entry.Content.IsOwn && st.current.Mode.IsRegular()
}

// staysOwn reports whether no manifest has written what a file holds, though one may now declare the same.
func (s *Scope) staysOwn(st *step) bool {
	if st.entry.Content.IsOwn || !s.HoldsData || st.old.Wrote != markOwn || st.entry.Kind != File {
		return st.entry.Content.IsOwn
	}
	equal, _ := sameContent(st.current, st.wanted) // what cannot be read is replaced
	return equal
}
