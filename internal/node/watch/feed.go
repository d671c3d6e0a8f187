package watch

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	v1 "reconcile/api/v1"
	"reconcile/internal/node"
	"reconcile/internal/pass"
	"reconcile/internal/source/gitsource"
	"reconcile/internal/sys/dirwatch"
)

// feed supplies a watcher with manifests.
type feed interface {
	// next returns what to converge on. If the newest manifests cannot be used, it returns the last
	// good ones, if there are any, together with the error. poll says that it is time to ask a server.
	next(ctx context.Context, poll bool) (*pass.Desired, gitsource.Revision, error)
	close()
}

// folderFeed reads manifests from folders that others write to at any time.
type folderFeed struct {
	engine    pass.Engine
	manifests pass.Manifests
	sysroot   string
	watcher   *dirwatch.Watcher

	good    *pass.Desired
	view    dirwatch.View // at which the manifests were last read
	inputs  []string
	sources []string
}

func (f *folderFeed) close() {}

// doubtFor is how long manifests that have lost something must stay so to be believed. A file that
// is being rewritten in place looks just like one from which the rest was deleted.
const doubtFor = 2 * time.Second

func (f *folderFeed) look() dirwatch.View {
	return dirwatch.Look(slices.Concat(f.manifests.Paths, f.inputs), append([]string{f.sysroot}, f.sources...))
}

func (f *folderFeed) next(ctx context.Context, _ bool) (*pass.Desired, gitsource.Revision, error) {
	for doubted := (dirwatch.View{}); ; {
		// Watching starts before reading, so that no change falls between the two.
		f.watcher.Watch(slices.Concat(f.manifests.Paths, f.inputs, f.sources), nil, []string{f.sysroot})
		before := f.look()
		desired, err := f.engine.Declare(ctx, f.manifests)
		consistent := before.Stamp == f.look().Stamp && !slices.ContainsFunc(f.manifests.Paths, dirwatch.GitIsWriting)
		if desired != nil && (!slices.Equal(f.inputs, desired.Inputs) || !slices.Equal(f.sources, desired.Sources)) {
			f.inputs, f.sources, consistent = desired.Inputs, desired.Sources, false // these have yet to be looked at
		}
		pause := debounce
		switch {
		case !consistent:
		case err == nil && f.good != nil && pass.Check(desired).Err() != nil && pass.Check(f.good).Err() == nil:
			return f.stale(), "", pass.Check(desired).Err()
		case err == nil && f.hasLost(desired, before) && doubted.Stamp != before.Stamp:
			doubted, pause = before, doubtFor
		case err != nil:
			return f.stale(), "", err
		default:
			f.good, f.view = desired, before
			return desired, "", nil
		}
		select {
		case <-ctx.Done():
			return nil, "", context.Cause(ctx)
		case <-f.watcher.Changed:
			settle(ctx, f.watcher)
			doubted = dirwatch.View{}
		case <-time.After(pause):
		}
	}
}

// stale returns the last good manifests. The folder's sources may have changed along with the new
// ones, and must not be deployed with the old files.
func (f *folderFeed) stale() *pass.Desired {
	if f.good == nil {
		return nil
	}
	stale := *f.good
	stale.Outdated = true
	return &stale
}

// hasLost reports whether something that the last good manifests declared is gone or empty.
func (f *folderFeed) hasLost(desired *pass.Desired, view dirwatch.View) bool {
	if f.good == nil {
		return false
	}
	for path := range view.Empty {
		if !f.view.Empty[path] {
			return true
		}
	}
	now := inventory(desired)
	for item := range inventory(f.good) {
		if !now[item] {
			return true
		}
	}
	return false
}

// inventory lists what manifests declare, without the values that an ordinary edit changes.
func inventory(desired *pass.Desired) map[string]bool {
	items := map[string]bool{}
	for _, resource := range desired.Resources {
		head := resource.Head()
		for field := range head.Positions {
			if !strings.HasSuffix(field, ".text") {
				items[head.ID().String()+field] = true
			}
		}
	}
	for name, stateroot := range desired.Stateroots {
		for _, e := range stateroot.Files {
			items[fmt.Sprint(name, e.Path, e.Kind)] = true
		}
		for _, file := range stateroot.Packages {
			items[name+file.Slot()] = true
		}
	}
	for name := range desired.Variables {
		items[string(v1.KindVariables)+name] = true
	}
	return items
}

// gitFeed reads manifests from a clone that only it writes to.
type gitFeed struct {
	node     node.Node
	clone    *gitsource.Clone
	good     *pass.Desired
	revision gitsource.Revision // of good
	failure  error              // of the last poll
}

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
