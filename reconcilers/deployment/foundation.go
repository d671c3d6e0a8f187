package deployment

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"reconcile/internal/config/accounts"
	"reconcile/internal/node/numbers"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/pass"
	"reconcile/internal/source/rootfs"
	"reconcile/internal/sys/inode"
)

// shapeAll starts the foundations of the Lines that no rejection holds.
func shapeAll(ctx context.Context, p *pass.Pass) {
	goesBack := p.Sysroot.Booted != nil && pass.ReadsGeneration(p.Desired)
	eachLine(func(ctx context.Context, w work) error {
		w.Content = w.digest()
		w.Content.GoesBack = goesBack
		w.Inputs = w.Content.Inputs
		return w.checkRejections(ctx)
	})(ctx, p)
	if i := slices.IndexFunc(p.Lines, p.IsDefault); i >= 0 && !p.Lines[i].IsActive() {
		// A default that has failed in this pass is as held as it was in the last.
		survey, reason := pass.SurveyOf(p), cmp.Or(p.Lines[i].Rejected, pass.Held(p))
		for _, line := range p.Active() {
			if reason != "" && survey.Shelters(pass.Name(line.Head())) {
				line.Rejected = reason
				p.Note(line.ID(), "it stays as it is, since the machine has fallen back on it")
			}
		}
	}
	eachLine(startFoundation)(ctx, p)
}

// startFoundation starts the Line's foundation: its base with packages and the machine's account numbers.
// That is costly to make, so a generation that has the same one lends it.
func startFoundation(ctx context.Context, w work) (err error) {
	for _, d := range w.candidates() {
		if origin := pass.OriginOf(d); origin.Base == w.Base.Sum && origin.Packages.Active == w.Packages.Active && w.pass.HasCommit(origin.Foundation) {
			w.Foundation, err = w.pass.Stored(origin.Foundation)
			return err
		}
	}
	if !pass.BeginBuild(w.pass, w.Line) {
		return nil
	}
	w.Foundation, w.Refounded = w.Base, true
	if w.Base.Tree == nil {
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

// renumberAll has the new foundations of a stateroot agree on their numbers. The default's come first.
func renumberAll(ctx context.Context, p *pass.Pass) {
	built := map[string][]accounts.DB{}
	for _, isDefault := range []bool{true, false} {
		eachLine(func(ctx context.Context, w work) error {
			if p.IsDefault(w.Line) != isDefault || !w.Refounded || w.Foundation.Tree == nil {
				return nil
			}
			stateroot := w.Spec.Stateroot
			if err := renumber(ctx, w, built[stateroot]); err != nil || w.Stopped || len(p.LinesOf(stateroot)) == 1 {
				return err
			}
			own, err := w.foundationAccounts()
			built[stateroot] = append(built[stateroot], own)
			return err
		})(ctx, p)
	}
}

func (w work) foundationAccounts() (accounts.DB, error) {
	return accounts.Read(func(path string) ([]byte, error) { return rootfs.ReadFile(w.Foundation.Tree, path) })
}

func renumber(ctx context.Context, w work, built []accounts.DB) error {
	machine, err := numbers.Reserved(w.pass, w.Line, built)
	if err != nil {
		return err
	}
	incoming, err := w.foundationAccounts()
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
