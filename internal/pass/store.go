package pass

import (
	"context"

	"reconcile/internal/ostree/gvariant"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/repo"
	"reconcile/internal/ostree/tree"
)

// Snapshot is a commit with its tree. In a plan, what cannot be known without building is zero.
type Snapshot struct {
	Sum object.Checksum
	object.Commit
	Tree *tree.Node // change only a clone of it
}

// Objects reads the sysroot's repository, which need not exist.
func (p *Pass) Objects() object.Reader { return p.preview }

// HasCommit reports whether the repository has a commit with all its objects.
func (p *Pass) HasCommit(sum object.Checksum) bool {
	return !sum.IsZero() && p.Sysroot.Repo != nil && p.Sysroot.Repo.HasComplete(sum)
}

// Stored reads a commit of the repository.
func (p *Pass) Stored(sum object.Checksum) (Snapshot, error) {
	commit, err := object.ReadCommit(p.preview, sum)
	if err != nil {
		return Snapshot{}, err
	}
	return Snapshot{sum, commit, tree.Stored(p.preview, commit.Root)}, nil
}

// Transaction returns the pass's transaction. Only a task's Run may ask for it.
func (p *Pass) Transaction(ctx context.Context) (*repo.Transaction, error) {
	if p.transaction != nil {
		return p.transaction, nil
	}
	if err := p.begin(ctx); err != nil {
		return nil, err
	}
	t, err := p.Sysroot.Repo.Begin(ctx)
	if err != nil {
		return nil, err
	}
	p.transaction, p.untidy, p.mustPrune = t, true, true
	t.Salvage(ctx)
	p.Sysroot.Repo.RemoveAbandoned()
	return t, context.Cause(ctx)
}

// Store returns the place for new objects: a staging folder when applying, and nowhere in a plan.
// So the same code finds out in both what a source comes to, and reads it only once.
func (p *Pass) Store(ctx context.Context) (object.Store, error) {
	if !p.Apply {
		return p.preview, nil
	}
	return p.Transaction(ctx)
}

// Discard drops the objects that were staged for something that has failed.
func (p *Pass) Discard() error {
	t := p.transaction
	if p.transaction = nil; t == nil {
		return nil
	}
	_ = t.Close() // what stays is an abandoned folder, which Finish removes or reports
	return nil
}

// Commit makes a commit of a tree that was written to the Store.
func (p *Pass) Commit(ctx context.Context, commit object.Commit, root *tree.Node) (Snapshot, error) {
	store, err := p.Store(ctx)
	if err != nil {
		return Snapshot{}, err
	}
	sum, err := store.WriteMetadata(object.KindCommit, commit.Encode())
	if err != nil || !p.Apply {
		return Snapshot{sum, commit, root}, err
	}
	if err := p.Publish(ctx, sum); err != nil {
		return Snapshot{}, err
	}
	return p.Stored(sum)
}

// Publish moves what is staged into the repository, where it completes a commit.
func (p *Pass) Publish(ctx context.Context, commit object.Checksum) error {
	transaction, err := p.Transaction(ctx)
	if err == nil {
		err = transaction.Publish(ctx)
	}
	if err != nil {
		return err
	}
	return p.Sysroot.Repo.MarkComplete(commit)
}

// Edit changes a tree.
type Edit func(root *tree.Node) error

// Derive returns from with an edit, as a commit of its own; or from itself, if the edit changes
// nothing. The result depends only on from and the edit.
func (p *Pass) Derive(ctx context.Context, from Snapshot, subject string, edit Edit) (Snapshot, error) {
	store, err := p.Store(ctx)
	if err != nil {
		return Snapshot{}, err
	}
	derived, err := derive(ctx, store, from, subject, edit)
	if err != nil || !p.Apply || derived.Root == from.Root {
		return derived, err
	}
	return p.Commit(ctx, derived.Commit, derived.Tree)
}

// DeriveOnce is Derive for an edit that is cheap and made on every pass. It writes only if the
// repository lacks the result.
func (p *Pass) DeriveOnce(ctx context.Context, from Snapshot, subject string, edit Edit) (Snapshot, error) {
	foreseen, err := derive(ctx, p.preview, from, subject, edit)
	switch {
	case err != nil || !p.Apply:
		return foreseen, err
	case p.HasCommit(foreseen.Sum):
		return p.Stored(foreseen.Sum)
	}
	return p.Derive(ctx, from, subject, edit)
}

func derive(ctx context.Context, store object.Store, from Snapshot, subject string, edit Edit) (derived Snapshot, err error) {
	derived = Snapshot{Tree: from.Tree.Clone(), Commit: object.Commit{Parent: from.Sum, Subject: subject, Time: from.Time, Metadata: gvariant.Dict{}}}
	if err := edit(derived.Tree); err != nil {
		return Snapshot{}, err
	}
	if derived.Root, err = derived.Tree.Write(ctx, store); err != nil || derived.Root == from.Root {
		return from, err
	}
	if version := from.Version(); version != "" {
		derived.Metadata["version"] = gvariant.String(version)
	}
	if !from.Sum.IsZero() {
		derived.Sum = object.Sum(derived.Encode())
	}
	return derived, nil
}
