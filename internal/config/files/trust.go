package files

import (
	"errors"
	"fmt"
	"path"

	"golang.org/x/sys/unix"

	"reconcile/internal/node/aside"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
)

// spoiled marks an error that an account or a service has brought about, and not the manifests.
type spoiled struct{ error }

func (s spoiled) Unwrap() error { return s.error }

// IsSpoiled reports whether an error concerns one path alone, so that all else should go on.
func IsSpoiled(err error) bool {
	return errors.As(err, new(spoiled)) || errors.Is(err, inode.ErrChanged) || errors.Is(err, filetree.ErrTooDeep) || errors.Is(err, aside.ErrFull)
}

// isExposed reports whether an account other than root can put something at a path, or could before
// a manifest closed one of the folders above it.
func (s *Scope) isExposed(name string) bool {
	for name != s.Prefix && !s.Fixed {
		name = path.Dir(name)
		current, err := s.Current.Stat(name)
		if err != nil {
			continue // a folder further up tells whose doing that can be
		}
		if original, _ := s.Original(name); current.IsExposed() || original.IsExposed() || s.Ledger.paths[name].WasExposed {
			return true
		}
	}
	return false
}

// hiddenBy returns the nearest folder above a path that is root's, and closed to others, or "".
func (s *Scope) hiddenBy(name string) string {
	for name != s.Prefix {
		name = path.Dir(name)
		if above, err := s.Current.Stat(name); err == nil && above.Mode.IsDir() && !above.IsAccounts() && above.Mode&0o001 == 0 {
			return name
		}
	}
	return ""
}

// wouldDisclose reports whether an original would come back into another folder than the private one that
// it was taken from: one that an account may have put in its place, or one that a pass makes anew.
func (s *Scope) wouldDisclose(st *step) bool {
	comesBack := st.entry == nil || st.entry.Kind == Existing || st.entry.Kind == Folder
	if !comesBack || !st.old.WasHidden || !st.original.Exists() || s.hiddenBy(st.path) != "" {
		return false
	}
	if !s.isExposed(st.path) {
		return s.isRemade(st.old.HiddenBy)
	}
	// A manifest that opens the very same folder opens it with all that it holds.
	isOpenedByManifest := s.Ledger.paths[st.old.HiddenBy].SetOwner && !s.isExposed(st.old.HiddenBy)
	return !isOpenedByManifest
}

// isRemade reports whether a folder that was private has gone, and is at most there again with no declared mode.
func (s *Scope) isRemade(dir string) bool {
	if dir == "" {
		return false
	}
	record := s.Ledger.paths[dir]
	_, isMade := record.madeWith()
	current, _ := s.Current.Stat(dir) // what cannot be read hides nothing for certain
	return !current.Exists() && !record.isSaved() || isMade && !record.SetMode
}

// shipped returns what the tree itself has at a path.
func (s *Scope) shipped(name string) State {
	if s.Shipped == nil {
		return State{}
	}
	state, _ := s.Shipped.Stat(name) // what cannot be read vouches for nothing
	return state
}

func (s *Scope) isShipped(name string, state State) bool {
	equal, _ := sameContent(state, s.shipped(name))
	return equal && state.Exists()
}

// trusts reports whether a symlink is the tree's own, or one that only root can have made.
func (s *Scope) trusts(name string, link State) bool {
	return s.Fixed || s.isShipped(name, link) || !link.IsAccounts() && !s.isExposed(name)
}

// Readlink is the rootpath.Readlink of the scope as it would be had nothing been declared. It takes
// a symlink that it does not trust for none, so that the plan finds it in the way.
func (s *Scope) Readlink(name string) (string, error) {
	state, err := s.Original(name)
	if err != nil && s.isExposed(name) || state.Target != "" && !s.trusts(name, state) {
		return "", nil
	}
	return state.Target, err
}

func untrusted(name string) error {
	return spoiled{fmt.Errorf("%s is a symlink that an account other than root could have made, so it is not followed; remove it, or declare the path that it leads to", name)}
}

