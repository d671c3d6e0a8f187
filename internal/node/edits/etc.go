// Package edits keeps the local changes of /etc from being lost between generations. It observes
// them, has policy decide what goes where, and carries that out.
package edits

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"

	"reconcile/internal/config/files"
	"reconcile/internal/config/selinux"
	"reconcile/internal/ostree/etcmerge"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// etc is the /etc of one generation, as it is now.
type etc struct {
	*sysroot.Deployment
	ledger  *files.Ledger
	history policy.History
	changes []etcmerge.Change // declared paths included
	edits   policy.Edits
}

func read(p *pass.Pass, d *sysroot.Deployment) (*etc, error) {
	changes, err1 := etcmerge.Changes(d.Root)
	ledger, err2 := p.Upkeep.Ledgers.Open(p.EtcLedger(d))
	history, _ := p.Records.History(d.ID()).Load() // without it, more is set aside
	e := &etc{Deployment: d, ledger: ledger, history: history, changes: changes}
	err := errors.Join(err1, err2)
	if err == nil {
		e.edits, err = etcmerge.Fingerprints(d.Root, e.undeclared())
	}
	if err != nil {
		return nil, fmt.Errorf("read the /etc of %s: %w", d, err)
	}
	return e, nil
}

// undeclared returns the changes as they would be had no manifest decided a path, or its owner.
func (e *etc) undeclared() (changes []etcmerge.Change) {
	for _, c := range e.changes {
		record, known := e.ledger.Lookup(c.Path)
		switch {
		case !c.Local.Exists() && e.ledger.AbsentAbove(c.Path) != "":
			continue // someone has made the folder again
		case !known || !c.Local.Exists() && !record.Replaced:
		case record.Replaced && c.Local.Mode.IsDir() && !record.SetMode && !record.SetOwner && !c.Local.SameAccess(record.AsMade()):
			// It was made as a mere parent, and has been changed since.
		case record.SetOwner && !record.SetMode && c.Local.Mode.IsDir() && !e.hasFirstMode(c, record):
			c.Local.UID, c.Local.GID = record.UID, record.GID
		case record.Replaced || e.isOnlyOwned(c) || c.Local.Mode.IsDir() && record.Was == files.WasDefault:
			continue
		case c.Local.Mode.IsDir():
			c.Local.UID, c.Local.GID, c.Local.Mode = record.UID, record.GID, inode.Directory|inode.Mode(record.Perm)
		default:
			c.Local.UID, c.Local.GID = record.UID, record.GID
		}
		changes = append(changes, c)
	}
	return changes
}

// changesAt returns the changes at some sorted paths.
func (e *etc) changesAt(paths []string) []etcmerge.Change {
	return slices.DeleteFunc(slices.Clone(e.changes), func(c etcmerge.Change) bool {
		_, listed := slices.BinarySearch(paths, c.Path)
		return !listed
	})
}

// drifted lists the declared paths at which someone else has put a file.
func (e *etc) drifted() []string {
	return e.ledger.Drifted(e.disk())
}

// withDrift returns the edits together with those of declared files, which are ordinary ones for a
// generation that does not declare them.
func (e *etc) withDrift() (policy.Edits, error) {
	all, err1 := etcmerge.Fingerprints(e.Root, e.changesAt(e.drifted()))
	regranted, err2 := etcmerge.Fingerprints(e.Root, e.changesAt(e.regranted()))
	if err := errors.Join(err1, err2); err != nil {
		return nil, err
	}
	maps.Copy(all, e.edits)
	maps.Copy(all, regranted)
	return all, nil
}

// private lists the local files that may count on a folder to hide them. Those that declared paths
// have replaced will come back.
func (e *etc) private() []string {
	paths := slices.DeleteFunc(etcmerge.OpenFiles(e.changes), e.wrote)
	for name, record := range e.ledger.All() {
		if record.Replaced && record.Was == files.WasLocal {
			paths = append(paths, name)
		}
	}
	slices.Sort(paths)
	return paths
}

func (e *etc) with(edits policy.Edits) policy.Etc {
	return policy.Etc{ID: pass.Name(e.Deployment), Edits: edits, History: e.history}
}

// kept returns the edits together with those that declared files have replaced, which the ledger keeps.
func (e *etc) kept() (policy.Edits, error) {
	all := maps.Clone(e.edits)
	for name := range e.ledger.All() {
		if saved := e.ledger.Saved(name); saved != "" {
			sum, err := etcmerge.Fingerprint(saved)
			if err != nil {
				return nil, err
			}
			all[name] = sum
		}
	}
	return all, nil
}

// merge does changes of from again in another generation, adds the accounts that its tree has and
// from's has not, and labels the result. It is the one way in which edits move.
func merge(p *pass.Pass, m etcmerge.Merge, from *etc, into *sysroot.Deployment, ledger *files.Ledger) (merged policy.Edits, missed []*etcmerge.Conflict, err error) {
	m.From, m.To, m.Note = from.Root, into.Root, noteFor(p, into)
	m.Named, m.Owned = from.decides, from.hasDeclaredOwner
	if missed, err = m.Apply(); err != nil {
		return nil, nil, err
	}
	for _, conflict := range missed {
		if conflict.Excused {
			p.Note(pass.ResourceOf(into), fmt.Sprintf("%s %s; it stays in %s, and is set aside when that goes", conflict.Path, conflict.Why, from))
		}
	}
	updates, err := newAccounts(from.Deployment, into, defaultsOnDisk(into), ledger)
	merged = policy.Edits{}
	for _, update := range updates {
		// An account file that is the generation's own lacks nothing that a carry could have taken out.
		if err == nil && slices.ContainsFunc(m.Changes, func(c etcmerge.Change) bool { return c.Path == update.Path }) {
			merged[update.Path], err = rewrite(into, update, nil)
		}
	}
	return merged, missed, errors.Join(err, label(into))
}

func noteFor(p *pass.Pass, d *sysroot.Deployment) func(message string) {
	return func(message string) { p.Note(pass.ResourceOf(d), message) }
}

// unexcused returns the conflicts that only root can have made, as an error.
func unexcused(missed []*etcmerge.Conflict) (err error) {
	for _, conflict := range missed {
		if !conflict.Excused {
			err = errors.Join(err, conflict)
		}
	}
	return err
}

// forget takes what a merge has missed out of edits.
func forget(edits policy.Edits, missed []*etcmerge.Conflict) {
	for _, conflict := range missed {
		maps.DeleteFunc(edits, func(name string, _ object.Checksum) bool { return rootpath.Under(name, conflict.Path) })
	}
}

func label(d *sysroot.Deployment) error {
	labels, err := selinux.OfDir(d.Root)
	if err != nil {
		return err
	}
	return labels.LabelDir(filepath.Join(d.Root, "etc"), "/etc")
}
