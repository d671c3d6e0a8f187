package files

import (
	"fmt"
	"slices"

	"reconcile/internal/sys/rootpath"
)

// A file with an open mode may count on a private folder above it. It is not written before that folder
// is closed, and the folder is not opened before the file has gone.

func (e Entry) isPrivateFolder() bool { return e.setsMode() && e.Perm&0o001 == 0 }

// unclosedFolders lists the private folders that are left as they are, and are not yet as closed as declared.
func (s *Scope) unclosedFolders(entries []Entry, frozen map[string]bool) (folders []Entry) {
	for _, e := range entries {
		if frozen[e.Path] && e.isPrivateFolder() && s.isLeftAlone(e) && !s.isClosed(e) {
			folders = append(folders, e)
		}
	}
	return folders
}

// isClosed reports whether a folder lets no account in that its entry would keep out.
func (s *Scope) isClosed(e Entry) bool {
	current, _ := s.Current.Stat(e.Path) // what cannot be read hides nothing
	if !current.Mode.IsDir() || current.Mode&0o001 != 0 {
		return false
	}
	uid, gid, err := s.Accounts.Resolve(e.Owner, current.UID, current.GID)
	keepsUser := !current.IsAccounts() || err == nil && uid == current.UID
	keepsGroup := current.GID == 0 || current.Mode&0o010 == 0 || err == nil && gid == current.GID && e.Perm&0o010 != 0
	return keepsUser && keepsGroup
}

// checkCovered keeps a file that counts on an unclosed folder from being written.
func checkCovered(st *step, unclosed []Entry) error {
	isOpen := st.wanted.Mode&0o006 != 0 || st.wanted.Mode&0o060 != 0 && st.wanted.GID != 0
	if st.entry == nil || !st.differs || !st.wanted.Mode.IsRegular() || !isOpen {
		return nil
	}
	for _, folder := range unclosed {
		if rootpath.Under(st.path, folder.Path) {
			return spoiled{fmt.Errorf("%s is not written until %s is private, as %s declares; that waits for a resource that has failed", st.path, folder.Path, folder.Claims[0].Resource)}
		}
	}
	return nil
}

// coversAny reports whether a folder is a private one that a file among some entries may count on.
func (e Entry) coversAny(entries []Entry) bool {
	return e.isPrivateFolder() && slices.ContainsFunc(entries, func(file Entry) bool {
		return file.Kind == File && file.Perm&0o066 != 0 && rootpath.Under(file.Path, e.Path)
	})
}

// checkUncovered keeps a folder closed while a file in it could not be taken back.
func (w *writer) checkUncovered(st *step) error {
	if !st.current.Mode.IsDir() || !st.wanted.Mode.IsDir() || st.wanted.Mode&^st.current.Mode&0o001 == 0 {
		return nil
	}
	for _, name := range w.stuck {
		if rootpath.Under(name, st.path) {
			return fmt.Errorf("it stays private until %s can be taken back", name)
		}
	}
	return nil
}
