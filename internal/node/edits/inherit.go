package edits

import (
	"errors"
	"maps"
	"slices"

	"reconcile/internal/config/accounts"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/etcmerge"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/policy"
	"reconcile/internal/source/rootfs"
)

// Inheritance is what a new generation gets of its predecessor's /etc: the edits, and the declared
// files with the ledger that tells how to take them back.
type Inheritance struct {
	Actions []pass.Action

	from    *etc // nil for a stateroot's first generation
	changes []etcmerge.Change
	carried policy.Edits
}

// Inherit plans the /etc of a Line's new generation. An edit that is made from now on is a late one.
func Inherit(p *pass.Pass, line *pass.Line) (*Inheritance, error) {
	if line.Predecessor == nil {
		return &Inheritance{}, nil
	}
	from, err := read(p, line.Predecessor)
	if err != nil {
		return nil, err
	}
	plan := &Inheritance{from: from, changes: slices.DeleteFunc(slices.Clone(from.changes), from.isOnlyOwned)}
	if plan.carried, err = from.withDrift(); err != nil || line.Final.Tree == nil {
		return plan, err
	}
	defaults := func(name string) ([]byte, error) { return rootfs.ReadFile(line.Final.Tree, name) }
	updates, err := newAccounts(from.Deployment, from.Deployment, defaults, from.ledger)
	for _, update := range updates {
		plan.Actions = append(plan.Actions, pass.Action{
			Verb: pass.Update, Target: update.Path, Reason: "it was edited here, and the new tree has new accounts", Details: update.Changes,
		})
	}
	return plan, err
}

// Count returns how many paths are merged.
func (i *Inheritance) Count() int { return len(i.changes) }

// Give merges the changes into a generation that was just checked out, and starts its records.
func (i *Inheritance) Give(p *pass.Pass, d *sysroot.Deployment, record records.Generation) error {
	from := i.from
	if from == nil {
		return errors.Join(label(d), pass.StartRecords(p, d, nil, record))
	}
	// What was declared is laid again afterwards, and checked against the new tree then.
	isDeclared := func(path string) bool { return from.wrote(path) && from.edits[path].IsZero() }
	merged, missed, err := merge(p, etcmerge.Merge{Changes: i.changes, Yields: isDeclared, Declared: from.isOnlyDeclaredMode, Private: from.private()}, from, d, from.ledger)
	received, keptErr := from.kept()
	if err := errors.Join(err, keptErr, unexcused(missed)); err != nil {
		return err
	}
	forget(received, missed)
	record.Carried = &records.Carried{From: from.ID(), Changes: i.carried, HasAccounts: true, NeverRan: p.Sysroot.Booted != nil}
	hasAccounts := slices.ContainsFunc(accounts.Files, func(name string) bool { return !i.carried[name].IsZero() }) // NoteLeft keeps their text
	record.Carried.Noted = from.history.Left != nil && maps.Equal(from.history.Left, i.carried) && !hasAccounts
	if err := pass.StartRecords(p, d, from.Deployment, record); err != nil {
		return err
	}
	ledger, err := p.Upkeep.Ledgers.Open(p.EtcLedger(d))
	if err != nil {
		return err
	}
	saved, err := mergeSavedAccounts(ledger, from.Deployment, d)
	if err := errors.Join(err, rebaseOriginals(p, ledger, from.Deployment, d)); err != nil {
		return err
	}
	history := policy.History{From: pass.Name(from.Deployment), Received: received, Merged: merged.With(saved), Left: maps.Clone(from.edits)}
	forget(history.Left, missed)
	forgetMoved(etcmerge.NewDestinations(d.Root, nil), history.Received, history.Left)
	maps.Copy(history.Left, merged)
	texts, err := accountTexts(from.Deployment)
	return errors.Join(err, p.Records.AccountFiles(d.ID()).Create(texts), p.Records.History(d.ID()).Create(history))
}
