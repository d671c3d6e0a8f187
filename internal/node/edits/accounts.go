package edits

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"reconcile/internal/config/accounts"
	"reconcile/internal/config/files"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/etcmerge"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

func defaultsOnDisk(d *sysroot.Deployment) accounts.Reader {
	return func(name string) ([]byte, error) {
		if rootpath.Under(name, "/etc") {
			name = "/usr" + name
		}
		return rootpath.Dir(d.Root).ReadFile(name)
	}
}

// newAccounts finds what the account files of d, which began as those of from, lack of new defaults.
func newAccounts(from, d *sysroot.Deployment, newDefaults accounts.Reader, ledger *files.Ledger) ([]accounts.Update, error) {
	updates, err := accounts.Merge(rootpath.Dir(d.Root).ReadFile, defaultsOnDisk(from), newDefaults)
	return slices.DeleteFunc(updates, func(u accounts.Update) bool { return ledger.Replaces(u.Path) }), err
}

// rewrite replaces an account file's text, and returns its fingerprint. Without access, it keeps its owner and mode.
func rewrite(d *sysroot.Deployment, update accounts.Update, access *records.Access) (object.Checksum, error) {
	path, err := rootpath.Dir(d.Root).Join(update.Path)
	if err != nil || !rootpath.Under(path, filepath.Join(d.Root, "etc")) {
		return object.Checksum{}, err // a link into /usr shows the new defaults already
	}
	info, err := inode.Read(path)
	if access != nil {
		info.Meta = withAccess(info.Meta, *access)
	}
	if err == nil {
		err = durable.WriteAs(path, update.Text, info.Meta)
	}
	if err != nil {
		return object.Checksum{}, err
	}
	return etcmerge.Fingerprint(path)
}

// accountTexts returns the account files of a generation.
func accountTexts(d *sysroot.Deployment) (records.AccountFiles, error) {
	texts := records.AccountFiles{From: d.ID(), Text: map[string][]byte{}, Access: map[string]records.Access{}}
	for _, name := range accounts.Files {
		text, err := rootpath.Dir(d.Root).ReadFile(name)
		if err != nil {
			return texts, err
		}
		texts.Text[name] = text
		if path, err := rootpath.Dir(d.Root).Join(name); err == nil && text != nil {
			if info, err := inode.Read(path); err == nil {
				texts.Access[name] = accessOf(info.Meta)
			}
		}
	}
	return texts, nil
}

// noteAccounts keeps the account files as they were when a generation last got the edits of another.
func noteAccounts(p *pass.Pass, from, into *sysroot.Deployment) error {
	texts, err := accountTexts(from)
	if err != nil {
		return err
	}
	return p.Records.AccountFiles(into.ID()).Save(texts)
}

// ownAccounts returns the generation's account files without what an unfinished carry has put in them.
func (c *carry) ownAccounts(p *pass.Pass) (records.AccountFiles, error) {
	own, err := accountTexts(c.into.Deployment)
	earlier, _ := p.Records.BegunAccountFiles(c.into.ID()).Load() // without it, all its accounts count as its own
	for name, text := range earlier.Text {
		if !c.unsettled[name].IsZero() {
			own.Text[name] = text
			if access, known := earlier.Access[name]; known {
				own.Access[name] = access
			}
		}
	}
	return own, err
}

// joinAccounts merges the account files that both generations have edited, account by account, and
// returns their paths. A useradd in one must not take a user or a password from the other.
func (c *carry) joinAccounts(p *pass.Pass) (joined []string, err error) {
	if c.how == policy.Everything {
		return nil, nil
	}
	common, _ := p.Records.AccountFiles(c.into.ID()).Load()                // without it, the running /etc wins on each account that it has
	isStale := !c.last.HasAccounts && !p.Records.Ran(c.into.ID()).Exists() // one that has run has accounts of its own to keep
	if c.how == policy.SinceCarried && (common.From != c.truth.ID() || isStale) {
		return nil, nil // an older reconcile has copied the files, and added only the accounts of the tree
	}
	if common.From != c.truth.ID() {
		common, _ = p.Records.LeftAccountFiles(c.truth.ID()).Load()
	}
	running, err1 := accountTexts(c.truth.Deployment)
	own, err2 := c.ownAccounts(p)
	if err := errors.Join(err1, err2); err != nil {
		return nil, err
	}
	common.Text, own.Text = accounts.FollowRenames(common.Text, running.Text, own.Text)
	// Only a generation that waits has no accounts of its own. Its tree's are added after a plain copy.
	isWaiting := c.last.NeverRan && c.into.history.From == pass.Name(c.truth.Deployment)
	texts, kept := accounts.Texts{}, accounts.Texts{} // kept also has the files that no carry touches
	for _, name := range accounts.Files {
		isOwn := slices.Contains(c.Displaced, name) || !isWaiting && common.Text != nil && !bytes.Equal(own.Text[name], common.Text[name])
		isOwn = isOwn && !c.isPlainCopy(name) && (!isWaiting || c.before[name] != policy.Unsettled)
		switch isCarried := slices.Contains(c.Copy, name) || slices.Contains(c.Revert, name); {
		case running.Text[name] == nil || own.Text[name] == nil:
		case isCarried && isOwn:
			texts[name] = accounts.Join(name, common.Text[name], running.Text[name], own.Text[name])
			kept[name] = texts[name]
		case !isCarried && !c.unsettled[name].IsZero(): // an unfinished carry has made it that of the truth
		case !isCarried && !c.into.ledger.Replaces(name):
			kept[name] = own.Text[name]
		}
	}
	if common.Text != nil {
		maps.Copy(texts, accounts.Complete(common.Text, running.Text, kept))
	}
	joined = slices.Sorted(maps.Keys(texts))
	for _, name := range joined {
		if first, second := accounts.NewlyShared(name, texts[name], running.Text[name], own.Text[name]); first != "" {
			return nil, fmt.Errorf("%s and %s would have the same number in its %s; give the one on the running system another", first, second, name)
		}
	}
	for _, name := range joined {
		if c.History.Left[name], err = rewrite(c.into.Deployment, accounts.Update{Path: name, Text: texts[name]}, c.joinAccess(p, name, common, running, own)); err != nil {
			return nil, err
		}
		// The running generation may be left with the only copy of an account.
		if !accounts.Covers(texts[name], running.Text[name]) {
			delete(c.History.Received, name)
		}
	}
	return joined, nil
}

// isPlainCopy reports whether an account file is one that an older reconcile has copied whole.
func (c *carry) isPlainCopy(name string) bool {
	return c.how == policy.SinceCarried && !c.last.HasAccounts && !c.before[name].IsZero() && c.into.edits[name] == c.before[name]
}

// mergeSavedAccounts adds the new accounts of a tree to the local account files that declared ones have
// replaced, for the day that they come back. It returns their fingerprints.
func mergeSavedAccounts(ledger *files.Ledger, from, d *sysroot.Deployment) (policy.Edits, error) {
	saved := func(name string) ([]byte, error) {
		if path := ledger.Saved(name); modeOf(path).IsRegular() {
			return os.ReadFile(path)
		}
		return nil, nil
	}
	updates, err := accounts.Merge(saved, defaultsOnDisk(from), defaultsOnDisk(d))
	if err != nil {
		return nil, err
	}
	merged := policy.Edits{}
	for _, update := range updates {
		path := ledger.Saved(update.Path)
		if err := durable.WriteAs(path, update.Text, metaOf(path)); err != nil {
			return nil, err
		}
		if merged[update.Path], err = etcmerge.Fingerprint(path); err != nil {
			return nil, err
		}
	}
	return merged, nil
}
