package upkeep

import (
	"context"
	"fmt"
	"path"
	"slices"

	"reconcile/internal/config/files"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/sys/rootpath"
)

// Keep brings a generation's /etc, and with withVar its stateroot's /var, in line with what was last
// declared for it. It needs no manifests. Paths of /var that were declared only later are taken back.
func Keep(ctx context.Context, p *pass.Pass, d *sysroot.Deployment, withVar bool) {
	id := pass.ResourceOf(d)
	declared, err := declarationOf(p, d).Load(positionOf(d))
	if declared == nil && err == nil {
		declared, err = inherit(ctx, p, d)
	}
	if err != nil {
		p.Fail(id, err)
		return
	}
	unknown := fmt.Sprintf("what was declared for generation %s is not on record, so its files stay as they are", d)
	if declared == nil {
		p.Note(id, unknown)
		return
	}
	tree, _ := p.Stored(d.Commit) // without it, what the tree has put in /var counts as data
	t, err := newTarget(p, d.Stateroot, p.Sysroot.Var(d.Stateroot), d, true, tree)
	stored := declared.Entries
	if err == nil && len(stored) > 0 {
		declared.Entries = t.resolveAgain(stored)
		err = t.Learn(declared.Entries)
	}
	if err != nil {
		p.Fail(id, err)
		return
	}
	if isStale(p, d, declared) || t.etc.Ledger.IsFromEarlierVersion() {
		p.Note(id, unknown)
		return
	}
	failed := slices.Clone(declared.Unknown)
	for _, scope := range t.scopes() {
		scope.Frozen = func(resource files.Resource) bool { return slices.Contains(failed, resource) }
	}
	t.variable.Withdraw, t.variable.Rewind = true, !p.Prune
	if !p.Prune {
		t.variable.Spared = slices.Sorted(slices.Values(slices.Concat(declared.Lingering, t.leftBehind(stored))))
	}
	scopes := []*files.Scope{t.etc}
	if withVar {
		scopes = t.scopes()
	}
	t.variable.FollowMovedFiles(rootpath.Once(t.Readlink))
	var laid []files.Change
	for _, scope := range scopes {
		entries := within(scope, declared.Entries)
		plan := scope.Plan(entries)
		for len(plan.Faults) > 0 {
			for _, fault := range plan.Faults {
				p.Fail(pass.IDOf(fault.Resource), fault)
				failed = append(failed, fault.Resource)
			}
			plan = scope.Plan(entries)
		}
		outcome := job{pass: p, id: id, generation: d}.carryOut(ctx, scope, plan)
		laid = append(laid, outcome.Changes...)
		for _, fault := range slices.Concat(plan.Spoiled, outcome.Failed) {
			p.Fail(pass.IDOf(fault.Resource), fault)
		}
		for _, e := range entries {
			p.Upkeep.Watched = append(p.Upkeep.Watched, scope.Current.(*files.Disk).HostPath(e.Path))
			p.Upkeep.Kept = append(p.Upkeep.Kept, e.Units...)
		}
	}
	t.report(ctx, p, id, positionOf(d), declared.Report, laid)
	notifyUnits(ctx, p)
}

// resolveAgain follows the symlinks that root has made or changed since the entries were stored, as when
// data has moved to another disk. If that cannot be done, the plan finds such a symlink in the way.
func (t *Target) resolveAgain(stored []files.Entry) []files.Entry {
	written := slices.Clone(stored)
	for i, e := range written {
		// A symlink on the way may be one that is followed no more.
		if dir, err := rootpath.Resolve(path.Dir(e.Written), t.Readlink); e.Written != "" && err == nil && !t.isBlocked(dir) {
			written[i].Path = e.Written
		}
	}
	entries, faults := files.Compose(written, rootpath.Once(t.Readlink))
	if len(faults) > 0 || slices.ContainsFunc(entries, func(e files.Entry) bool { return t.scopeOf(e.Path) == nil }) {
		return stored
	}
	return entries
}

// isBlocked reports whether a resolved path still has a symlink in it.
func (t *Target) isBlocked(name string) bool {
	for ; name != "/"; name = path.Dir(name) {
		if state, _ := t.original(name); state.Mode.IsSymlink() { // the plan reports what cannot be read
			return true
		}
	}
	return false
}

// leftBehind lists the files that were laid through a symlink, and are still as they were then. If that
// leads elsewhere now, they wait for --prune, as they would in any other pass.
func (t *Target) leftBehind(stored []files.Entry) (names []string) {
	for _, e := range stored {
		record, _ := t.variable.Ledger.Lookup(e.Path)
		isUnchanged := !record.Replaced || record.HasWritten(e)
		if e.Written != "" && isUnchanged && !t.isBlocked(path.Dir(e.Path)) {
			names = append(names, e.Path)
		}
	}
	return names
}
