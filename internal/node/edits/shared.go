package edits

import (
	"cmp"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"reconcile/internal/config/accounts"
	"reconcile/internal/ostree/etcmerge"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
	"reconcile/internal/sys/inode"
)

// A path that two generations both declare has an original in each. The running one's is an edit like
// any other, so a generation that gets all edits gets that too.

// sharedOriginals lists, sorted, the paths at which the two differ. For a misfit, the running one's copy is
// set aside, and the tree's own comes back.
func (c *carry) sharedOriginals() (fitting, misfits []string) {
	if c.how != policy.Everything || pass.OriginOf(c.into.Deployment).Deployment == "" {
		return nil, nil // another tool's generation may have no ledger of its own
	}
	edited := map[string]inode.Mode{}
	for _, change := range c.truth.undeclared() {
		edited[change.Path] = change.Local.Mode
	}
	for _, name := range slices.Sorted(maps.Keys(maps.Collect(c.into.ledger.All()))) {
		switch {
		case !c.into.ledger.HasOtherOriginal(name, c.truth.ledger, IsSameCopy):
		case c.isMisfit(name, edited):
			misfits = append(misfits, name)
		default:
			fitting = append(fitting, name)
		}
	}
	return fitting, misfits
}

// isMisfit reports whether the receiving tree has another kind of file at a path, or would uncover its copy.
func (c *carry) isMisfit(name string, edited map[string]inode.Mode) bool {
	saved, shipped := modeOf(c.truth.ledger.Saved(name)), c.into.shippedMode(name)
	isOtherKind := shipped != 0 && shipped.Type() != c.truth.shippedMode(name).Type() && saved.IsDir() != shipped.IsDir()
	isUncovered := saved&0o077 != 0 && c.truth.wouldHide(name, edited) && !c.into.wouldHide(name, edited)
	return saved != 0 && (isOtherKind || isUncovered)
}

func (e *etc) shippedMode(name string) inode.Mode { return modeOf(filepath.Join(e.Root, "usr", name)) }

// wouldHide reports whether a folder above a path is closed to others, with some edits and no manifests.
func (e *etc) wouldHide(name string, edited map[string]inode.Mode) bool {
	for dir := filepath.Dir(name); dir != "/"; dir = filepath.Dir(dir) {
		if mode := cmp.Or(edited[dir], e.shippedMode(dir)); mode.IsDir() && mode&0o001 == 0 {
			return true
		}
	}
	return false
}

// IsSameCopy reports whether two files or folders have the same content, owners and modes.
func IsSameCopy(a, b string) bool {
	if a == b {
		return true
	}
	first, err1 := fingerprintsBelow(a)
	second, err2 := fingerprintsBelow(b)
	return err1 == nil && err2 == nil && maps.Equal(first, second)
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
	return c.into.originals(slices.DeleteFunc(slices.Concat(c.shared, c.misfits), func(name string) bool { return c.into.ledger.Saved(name) == "" }))
}

func (c *carry) takeOriginals(p *pass.Pass) (err error) {
	if len(c.shared)+len(c.misfits) == 0 {
		return nil
	}
	ledger := c.into.ledger
	if err := ledger.TakeOriginals(c.truth.ledger, c.shared, c.misfits); err != nil {
		return fmt.Errorf("keep what declared paths have replaced: %w", err)
	}
	for _, name := range c.shared {
		switch saved := ledger.Saved(name); {
		case isFolder(saved):
			err = rebaseOriginal(p, ledger, name, c.truth.Deployment, c.into.Deployment)
		case saved != "":
			c.History.Received[name], err = etcmerge.Fingerprint(saved)
		}
		if err != nil {
			return fmt.Errorf("keep the local %s: %w", name, err)
		}
	}
	if !slices.ContainsFunc(c.shared, func(name string) bool { return slices.Contains(accounts.Files, name) }) {
		return nil
	}
	merged, err := mergeSavedAccounts(ledger, c.truth.Deployment, c.into.Deployment)
	maps.Copy(c.History.Merged, merged)
	return err
}
