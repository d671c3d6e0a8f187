package watch

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	v1 "reconcile/api/v1"
	"reconcile/internal/pass"
	"reconcile/internal/source/gitsource"
	"reconcile/internal/sys/dirwatch"
)

const (
	// doubtFor is how long manifests that have lost something must stay so to be believed. A file that
	// is being rewritten in place looks just like one from which the rest was deleted.
	doubtFor = 2 * time.Second
	// A pass gives up waiting for a consistent view after this long, and this many attempts.
	patience = 3 * time.Second
	minReads = 5
	// ownAfter is the number of reads in a row during which, and between none of which, a file must
	// have changed to count as written by a variables script.
	ownAfter = 3
)

// folderFeed reads manifests from folders that others write to at any time.
type folderFeed struct {
	engine        pass.Engine
	manifests     pass.Manifests
	sysroot       string
	watcher       *dirwatch.Watcher
	sourceWatcher *dirwatch.Watcher

	good     *pass.Desired
	goodView dirwatch.View // at which good was read
	inputs   []string
	sources  []string

	seen      dirwatch.View  // at the end of the last read
	written   map[string]int // for each path that changed during it, the reads in a row of which that is true
	runsCode  bool           // reading the manifests runs a script
	unsettled bool           // the last pass gave up waiting
	isEdited  bool           // the last pass found a manifest changed
}

func (f *folderFeed) close() {}

// skipped lists what a pass itself writes to, should that lie in the folders.
func (f *folderFeed) skipped() []string {
	return []string{f.sysroot, "/proc/self/fd/1", "/proc/self/fd/2"}
}

func (f *folderFeed) look() dirwatch.View {
	return dirwatch.Look(slices.Concat(f.manifests.Paths, f.inputs), append(f.skipped(), f.sources...))
}

func (f *folderFeed) hasChanged() bool { return f.unsettled || len(f.look().Since(f.seen)) > 0 }

func (f *folderFeed) wasEdited() bool { return f.isEdited }

// read returns those of the paths that the manifests are known to be read from, and that reading
// them does not write.
func (f *folderFeed) read(paths []string) []string {
	isNamed := dirwatch.Within(f.inputs, f.manifests.Paths)
	return slices.DeleteFunc(slices.Clone(paths), func(path string) bool {
		return !dirwatch.IsManifest(path) && !isNamed(path) || f.runsCode && f.written[path] >= ownAfter
	})
}

// reading is one attempt at a consistent view.
type reading struct {
	desired *pass.Desired
	err     error
	// unrest says why the view is not consistent, if it is not.
	unrest error
}

func (f *folderFeed) readOnce(ctx context.Context, isFirst bool) (r reading) {
	var locks []string
	for _, path := range f.manifests.Paths {
		if lock := dirwatch.GitLock(path); lock != "" {
			locks = append(locks, lock)
		}
	}
	// Watching starts before reading, so that no change falls between the two.
	f.watcher.Watch(slices.Concat(f.manifests.Paths, f.inputs), locks, append(f.skipped(), f.sources...))
	f.sourceWatcher.Watch(f.sources, nil, f.skipped())
	if len(locks) > 0 {
		r.unrest = fmt.Errorf("git is writing to them; if no git is running, remove %s", locks[0])
		return r
	}
	before := f.look()
	r.desired, r.err = f.engine.Declare(ctx, f.manifests)
	after := f.look()
	changed := after.Since(before)
	isSurprise := f.countWrites(before, changed)
	f.seen = after
	if r.desired != nil {
		f.runsCode = slices.ContainsFunc(v1.OfKind[*v1.Variables](r.desired.Resources), func(v *v1.Variables) bool { return v.Spec.Exec })
	}
	switch moving := f.read(changed); {
	case r.desired != nil && (!slices.Equal(f.inputs, r.desired.Inputs) || !slices.Equal(f.sources, r.desired.Sources)):
		f.inputs, f.sources = r.desired.Inputs, r.desired.Sources // these have yet to be looked at
		r.unrest = errors.New("they keep naming other files")
	case len(moving) > 0:
		r.unrest = fmt.Errorf("%s keeps changing", moving[0])
	case slices.ContainsFunc(f.manifests.Paths, func(path string) bool { return dirwatch.GitLock(path) != "" }):
		r.unrest = errors.New("git keeps writing to them")
	case isSurprise && isFirst:
		// A script may have read that file, or an error be about it, so it is worth one more look.
		r.unrest = fmt.Errorf("%s has changed", changed[0])
	}
	return r
}

// countWrites reports whether a path has changed during this read that did not during the last.
func (f *folderFeed) countWrites(before dirwatch.View, changed []string) (isSurprise bool) {
	written := map[string]int{}
	for _, path := range changed {
		written[path] = 1
		if before.Stamps[path] == f.seen.Stamps[path] {
			written[path] += f.written[path]
		}
		isSurprise = isSurprise || f.written[path] == 0
	}
	f.written = written
	return isSurprise
}

func (f *folderFeed) next(ctx context.Context, _ bool) (*pass.Desired, gitsource.Revision, error) {
	f.unsettled, f.isEdited = false, false
	started := time.Now()
	var doubted dirwatch.View // has stayed as it is for doubtFor
	for reads := 1; ; reads++ {
		r := f.readOnce(ctx, reads == 1)
		if r.unrest == nil {
			if err := f.fault(r); err != nil {
				return f.stale(), "", err
			}
			if !f.hasLost(r.desired) || doubted.Stamps != nil && len(f.read(f.seen.Since(doubted))) == 0 {
				f.isEdited = slices.ContainsFunc(f.read(f.seen.Since(f.goodView)), dirwatch.IsManifest)
				f.good, f.goodView = r.desired, f.seen
				return r.desired, "", nil
			}
			if doubted, r.unrest = f.waitOutDoubt(ctx); r.unrest == nil {
				continue
			}
		}
		if reads >= minReads && time.Since(started) > patience {
			f.unsettled = true
			return f.stale(), "", fmt.Errorf("the manifests in %s do not come to rest: %w", strings.Join(f.manifests.Paths, ", "), r.unrest)
		}
		if err := sleep(ctx, min(time.Duration(reads)*debounce, 10*debounce)); err != nil {
			return nil, "", err
		}
	}
}

// fault says why consistent manifests cannot be used. With nothing better to go on, the resources
// that are sound converge.
func (f *folderFeed) fault(r reading) error {
	if r.err == nil && f.good != nil && pass.Check(f.good).Err() == nil {
		return pass.Check(r.desired).Err()
	}
	return r.err
}

// waitOutDoubt returns the view that was last read, if it stays as it is for doubtFor.
func (f *folderFeed) waitOutDoubt(ctx context.Context) (dirwatch.View, error) {
	for deadline := time.Now().Add(doubtFor); time.Now().Before(deadline); {
		if err := sleep(ctx, doubtFor/10); err != nil {
			return dirwatch.View{}, err
		}
		if moving := f.read(f.look().Since(f.seen)); len(moving) > 0 {
			return dirwatch.View{}, fmt.Errorf("%s keeps changing", moving[0])
		}
	}
	return f.seen, nil
}

func sleep(ctx context.Context, pause time.Duration) error {
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(pause):
		return nil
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
func (f *folderFeed) hasLost(desired *pass.Desired) bool {
	if f.good == nil {
		return false
	}
	for _, path := range f.read(slices.Collect(maps.Keys(f.seen.Empty))) {
		if !f.goodView.Empty[path] {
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
