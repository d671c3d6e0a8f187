package deployment

import (
	"context"
	"crypto/sha256"
	"fmt"

	"reconcile/internal/config/accounts"
	"reconcile/internal/node/edits"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/pass"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// startFoundation starts the Line's foundation: its base with packages and the machine's account numbers.
// That is costly to make, so a generation that has the same one lends it.
func startFoundation(ctx context.Context, w work) (err error) {
	w.Inputs = w.digestInputs()
	if rejected, err := w.isRejected(ctx); rejected || err != nil {
		return err
	}
	for _, d := range w.pass.Candidates(w.Line) {
		if origin := pass.OriginOf(d); origin.Base == w.Base.Sum && origin.Packages.Active == w.Packages.Active && w.pass.HasCommit(origin.Foundation) {
			w.Foundation, err = w.pass.Stored(origin.Foundation)
			return err
		}
	}
	if !w.pass.MayBuild(w.Line) {
		return nil
	}
	if w.Foundation, w.Refounded = w.Base, true; w.Base.Tree == nil {
		return nil
	}
	// An import has been through this, but a commit from elsewhere may be an ordinary root, or unlabelled.
	top, err := w.Base.Tree.Header()
	if err != nil {
		return err
	}
	w.Foundation, err = w.pass.DeriveOnce(ctx, w.Base, "Reshaped", func(root *tree.Node) error { return shape(root, top.Xattrs.Get(inode.SELinux) == nil) })
	if err != nil {
		return w.sourceError("commit "+w.Base.Sum.Short(), err)
	}
	return nil
}

// digestInputs is zero while the base is not known.
func (w work) digestInputs() object.Checksum {
	if w.Base.Root == (object.Dir{}) {
		return object.Checksum{}
	}
	hash := sha256.New()
	fmt.Fprintf(hash, "%s %s %q %v\n", w.Base.Root.ContentChecksum(), w.Packages.Requested, w.declaredArgs(), w.checks())
	for _, e := range w.Declared.Files {
		e.Digest(hash)
	}
	return object.SumOf(hash)
}

// machineAccounts returns the numbers that /var was written with.
func (w work) machineAccounts() (accounts.DB, error) {
	if w.Predecessor == nil {
		return w.pass.FirstAccounts[w.Spec.Stateroot], nil
	}
	return accounts.Read(rootpath.Dir(w.Predecessor.Root).ReadFile)
}

func renumber(ctx context.Context, w work) error {
	if !w.Refounded || w.Foundation.Tree == nil {
		return nil
	}
	machine, err := w.machineAccounts()
	if err != nil {
		return err
	}
	incoming, err := accounts.Read(edits.DefaultsOf(w.Foundation.Tree))
	renumbering := accounts.Renumber(machine, incoming)
	if err != nil || renumbering.IsEmpty() {
		return err
	}
	reowned := 0
	w.Foundation, err = w.pass.Derive(ctx, w.Foundation, "The machine's account numbers", func(root *tree.Node) (err error) {
		reowned, err = renumbering.Apply(root)
		return err
	})
	w.pass.Do(ctx, pass.Task{Resource: w.ID(), Line: w.Line, Actions: []pass.Action{{
		Verb: pass.Own, Target: "the new tree", Reason: "the machine's account numbers win, so that /var stays right",
		Details: append(renumbering.Describe(), fmt.Sprintf("paths re-owned to match: %d", reowned)),
	}}})
	return err
}