// checkWayTo fails if a path seems missing only because it lies behind a symlink that is not followed.
func (s *Scope) checkWayTo(name string) error {
	for name != s.Prefix {
		name = path.Dir(name)
		state, err := s.Original(name)
		if state.Mode.IsSymlink() && !s.trusts(name, state) {
			return untrusted(name)
		}
		if err != nil || state.Exists() {
			return err
		}
	}
	return nil
}

// obstacle returns the error for a path that is not as its entry needs it. It is a fault of the
// manifests, unless somebody on the machine may have caused it.
func (s *Scope) obstacle(st *step, format string, args ...any) error {
	err := fmt.Errorf(format, args...)
	_, wasDeclared := s.Ledger.paths[st.path]
	switch {
	case s.Fixed || st.original.Exists() && s.shipped(st.path).Mode.Type() == st.original.Mode.Type():
		return err
	case st.original.IsAccounts() || s.isExposed(st.path) || s.HoldsData && wasDeclared:
		return spoiled{err}
	}
	return err
}

// checkChown keeps a change of owner from handing over what is not that path's to give. st.wanted
// has the content that is there now.
func (s *Scope) checkChown(st *step) error {
	current := st.current
	if s.Fixed || current.Mode.IsDir() || current.SameAccess(st.wanted.Meta) {
		return nil
	}
	if err := s.checkLink(st.path, current); err != nil {
		return err
	}
	s.disarm(st.path, current, &st.wanted)
	return nil
}

// checkSwap keeps the repair of an owner or a mode from opening up something private that an account
// has renamed to a declared path in its folder.
func (s *Scope) checkSwap(st *step) error {
	current, wanted := st.current, st.wanted
	opens := current.UID != wanted.UID || current.GID != wanted.GID || wanted.Mode&^current.Mode&0o077 != 0
	if !st.known && !st.old.AsFound && !st.startsAfresh || !opens || current.Mode.Type() != wanted.Mode.Type() || current.Mode&0o004 != 0 || st.path == s.Prefix {
		return nil
	}
	parent, err := s.Current.Stat(path.Dir(st.path))
	onlyOwnersRename := parent.Mode&unix.S_ISVTX != 0 && !parent.IsAccounts()
	if err != nil || !parent.IsExposed() || onlyOwnersRename || current.IsAccounts() && current.UID == parent.UID {
		return err
	}
	// An upgrade brings the tree's own, with the tree's owner.
	if current.SameAccess(s.shipped(st.path).Meta) && s.isShipped(st.path, current) {
		return nil
	}
	// It is as it was made, found or left, so it is the manifests that have changed.
	isAsMade := !st.old.SetOwner && !current.IsAccounts() && st.old.Wrote == markOf(Entry{Kind: Folder, Perm: current.Mode.Perm()})
	isAsFound := st.old.AsFound && current.UID == st.old.UID && current.GID == st.old.GID && current.Mode.Perm() == st.old.Perm
	gave := st.old.Gave
	isAsLeft := gave != nil && current.UID == gave.UID && current.GID == gave.GID && (!st.old.SetMode || current.Mode.Perm() == gave.Perm)
	if isAsMade || isAsFound || isAsLeft {
		return nil
	}
	return spoiled{fmt.Errorf("%s is now a private %s of %d:%d, which an account could have renamed, so it is not opened up; move it away, or give it the declared owner and mode by hand",
		st.path, current.Mode.Noun(), current.UID, current.GID)}
}

// disarm keeps an account's program from running as another owner. Of the setuid and setgid bits,
// only the tree's stay, and only with the tree's content.
func (s *Scope) disarm(name string, from State, to *State) {
	if !from.IsAccounts() || !to.Mode.IsRegular() || to.Mode&0o6000 == 0 || from.UID == to.UID && from.GID == to.GID {
		return
	}
	var allowed inode.Mode
	if shipped := s.shipped(name); s.isShipped(name, from) {
		allowed, to.open = shipped.Mode, shipped.open
	}
	to.Mode &^= 0o6000 &^ allowed
}
