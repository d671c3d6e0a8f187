package edits

import (
	"fmt"
	"path/filepath"
	"slices"

	"reconcile/internal/ostree/etcmerge"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// guardFolders tells the merge of a carry which owners and modes of folders it must not change.
func (c *carry) guardFolders(p *pass.Pass, m *etcmerge.Merge) {
	m.Granted, m.Private = c.truth.granted, c.private(m.Changes)
	// A generation that has run is known to work with its folders as they are. After a rollback, the
	// running one's may even be what went wrong.
	hasRun := p.Records.Ran(c.into.ID()).Exists()
	m.StaysOpen = func(dir string) bool { return c.last.Rollback || hasRun && !slices.Contains(c.Revert, dir) }

	covers := map[string]bool{}
	for _, dir := range slices.Concat(c.Copy, c.Revert) {
		if hidden := c.wouldUncover(dir); hidden != "" {
			covers[dir] = true
			p.Note(pass.ResourceOf(c.into.Deployment), fmt.Sprintf("%s keeps its owner and mode in %s, where it hides %s", dir, c.into, hidden))
		} else if hasRun && c.hasOwnAccess(dir) {
			covers[dir] = true
			p.Note(pass.ResourceOf(c.into.Deployment), fmt.Sprintf("%s keeps its owner and mode in %s, which has run with others than it had here; change them after the reboot if need be", dir, c.into))
		}
	}
	m.Decided = func(dir string) (owner, mode bool) {
		owner, mode = c.into.decided(dir)
		return owner || covers[dir], mode || covers[dir]
	}
}

// wouldUncover names what only the receiving generation has, and the carry of a folder would open to everyone.
func (c *carry) wouldUncover(dir string) string {
	present := modeOf(filepath.Join(c.into.Root, dir))
	if c.how == policy.Everything || !present.IsDir() || present&0o001 != 0 {
		return ""
	}
	next := modeOf(filepath.Join(c.truth.Root, dir))
	if original := modeOf(filepath.Join(c.into.Root, "usr", dir)); original.IsDir() && slices.Contains(c.Revert, dir) {
		next = original
	}
	if !next.IsDir() || next&0o001 == 0 {
		return ""
	}
	for _, name := range etcmerge.OpenFiles(c.into.changes) {
		isOwn := !c.into.edits[name].IsZero() && c.into.edits[name] != c.offered[name]
		if isOwn && rootpath.Under(name, dir) && !slices.Contains(c.Copy, name) && !slices.Contains(c.Revert, name) {
			return "local files such as " + name
		}
	}
	return ""
}

// hasOwnAccess reports whether a folder of the receiving generation has another owner or mode than
// the truth's had before its edit. That edit was then not made with this folder in mind.
func (c *carry) hasOwnAccess(dir string) bool {
	own := filepath.Join(c.into.Root, dir)
	if c.how == policy.Everything || !isFolder(own) || !isFolder(filepath.Join(c.truth.Root, dir)) {
		return false
	}
	if before := c.Before[dir]; !before.IsZero() {
		present, _ := etcmerge.Fingerprint(own) // what cannot be read differs
		return before != present && before != c.into.edits[dir] && before != etcmerge.Removal()
	}
	return !c.into.edits[dir].IsZero() || !metaOf(filepath.Join(c.into.Root, "usr", dir)).SameAccess(metaOf(filepath.Join(c.truth.Root, "usr", dir)))
}

func modeOf(path string) inode.Mode { return metaOf(path).Mode }

func metaOf(path string) inode.Meta {
	info, _ := inode.StatAt(inode.WorkingDir, path) // what cannot be read hides nothing
	return info.Meta
}

// private lists the files that arrive, and those in a folder that goes back to its default mode.
func (c *carry) private(arriving []etcmerge.Change) []string {
	staying := slices.DeleteFunc(c.truth.private(), func(name string) bool {
		return !slices.ContainsFunc(c.Revert, func(dir string) bool { return rootpath.Under(name, dir) })
	})
	return append(etcmerge.OpenFiles(arriving), staying...)
}
