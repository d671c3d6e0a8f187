package files

import (
	"fmt"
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

// checkCovered keeps a file that counts on an unclosed folder from being written.
func checkCovered(st *step, unclosed []Entry) error {
	if st.entry == nil || st.entry.Kind != File || !st.differs || !st.entry.isOpen() {
		return nil
	}
	for _, folder := range unclosed {
		if rootpath.Under(st.path, folder.Path) {
			return waiting{fmt.Errorf("%s is not written until %s is private, as %s declares; that waits for a resource that has failed", st.path, folder.Path, folder.Claims[0].Resource)}
		}
	}
	return nil
}

// opensFolder reports whether others will be able to enter a folder that they cannot now.
func (st *step) opensFolder() bool {
	return st.current.Mode.IsDir() && st.wanted.Mode.IsDir() && st.wanted.Mode&^st.current.Mode&0o001 != 0
}

// exposedBy returns a file that a manifest wrote, that is left behind, and that a step would let accounts read.
func (s *Scope) exposedBy(st *step, isLeft func(name string) bool) (exposed string) {
	if !st.opensFolder() {
		return ""
	}
	for name, record := range s.Ledger.paths {
		if !record.Replaced || record.IsAbsent() || !rootpath.Under(name, st.path) || !isLeft(name) {
			continue
		}
		file, _ := s.Current.Stat(name) // what cannot be read is not known to be ours
		if file.Mode.IsRegular() && (file.Mode&0o004 != 0 || file.IsAccounts() || file.GID != 0 && file.Mode&0o040 != 0) {
			exposed = max(exposed, name) // the same one on every pass
		}
	}
	return exposed
}

func staysPrivate(folder, file string) error {
	return waiting{fmt.Errorf("%s stays private until %s is as declared, or taken back", folder, file)}
}

// keepClosed takes the steps out of a plan that would expose a file.
func (p *Plan) keepClosed() {
	// What lingers in a rollback did so in that generation too.
	lingers := func(name string) bool {
		return !p.scope.Rewind && slices.ContainsFunc(p.Undeclared, func(c Change) bool { return c.Path == name })
	}
	p.steps = slices.DeleteFunc(p.steps, func(st *step) bool {
		if file := p.scope.exposedBy(st, func(name string) bool { return p.left[name] }); file != "" {
			p.fail(st.path, st.entry, staysPrivate(st.path, file))
		} else if file := p.scope.exposedBy(st, lingers); file != "" {
			p.fail(st.path, st.entry, waiting{fmt.Errorf("%s stays private while it holds %s, which is declared no more; --prune takes that back", st.path, file)})
		} else {
			return false
		}
		p.Changes = slices.DeleteFunc(p.Changes, func(c Change) bool { return c.Path == st.path })
		return true
	})
}

// eachOpeningLast is each, but opens a folder only after the files in it have changed, and not if one has failed.
func (w *writer) eachOpeningLast(steps []*step, do func(*step) error) {
	opening := slices.DeleteFunc(slices.Clone(steps), func(st *step) bool { return !st.opensFolder() })
	w.each(slices.All(slices.DeleteFunc(slices.Clone(steps), (*step).opensFolder)), do)
	for _, st := range opening {
		if w.leaves(st.path) {
			continue
		}
		var err error
		if file := w.scope.exposedBy(st, w.leaves); file != "" {
			err = staysPrivate(st.path, file)
		} else {
			err = do(st)
		}
		if err != nil {
			w.fail(errorAt(st.path, st.entry, st.old.By, waiting{err}))
		}
	}
}
