package files

import (
	"errors"
	"fmt"
	"path"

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
// it was taken from: one that an account may have put in its place, or one that was made after it went.
func (s *Scope) wouldDisclose(st *step) bool {
	comesBack := st.entry == nil || st.entry.Kind == Existing || st.entry.Kind == Folder
	if !comesBack || !st.old.WasHidden || !st.original.Exists() || s.hiddenBy(st.path) != "" {
		return false
	}
	// A manifest that opens the very same folder opens it with all that it holds.
	folder := s.Ledger.paths[st.old.HiddenBy]
	wasPrivate := folder.UID == 0 && folder.Perm&0o001 == 0
	isOpenedByManifest := (folder.SetMode || folder.SetOwner && wasPrivate) && !s.isExposed(st.old.HiddenBy)
	return st.old.FolderWent || s.isExposed(st.path) && !isOpenedByManifest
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
