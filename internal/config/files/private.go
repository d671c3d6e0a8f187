package files

import (
	"fmt"
	"maps"
	"slices"

	"reconcile/internal/sys/rootpath"
)

// A file with an open mode may count on a private folder above it. It is not written before that folder
// is closed, and the folder is not opened before the file has gone.

func (e Entry) isPrivateFolder() bool { return e.setsMode() && e.Perm&0o001 == 0 }

// isOpen reports whether a file's mode lets in more accounts than its owner.
func (e Entry) isOpen() bool {
	isRoots := e.Owner.Group == "" || e.Owner.Group == "0" || e.Owner.Group == "root"
	return e.Perm&0o006 != 0 || e.Perm&0o060 != 0 && !isRoots
}

// unclosedFolders lists the private folders that are left as they are, and are not yet as closed as declared.
func (s *Scope) unclosedFolders(entries []Entry, frozen map[string]bool) (folders []Entry) {
	for _, e := range entries {
		if frozen[e.Path] && e.isPrivateFolder() && s.isLeftAlone(e, entries) && !s.isClosed(e) {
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
	uid, gid, err := s.ownerFor(e, current)
	keepsUser := !current.IsAccounts() || err == nil && uid == current.UID
	keepsGroup := current.GID == 0 || current.Mode&0o010 == 0 || err == nil && gid == current.GID && e.Perm&0o010 != 0
	return keepsUser && keepsGroup
}

// hasClosed reports whether a manifest has given a folder just the owner and the mode of an entry.
func (s *Scope) hasClosed(e Entry) bool {
	record := s.Ledger.paths[e.Path]
	current, _ := s.Current.Stat(e.Path) // what cannot be read hides nothing
	uid, gid, err := s.ownerFor(e, current)
	return err == nil && !e.LacksOwner && record.SetMode && record.Gave.equal(&Access{UID: uid, GID: gid, Perm: e.Perm})
}

// ownerFor returns the owner that an entry would give to a folder.
func (s *Scope) ownerFor(e Entry, current State) (uid, gid uint32, err error) {
	switch record := s.Ledger.paths[e.Path]; {
	case record.Replaced:
	case record.Gave != nil:
		uid, gid = record.UID, record.GID
	default:
		uid, gid = current.UID, current.GID
	}
	return s.Accounts.Resolve(e.Owner, uid, gid)
}

func folderAbove(name string, folders []Entry) (Entry, bool) {
	if at := slices.IndexFunc(folders, func(folder Entry) bool { return rootpath.Under(name, folder.Path) }); at >= 0 {
		return folders[at], true
	}
	return Entry{}, false
}

// checkCovered keeps a file that counts on an unclosed folder from being written.
func checkCovered(st *step, unclosed []Entry) error {
	if st.entry == nil || st.entry.Kind != File || !st.differs || !st.entry.isOpen() {
		return nil
	}
	if folder, waits := folderAbove(st.path, unclosed); waits {
		return spoiled{fmt.Errorf("%s is not written until %s is private, as %s declares; that waits for a resource that has failed", st.path, folder.Path, folder.Claims[0].Resource)}
	}
	return nil
}

// opensFolder reports whether others will be able to enter a folder that they cannot now.
func (st *step) opensFolder() bool {
	return st.current.Mode.IsDir() && st.wanted.Mode.IsDir() && st.wanted.Mode&^st.current.Mode&0o001 != 0
}

// checkUncovered keeps a folder closed while a file that a manifest wrote in it has been left behind.
func (w *writer) checkUncovered(st *step) error {
	if !st.opensFolder() {
		return nil
	}
	paths := w.scope.Ledger.paths
	for _, name := range slices.Sorted(maps.Keys(paths)) {
		if !rootpath.Under(name, st.path) || !w.skips(name) && !w.frozen[name] && !w.lingering[name] {
			continue
		}
		file, _ := w.disk.Stat(name) // what cannot be read is not known to be ours
		isReadable := file.Mode&0o004 != 0 || file.IsAccounts() || file.GID != 0 && file.Mode&0o040 != 0
		switch {
		case !file.Mode.IsRegular() || !isReadable || !paths[name].isAsWritten(file):
		case w.lingering[name]:
			return spoiled{fmt.Errorf("it stays private while it holds %s, which is declared no more; --prune takes that back", name)}
		default:
			return spoiled{fmt.Errorf("it stays private until %s is as declared, or taken back", name)}
		}
	}
	return nil
}
