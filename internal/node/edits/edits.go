// Package edits keeps the local changes of /etc from being lost between generations.
package edits

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/accounts"
	"reconcile/internal/config/files"
	"reconcile/internal/config/selinux"
	"reconcile/internal/node/records"
	"reconcile/internal/ostree/etcmerge"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/pass"
	"reconcile/internal/source/rootfs"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// Plan is how a new generation gets its predecessor's /etc.
type Plan struct {
	from    *sysroot.Deployment // nil for a stateroot's first generation
	ledger  *files.Ledger
	Changes []etcmerge.Change
	Carried *records.Carried
	Actions []pass.Action
}

// PlanFor finds what a Line's new generation gets of its predecessor's /etc.
func PlanFor(p *pass.Pass, line *pass.Line) (*Plan, error) {
	plan := &Plan{from: line.Predecessor}
	if plan.from == nil {
		return plan, nil
	}
	changes, err1 := etcmerge.Changes(plan.from.Root)
	record, err2 := p.Records.Generation(plan.from.ID()).Load()
	ledger, err3 := files.OpenLedger(p.EtcLedger(plan.from))
	if err := errors.Join(err1, err2, err3); err != nil {
		return nil, fmt.Errorf("read the /etc of %s: %w", plan.from, err)
	}
	if plan.ledger, plan.Carried = ledger, record.Carried; plan.from == p.Sysroot.Booted {
		// Taken before the merge, so that an edit made during it counts as a late one.
		snapshot, err := etcmerge.TakeSnapshot(plan.from.Root, changes)
		if err != nil {
			return nil, err
		}
		plan.Carried = &records.Carried{From: plan.from.ID(), Changes: snapshot}
	}
	// A default to which we have only given an owner is no local edit: it takes the new content.
	plan.Changes = slices.DeleteFunc(changes, func(c etcmerge.Change) bool {
		record, declared := ledger.Lookup(c.Path)
		return declared && c.OnlyOwner && !record.Replaced && record.Was == files.WasDefault
	})
	if line.Final.Tree == nil {
		return plan, nil
	}
	updates, err := newAccounts(plan.from, plan.from, DefaultsOf(line.Final.Tree), ledger)
	for _, update := range updates {
		plan.Actions = append(plan.Actions, pass.Action{
			Verb: pass.Update, Target: update.Path, Reason: "it was edited here, and the new tree has new accounts", Details: update.Changes,
		})
	}
	return plan, err
}

// Merge carries the plan out.
func (plan *Plan) Merge(into *sysroot.Deployment) error {
	if plan.from != nil {
		// What we declared ourselves is laid again afterwards, and checked against the new tree then.
		isOurs := func(path string) bool {
			record, declared := plan.ledger.Lookup(path)
			return declared && record.Replaced && record.Was == files.WasDefault
		}
		if err := (etcmerge.Merge{From: plan.from.Root, To: into.Root, Yields: isOurs}).Apply(plan.Changes); err != nil {
			return err
		}
	}
	return finishEtc(plan.from, into, plan.ledger)
}

func treeDefaults(d *sysroot.Deployment) accounts.Reader {
	return func(path string) ([]byte, error) { return rootpath.Dir(d.Root).ReadFile("/usr" + path) }
}

// newAccounts finds what the account files of d, which began as those of from, lack of new defaults.
func newAccounts(from, d *sysroot.Deployment, newDefaults accounts.Reader, ledger *files.Ledger) ([]accounts.Update, error) {
	updates, err := accounts.Merge(rootpath.Dir(d.Root).ReadFile, treeDefaults(from), newDefaults)
	return slices.DeleteFunc(updates, func(u accounts.Update) bool { return ledger.Replaces(u.Path) }), err
}

// finishEtc follows every carrying of changes: it adds the tree's new accounts, and labels the result.
func finishEtc(from, into *sysroot.Deployment, ledger *files.Ledger) error {
	if from != nil {
		updates, err := newAccounts(from, into, treeDefaults(into), ledger)
		for _, update := range updates {
			err = errors.Join(err, rewrite(into, update))
		}
		if err != nil {
			return err
		}
	}
	policy, err := selinux.OfDir(into.Root)
	if err != nil {
		return err
	}
	return policy.LabelDir(filepath.Join(into.Root, "etc"), "/etc")
}

