package etcmerge

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// OpenFiles lists the changed files that their own modes do not keep private.
func OpenFiles(changes []Change) (paths []string) {
	for _, c := range changes {
		if c.Local.Mode.IsRegular() && c.Local.Mode&0o077 != 0 {
			paths = append(paths, c.Path)
		}
	}
	return paths
}

func isClosed(info inode.Info) bool { return info.Mode.IsDir() && info.Mode&0o001 == 0 }

// checkSwap fails where an account may have exchanged a folder in its own for another, to get at
// private files. above is the folder that holds local.
func (m merger) checkSwap(dir, resolved string, local, above, present inode.Info) error {
	isOwned := m.Owned != nil && m.Owned(dir)
	isAnothers := !local.IsAccounts() || local.UID != above.UID && local.UID != present.UID
	switch {
	case !above.IsExposed() || !present.Exists():
	case !isOwned && present.Mode&0o005 == 0 && local.IsAccounts() && local.UID != present.UID && m.holdsMore(dir, resolved):
		return &Conflict{Why: "is, or lies in, an account's folder on this machine, where the new tree has a private one of another owner"}
	case isOwned && isClosed(local) && isAnothers && m.wouldStayOpen(resolved, local, present):
		return &Conflict{Why: "is, or lies in, a private folder that an account could have renamed to a declared one"}
	}
	return nil
}

// holdsMore reports whether a folder of To holds anything that the tree of From lacks there.
func (m merger) holdsMore(dir, resolved string) bool {
	return nil != fs.WalkDir(os.DirFS(filepath.Join(m.To, resolved)), ".", func(name string, _ fs.DirEntry, err error) error {
		if name != "." && !defaultAt(m.From, path.Join(dir, name)).Exists() {
			return fs.ErrExist
		}
		return err
	})
}

// wouldStayOpen reports whether a manifest keeps a folder of To from becoming like the local one,
// which no manifest has made so.
func (m merger) wouldStayOpen(dir string, local, present inode.Info) bool {
	keepsOwner, keepsMode := m.Decided.at(dir)
	ownerIsGranted, modeIsGranted := m.Granted.at(dir)
	ownerDiffers := present.UID != local.UID || present.GID != local.GID
	return keepsOwner && !ownerIsGranted && ownerDiffers || keepsMode && !modeIsGranted && present.Mode&^local.Mode != 0
}

// keepPrivate closes the folders of To that would let everyone at a file of Private. It comes before
// the files do, so that no crash can leave one in the open.
func (m merger) keepPrivate() error {
	changed := map[string]bool{}
	for _, c := range m.Changes {
		changed[c.Path] = c.Local.Mode.IsDir()
	}
	seen := map[string]bool{}
	for _, name := range m.Private {
		if seen[path.Dir(name)] {
			continue
		}
		seen[path.Dir(name)] = true
		dir, local := m.lostCover(name, changed)
		if dir == "" {
			continue
		}
		open := infoAt(m.To, dir)
		if !m.HasRun {
			if err := m.setMeta(dir, local, m.Granted); err != nil && !isGone(err) {
				return fmt.Errorf("keep %s private: %w", dir, err)
			}
		}
		if isClosed(infoAt(m.To, dir)) {
			m.Note(fmt.Sprintf("%s keeps its owner and mode as a local edit, since it hides %s; if all may read that, run `chmod %o %[1]s`", dir, name, open.Mode.Perm()))
		} else {
			m.Note(fmt.Sprintf("%s will not hide %s after the reboot; if that is private, run `chmod go= %[2]s`", dir, name))
		}
	}
	return nil
}

// lostCover returns the innermost folder of To that hides a path in From, with its local owner and
// mode, or "" if the path was not hidden or will be so anyway.
func (m merger) lostCover(name string, changed map[string]bool) (cover string, meta inode.Meta) {
	for dir := path.Dir(name); dir != "/etc" && dir != "/"; dir = path.Dir(dir) {
		resolved, err := rootpath.Resolve(dir, m.readlink)
		local, next := infoAt(m.From, dir), inode.Info{}
		if err == nil && rootpath.Under(resolved, "/etc") {
			next = infoAt(m.To, resolved)
		}
		if changed[dir] || !next.Mode.IsDir() {
			next = local // it is about to be made so
		}
		if isClosed(next) {
			return "", inode.Meta{}
		}
		if isClosed(local) && cover == "" {
			cover, meta = resolved, local.Meta
		}
	}
	return cover, meta
}
