package watch

import (
	"context"
	"errors"
	"fmt"

	"reconcile/internal/node"
	"reconcile/internal/pass"
	"reconcile/internal/source/gitsource"
)

// feed supplies a watcher with manifests.
type feed interface {
	// next returns what to converge on. If the newest manifests cannot be used, it returns the last
	// good ones, if there are any, together with the error. poll says that it is time to ask a server.
	next(ctx context.Context, poll bool) (*pass.Desired, gitsource.Revision, error)
	// hasChanged reports whether the manifests' folders differ from what next has last read.
	hasChanged() bool
	// wasEdited reports whether next has found the manifests edited by somebody else.
	wasEdited() bool
	close()
}

// gitFeed reads manifests from a clone that only it writes to.
type gitFeed struct {
	node    node.Node
	clone   *gitsource.Clone
	failure error // of the last poll
}

func (*gitFeed) hasChanged() bool { return false }

func (*gitFeed) wasEdited() bool { return false }

func (f *gitFeed) close() {
	if f.clone != nil {
		f.clone.Close()
	}
	f.clone = nil
}

func (f *gitFeed) next(ctx context.Context, poll bool) (*pass.Desired, gitsource.Revision, error) {
	var err error
	// The clone is locked for one pass only, so that `apply --git` can run beside a watcher.
	if f.clone, err = f.node.Git.Open(ctx); err != nil {
		return nil, "", err
	}
	var desired *pass.Desired
	// A clone that has lost its last good revision cannot wait for the next poll.
	var revision gitsource.Revision
	if !poll {
		revision = f.clone.LastGood(ctx)
	}
	if poll || f.failure == nil && revision == "" {
		var newest gitsource.Revision
		if newest, f.failure = f.clone.Fetch(ctx); f.failure == nil {
			desired, f.failure = f.use(ctx, newest)
		}
		if f.failure == nil {
			return desired, newest, nil
		}
		revision = f.clone.LastGood(ctx)
	}
	if revision == "" {
		return nil, "", f.failure
	}
	// It is checked out and read anew, since the files that its manifests name must be its own.
	if desired, err = f.use(ctx, revision); err != nil {
		return nil, "", errors.Join(f.failure, err)
	}
	return desired, revision, f.failure
}

// use puts a revision in force, unless it is worse than the one that is.
func (f *gitFeed) use(ctx context.Context, revision gitsource.Revision) (*pass.Desired, error) {
	desired, err := f.node.DeclareRevision(ctx, f.clone, revision)
	if err != nil {
		return nil, err
	}
	faults := pass.Check(desired).Err()
	if faults == nil {
		return desired, f.clone.MarkGood(ctx, revision)
	}
	if good := f.clone.LastGood(ctx); good != "" && good != revision && !f.clone.IsFaulty(good) {
		return nil, fmt.Errorf("the manifests of revision %.12s are invalid:\n%w", revision, faults)
	}
	// With nothing better to go on, the resources that are sound converge.
	return desired, f.clone.MarkFaulty(ctx, revision)
}
