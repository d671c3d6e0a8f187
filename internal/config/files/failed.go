package files

import (
	"slices"

	"reconcile/internal/sys/rootpath"
)

// Failures says how far the paths of a pass with failed resources have got.
type Failures struct {
	resources []Resource
	closed    map[string]bool // their private folders that have been made as declared
	waiting   map[string]bool // the paths of others that wait for them
}

// NewFailures starts with the resources that have failed.
func NewFailures(resources []Resource) *Failures {
	return &Failures{resources, map[string]bool{}, map[string]bool{}}
}

// Add notes what has become of the entries that lie in a scope.
func (f *Failures) Add(s *Scope, entries []Entry) {
	for _, name := range s.InDoubt(entries) {
		f.waiting[name] = true
		for _, by := range s.Ledger.paths[name].By {
			if s.IsGone(by) && !slices.Contains(f.resources, by) {
				f.resources = append(f.resources, by)
			}
		}
	}
	var unclosed []Entry
	for _, e := range entries {
		switch {
		case !rootpath.Under(e.Path, s.Prefix):
		case e.Kind == File && e.isOpen() && !s.Ledger.paths[e.Path].hasWritten(e):
			if _, waits := folderAbove(e.Path, unclosed); waits {
				f.waiting[e.Path] = true
			}
		case !e.isPrivateFolder() || !s.isLeftAlone(e, entries):
		case !s.isClosed(e):
			unclosed = append(unclosed, e)
		case s.hasClosed(e):
			f.closed[e.Path] = true
		}
	}
}

// KeepFailed gives the paths that a pass has left alone the entries that they had before, which may be nil.
// So a rollback comes back to what there was, and writes no file without the private folder above it.
func (d Declaration) KeepFailed(before *Declaration, f *Failures) Declaration {
	isLeft := func(e Entry) bool {
		hasFailed := slices.ContainsFunc(e.Claims, func(c Claim) bool { return slices.Contains(f.resources, c.Resource) })
		return hasFailed && !f.closed[e.Path] || f.waiting[e.Path]
	}
	var kept []Entry
	d.Unknown = f.resources
	if before != nil {
		kept = slices.DeleteFunc(slices.Clone(before.Entries), func(e Entry) bool {
			now, isDeclared := entryAt(d.Entries, e.Path)
			hasMoved := e.isPrivateFolder() && isDeclared && isLeft(now)
			return !isLeft(e) && !hasMoved
		})
		d.Unknown = slices.DeleteFunc(slices.Clone(before.Unknown), func(r Resource) bool { return !slices.Contains(f.resources, r) })
	}
	// Of two entries for one path, the first stays.
	entries := slices.Concat(kept, slices.DeleteFunc(slices.Clone(d.Entries), isLeft))
	slices.SortStableFunc(entries, ByPath)
	d.Entries = slices.CompactFunc(entries, func(a, b Entry) bool { return a.Path == b.Path })
	return d
}
