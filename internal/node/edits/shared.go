package edits

import (
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"reconcile/internal/config/accounts"
	"reconcile/internal/config/files"
	"reconcile/internal/ostree/etcmerge"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
	"reconcile/internal/sys/inode"
)

// A path that two generations both declare has an original in each. The running one's is an edit like
// any other, so a generation that gets all edits gets that too.

// sharedOriginals lists, sorted, the paths at which the two differ.
func (c *carry) sharedOriginals() (paths []string) {
	if c.how != policy.Everything || pass.OriginOf(c.into.Deployment).Deployment == "" {
		return nil // another tool's generation may have no ledger of its own
	}
	for name := range c.into.ledger.All() {
		if c.into.ledger.HasOtherOriginal(name, c.truth.ledger, isSameCopy) {
			paths = append(paths, name)
		}
	}
	slices.Sort(paths)
	return paths
}

func isSameCopy(a, b string) bool {
	first, err1 := fingerprintsBelow(a)
	second, err2 := fingerprintsBelow(b)
	return a == b || err1 == nil && err2 == nil && maps.Equal(first, second)
}

func fingerprintsBelow(top string) (policy.Edits, error) {
	sums := policy.Edits{}
	return sums, filepath.WalkDir(top, func(path string, _ fs.DirEntry, err error) error {
		if err == nil {
			sums[strings.TrimPrefix(path, top)], err = etcmerge.Fingerprint(path)
		}
		return err
	})
}

// outgoingOriginals returns the generation's own copies at those paths.
func (c *carry) outgoingOriginals() []item {
	return c.into.originals(slices.DeleteFunc(slices.Clone(c.shared), func(name string) bool { return c.into.ledger.Saved(name) == "" }))
}

// misfits lists the shared paths at which the running one's copy is a folder and the receiving tree has
// none, or the reverse. Such a copy is set aside, and the tree's own comes back.
func (c *carry) misfits() []string {
	return slices.DeleteFunc(slices.Clone(c.shared), func(name string) bool {
		saved, shipped := modeOf(c.truth.ledger.Saved(name)), modeOf(filepath.Join(c.into.Root, "usr", name))
		isAsBefore := shipped.Type() == modeOf(filepath.Join(c.truth.Root, "usr", name)).Type()
		return c.truth.ledger.Saved(name) == "" || shipped == 0 || isAsBefore || saved.IsDir() == shipped.IsDir()
	})
}

// hides reports whether a folder above a path is closed to others.
func (e *etc) hides(name string) bool {
	for dir := filepath.Dir(name); dir != "/"; dir = filepath.Dir(dir) {
		if mode := modeOf(filepath.Join(e.Root, dir)); mode.IsDir() && mode&0o001 == 0 {
			return true
		}
	}
	return false
}

func (c *carry) takeOriginals(p *pass.Pass) error {
	for _, name := range c.shared {
		if err := c.takeOriginal(p, name); err != nil {
			return fmt.Errorf("keep the local %s: %w", name, err)
		}
	}
	if !slices.ContainsFunc(c.shared, func(name string) bool { return slices.Contains(accounts.Files, name) }) {
		return nil
	}
	merged, err := mergeSavedAccounts(c.into.ledger, c.truth.Deployment, c.into.Deployment)
	maps.Copy(c.History.Merged, merged)
	return err
}

func (c *carry) takeOriginal(p *pass.Pass, name string) (err error) {
	if slices.Contains(c.misfits(), name) {
		return c.into.ledger.ReplaceOriginal(name, files.WasDefault, inode.Meta{}, nil)
	}
	isUncovered := modeOf(c.truth.ledger.Saved(name))&0o077 != 0 && c.truth.hides(name) && !c.into.hides(name)
	if err := c.into.ledger.TakeOriginal(name, c.truth.ledger, isUncovered); err != nil {
		return err
	}
	switch saved := c.into.ledger.Saved(name); {
	case isFolder(saved):
		err = rebaseOriginal(p, c.into.ledger, name, c.truth.Deployment, c.into.Deployment)
	case saved != "":
		c.History.Received[name], err = etcmerge.Fingerprint(saved)
	}
	return err
}
