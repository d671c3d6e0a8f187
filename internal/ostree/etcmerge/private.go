package etcmerge

import (
	"fmt"
	"path"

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

// keepPrivate closes the folders of To that would let everyone at a file of Private. It comes before
// the files do, so that no crash can leave one in the open.
func (m merger) keepPrivate() error {
	changed := map[string]bool{}
	for _, c := range m.Changes {
		changed[c.Path] = c.Local.Mode.IsDir() && !m.staysBehind(c)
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
		if m.StaysOpen == nil || !m.StaysOpen(dir) {
			if err := m.setMeta(dir, local, m.Granted); err != nil && !isGone(err) {
				return fmt.Errorf("keep %s private: %w", dir, err)
			}
		}
		if isClosed(infoAt(m.To, dir)) {
			m.Note(fmt.Sprintf("%s keeps its owner and mode as a local edit, since it hides local files such as %s; if everyone may read all of them, run `chown %d:%d %[1]s; chmod %[5]o %[1]s`",
				dir, name, open.UID, open.GID, open.Mode.Perm()))
		} else {
			m.Note(fmt.Sprintf("%s will not hide local files such as %s after the reboot; run `chmod go=` on those that are private", dir, name))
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
		if _, keepsMode := m.Decided.at(resolved); changed[dir] && !keepsMode || !next.Mode.IsDir() {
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
