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
	for _, change := range m.Changes {
		if hidden := c.wouldUncover(change); hidden != "" {
			covers[change.Path] = true
			p.Note(pass.ResourceOf(c.into.Deployment), fmt.Sprintf("%s keeps its owner and mode in %s, where it hides local files such as %s", change.Path, c.into, hidden))
		}
	}
	m.Decided = func(dir string) (owner, mode bool) {
		owner, mode = c.into.decided(dir)
		return owner || covers[dir], mode || covers[dir]
	}
}

// wouldUncover returns a file that only the receiving generation has, and that a folder's change would open to everyone.
func (c *carry) wouldUncover(change etcmerge.Change) string {
	if c.how == policy.Everything || !change.Local.Mode.IsDir() || change.Local.Mode&0o001 == 0 {
		return ""
	}
	if present, _ := inode.StatAt(inode.WorkingDir, filepath.Join(c.into.Root, change.Path)); !present.Mode.IsDir() || present.Mode&0o001 != 0 {
		return ""
	}
	for _, name := range etcmerge.OpenFiles(c.into.changes) {
		if rootpath.Under(name, change.Path) && !c.into.wrote(name) && c.offered[name].IsZero() && !slices.Contains(c.Revert, name) {
			return name
		}
	}
	return ""
}

// private lists the files that arrive, and those in a folder that goes back to its default mode.
func (c *carry) private(arriving []etcmerge.Change) []string {
	staying := slices.DeleteFunc(c.truth.private(), func(name string) bool {
		return !slices.ContainsFunc(c.Revert, func(dir string) bool { return rootpath.Under(name, dir) })
	})
	return append(etcmerge.OpenFiles(arriving), staying...)
}