// rewrite replaces an account file's text, and keeps its owner and mode.
func rewrite(d *sysroot.Deployment, update accounts.Update) error {
	path, err := rootpath.Dir(d.Root).Join(update.Path)
	if err != nil || !rootpath.Under(path, filepath.Join(d.Root, "etc")) {
		return err // a link into /usr shows the new defaults already
	}
	info, err := inode.Read(path)
	if err != nil {
		return err
	}
	return durable.WriteAs(path, update.Text, info.Meta)
}

// CarryLateEdits gives the generations that wait for a reboot the edits that were made to the
// running /etc after they were built.
func CarryLateEdits(ctx context.Context, p *pass.Pass) {
	booted := p.Sysroot.Booted
	if booted == nil {
		return
	}
	// Once a generation has run, its /etc is its own.
	if record, _ := p.Records.Generation(booted.ID()).Load(); record.Carried != nil {
		p.Do(ctx, pass.Task{Resource: pass.SysrootID, Run: func() error {
			return p.Records.Generation(booted.ID()).Update(func(g *records.Generation) { g.Carried = nil })
		}})
	}
	for _, d := range p.Sysroot.Deployments[:slices.Index(p.Sysroot.Deployments, booted)] {
		id := v1.ID{Kind: v1.KindDeployment, Name: pass.OriginOf(d).Deployment}
		if err := carry(ctx, p, id, booted, d); err != nil {
			p.Fail(id, fmt.Errorf("carry late edits of /etc to %s: %w", d, err))
		}
	}
}

func carry(ctx context.Context, p *pass.Pass, id v1.ID, from, into *sysroot.Deployment) error {
	file := p.Records.Generation(into.ID())
	record, err := file.Load()
	if err != nil || record.Carried == nil || record.Carried.From != from.ID() {
		return err
	}
	changes, err1 := etcmerge.Changes(from.Root)
	now, err2 := etcmerge.TakeSnapshot(from.Root, changes)
	ledger, err3 := files.OpenLedger(p.Records.EtcLedger(into.ID()))
	before := record.Carried.Changes
	if err := errors.Join(err1, err2, err3); err != nil || maps.Equal(before, now) {
		return err
	}
	// A declared file wins over an edit, as it would on the next pass.
	made := slices.DeleteFunc(changes, func(c etcmerge.Change) bool {
		return before[c.Path] == now[c.Path] || !c.Local.Mode.IsDir() && ledger.Replaces(c.Path)
	})
	undone := slices.DeleteFunc(slices.Sorted(maps.Keys(before)), func(path string) bool { return !now[path].IsZero() || ledger.Replaces(path) })
	paths := slices.Clone(undone)
	for _, change := range made {
		paths = append(paths, change.Path)
	}
	var actions []pass.Action
	for _, path := range slices.Sorted(slices.Values(paths)) {
		actions = append(actions, pass.Action{Verb: pass.Carry, Target: path, Reason: "it was edited after " + into.String() + " was built"})
	}
	return p.Try(ctx, pass.Task{Resource: id, Actions: actions, Run: func() error {
		merge := etcmerge.Merge{From: from.Root, To: into.Root, Live: true}
		var err error
		for _, path := range slices.Backward(undone) {
			err = errors.Join(err, merge.Revert(path))
		}
		if err := errors.Join(err, merge.Apply(made), finishEtc(from, into, ledger), durable.SyncFilesystem(into.Root)); err != nil {
			return err
		}
		record.Carried.Changes = now
		return file.Save(record)
	}})
}

// StartRecords gives d its own records, with the ledger of the deployment whose /etc it has got.
func StartRecords(p *pass.Pass, d, from *sysroot.Deployment, record records.Generation) error {
	store, inherited := p.Records, p.EtcLedger(from)
	if own := store.EtcLedger(d.ID()); inherited != own {
		if err := errors.Join(filetree.Remove(store.GenerationDir(d.ID())), os.MkdirAll(store.GenerationDir(d.ID()), 0o700)); err != nil {
			return err
		}
		if filetree.Exists(inherited) {
			if err := filetree.Replace(inherited, own, d == from); err != nil {
				return err
			}
		}
	}
	return store.Generation(d.ID()).Save(record)
}

// DefaultsOf reads the account files of a tree.
func DefaultsOf(root *tree.Node) accounts.Reader {
	return func(path string) ([]byte, error) { return rootfs.ReadFile(root, path) }
}
