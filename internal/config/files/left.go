package files

import (
	"errors"
	"slices"

	"reconcile/internal/sys/rootpath"
)

// Left is what a pass has not applied because a resource has failed. A generation's declaration must
// not have it either, or a rollback would come back to what never was.
type Left struct {
	// Folder is one of which nothing was applied, if there is one.
	Folder string
	// Gone lists the resources that are declared no more, and whose paths were left alone.
	Gone []Resource
	// paths is true for one that is as it was, and false for a folder that was only made as a parent.
	paths map[string]bool
}

// waiting marks the error of a path that waits for another. What is below it goes on.
type waiting struct{ error }

func (w waiting) Unwrap() error { return spoiled(w) }

func isWaiting(err error) bool { return errors.As(err, new(waiting)) }

// Add notes what a plan, and carrying it out, have left.
func (l *Left) Add(p *Plan, outcome Outcome) {
	if l.paths == nil {
		l.paths = map[string]bool{}
	}
	for name, isAsBefore := range p.left {
		l.paths[name] = isAsBefore
		for _, by := range p.scope.Ledger.paths[name].By {
			if p.scope.IsGone != nil && p.scope.IsGone(by) && !slices.Contains(l.Gone, by) {
				l.Gone = append(l.Gone, by)
			}
		}
	}
	slices.Sort(l.Gone)
	for _, fault := range slices.Concat(p.Spoiled, outcome.Failed) {
		if isWaiting(fault) {
			l.paths[fault.Path] = true
		}
	}
}

func (l *Left) has(name string) (isLeft, isAsBefore bool) {
	if l.Folder != "" && rootpath.Under(name, l.Folder) {
		return true, true
	}
	isAsBefore, isLeft = l.paths[name]
	return isLeft, isAsBefore
}

// Keep gives the paths that were left the entries that they had before, which may be nil.
func (d Declaration) Keep(before *Declaration, left *Left, failed []Resource) Declaration {
	entries := slices.DeleteFunc(slices.Clone(d.Entries), func(e Entry) bool {
		isLeft, _ := left.has(e.Path)
		return isLeft
	})
	d.Unknown = slices.Concat(failed, left.Gone)
	if before != nil {
		for _, e := range before.Entries {
			if _, isAsBefore := left.has(e.Path); isAsBefore {
				entries = append(entries, e)
			}
		}
		d.Unknown = slices.DeleteFunc(d.Unknown, func(r Resource) bool { return !slices.Contains(before.Unknown, r) })
	}
	slices.SortFunc(entries, ByPath)
	d.Entries = entries
	return d
}

// IsEmpty reports whether nothing was left.
func (l *Left) IsEmpty() bool { return l.Folder == "" && len(l.paths) == 0 }
