package edits

import (
	"fmt"
	"maps"
	"path/filepath"
	"slices"

	"reconcile/internal/config/accounts"
	"reconcile/internal/config/files"
	"reconcile/internal/ostree/etcmerge"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
)

// staleOriginals lists the paths at which a declared file has replaced an edit that has changed since.
// The declared file wins, but once it is declared no more, the latest edit must come back.
func (c *carry) staleOriginals() (paths []string) {
	if c.into.history.From != pass.Name(c.truth.Deployment) {
		return nil
	}
	for name, record := range c.into.ledger.All() {
		_, declaredHere := c.truth.ledger.Lookup(name)
		received := c.into.history.Received[name]
		if declaredHere || !record.Replaced || c.truth.edits[name] == received {
			continue
		}
		// A folder is kept whole, and an original that was not received is the generation's own.
		isOwn := false
		if saved := c.into.ledger.Saved(name); saved != "" {
			sum, _ := etcmerge.Fingerprint(saved) // one that cannot be read is left alone
			isOwn = sum != received && sum != c.into.history.Merged[name] || isFolder(saved)
		}
		if !isOwn && !isFolder(filepath.Join(c.into.Root, name)) && !isFolder(filepath.Join(c.truth.Root, name)) {
			paths = append(paths, name)
		}
	}
	slices.Sort(paths)
	return paths
}

func isFolder(path string) bool { return modeOf(path).IsDir() }

func (c *carry) refreshOriginals() error {
	for _, name := range c.stale {
		was, change := files.WasDefault, etcmerge.Change{}
		delete(c.History.Received, name)
		if changes := c.truth.changesAt([]string{name}); len(changes) > 0 {
			was, change, c.History.Received[name] = files.WasRemoved, changes[0], c.truth.edits[name]
		}
		if change.Local.Mode.IsRegular() || change.Local.Mode.IsSymlink() {
			was = files.WasLocal
		}
		copyTo := func(dest string) error { return etcmerge.CopyOut(c.truth.Root, change, dest) }
		if err := c.into.ledger.ReplaceOriginal(name, was, change.Local.Meta, copyTo); err != nil {
			return fmt.Errorf("keep the local %s: %w", name, err)
		}
	}
	if !slices.ContainsFunc(c.stale, func(name string) bool { return slices.Contains(accounts.Files, name) }) {
		return nil
	}
	merged, err := mergeSavedAccounts(c.into.ledger, c.truth.Deployment, c.into.Deployment)
	maps.Copy(c.History.Merged, merged)
	return err
}

// noteStaleFolders names the late edits of folders that have to stay for declared files, and in folders
// that are declared absent. The copy of those is kept whole, and may have edits of its own.
func (c *carry) noteStaleFolders(p *pass.Pass) {
	if c.how == policy.Everything {
		return
	}
	had, named := c.Before.With(c.last.Changes).With(c.last.Hidden), map[string]bool{}
	for _, name := range slices.Sorted(maps.Keys(had.With(c.withheld))) {
		if !c.withheld[name].IsZero() && had[name] != c.withheld[name] && c.replacesFolder(name) {
			noteFor(p, c.into.Deployment)(fmt.Sprintf("%s stays a folder in %s, as long as that has declared files in it; apply the manifests again before the reboot", name, c.into))
		}
		dir := c.into.ledger.AbsentAbove(name)
		if dir == "" || named[dir] || had[name] == c.truth.edits[name] || c.truth.wrote(name) {
			continue
		}
		named[dir] = true
		noteFor(p, c.into.Deployment)(fmt.Sprintf("late edits such as that of %s are not carried, since %s has %s absent; if that is withdrawn, the folder comes back without them", name, c.into, dir))
	}
}

// refreshAccess makes a carried owner or mode the one to go back to, where a declared one wins for now.
func (c *carry) refreshAccess() error {
	for _, name := range slices.Concat(c.Copy, c.Revert) {
		record, _ := c.into.ledger.Lookup(name)
		_, declaredHere := c.truth.ledger.Lookup(name)
		if declaredHere || !c.into.decides(name) {
			continue
		}
		local, present := metaOf(filepath.Join(c.truth.Root, name)), modeOf(filepath.Join(c.into.Root, name))
		if local.Mode == 0 || local.Mode.Type() != present.Type() || record.Replaced && !present.IsDir() {
			continue
		}
		record.Replaced, record.Wrote, record.Was = false, "", files.WasLocal
		if local.SameAccess(metaOf(filepath.Join(c.truth.Root, "usr", name))) {
			record.Was = files.WasDefault
		}
		record.UID, record.GID, record.Perm = local.UID, local.GID, local.Mode.Perm()
		if err := c.into.ledger.Adopt(name, record); err != nil {
			return fmt.Errorf("keep the local owner of %s: %w", name, err)
		}
	}
	return nil
}

// rebaseOriginals gives the local folders that declared paths have replaced the defaults of a new generation.
func rebaseOriginals(p *pass.Pass, ledger *files.Ledger, from, d *sysroot.Deployment) error {
	for name := range ledger.All() {
		if saved := ledger.Saved(name); saved != "" && isFolder(saved) {
			if err := rebaseOriginal(p, ledger, name, from, d); err != nil {
				return fmt.Errorf("merge the local %s that is kept for later: %w", name, err)
			}
		}
	}
	return nil
}

func rebaseOriginal(p *pass.Pass, ledger *files.Ledger, name string, from, d *sysroot.Deployment) error {
	return ledger.ChangeOriginal(name, func() error { return etcmerge.Rebase(ledger.Saved(name), name, from.Root, d.Root, noteFor(p, d)) })
}

// adoptOwners notes the files that arrive with an owner that only the truth's manifests declare, so
// that it is taken back.
func (c *carry) adoptOwners(changes []etcmerge.Change) error {
	for _, change := range changes {
		record, _ := c.truth.ledger.Lookup(change.Path)
		_, isDeclared := c.into.ledger.Lookup(change.Path)
		if isGranted, _ := c.truth.granted(change.Path); isGranted && !record.Replaced && !isDeclared && change.Local.Mode.IsRegular() {
			if err := c.into.ledger.Adopt(change.Path, record); err != nil {
				return err
			}
		}
	}
	return nil
}
