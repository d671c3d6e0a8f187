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
	node     node.Node
	clone    *gitsource.Clone
	good     *pass.Desired
	revision gitsource.Revision // of good
	failure  error              // of the last poll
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
	if poll {
		var newest gitsource.Revision
		if newest, f.failure = f.clone.Fetch(ctx); f.failure == nil {
			f.failure = f.use(ctx, newest)
		}
		if f.failure == nil {
			return f.good, f.revision, nil
		}
	}
	// The files that the good manifests name must be theirs again, too.
	if revision := f.clone.LastGood(ctx); revision != "" {
		err = f.use(ctx, revision)
	}
	if err != nil {
		return nil, "", errors.Join(f.failure, err)
	}
	return f.good, f.revision, f.failure
}

func (f *gitFeed) use(ctx context.Context, revision gitsource.Revision) error {
	desired, err := f.node.DeclareRevision(ctx, f.clone, revision)
	if err != nil {
		return err
	}
	// With nothing better to go on, the resources that are sound converge.
	if faults := pass.Check(desired).Err(); faults != nil {
		if good := f.clone.LastGood(ctx); good != "" && good != revision {
			return fmt.Errorf("the manifests of revision %.12s are invalid:\n%w", revision, faults)
		}
		f.good, f.revision = desired, revision
		return nil
	}
	f.good, f.revision = desired, revision
	return f.clone.MarkGood(ctx, revision)
}
