package files

import (
	"slices"

	"reconcile/internal/sys/rootpath"
)

// Failures says how far the paths of a pass with failed resources have got.
type Failures struct {
	Resources []Resource
	Closed    []string // their private folders that have been made as declared
	Waiting   []string // the files of others that wait for one that has not
}

// Add notes what has become of the entries that lie in a scope.
func (f *Failures) Add(s *Scope, entries []Entry) {
	var unclosed []Entry
	for _, e := range entries {
		switch {
		case !rootpath.Under(e.Path, s.Prefix):
		case e.Kind == File && e.isOpen() && !s.Ledger.paths[e.Path].hasWritten(e):
			if _, waits := folderAbove(e.Path, unclosed); waits {
				f.Waiting = append(f.Waiting, e.Path)
			}
		case !e.isPrivateFolder() || !s.isLeftAlone(e):
		case !s.isClosed(e):
			unclosed = append(unclosed, e)
		case s.hasClosed(e):
			f.Closed = append(f.Closed, e.Path)
		}
	}
}

// KeepFailed gives the paths that a pass has left alone the entries that they had before, which may be nil.
// So a rollback comes back to what there was, and writes no file without the private folder above it.
func (d Declaration) KeepFailed(before *Declaration, f Failures) Declaration {
	isLeft := func(e Entry) bool {
		hasFailed := slices.ContainsFunc(e.Claims, func(c Claim) bool { return slices.Contains(f.Resources, c.Resource) })
		return hasFailed && !slices.Contains(f.Closed, e.Path) || slices.Contains(f.Waiting, e.Path)
	}
	var kept []Entry
	d.Unknown = f.Resources
	if before != nil {
		kept = slices.DeleteFunc(slices.Clone(before.Entries), func(e Entry) bool {
			now, _ := entryAt(d.Entries, e.Path)
			return !isLeft(e) && (!e.isPrivateFolder() || !isLeft(now))
		})
		d.Unknown = slices.DeleteFunc(slices.Clone(before.Unknown), func(r Resource) bool { return !slices.Contains(f.Resources, r) })
	}
	// Of two entries for one path, the first stays.
	entries := slices.Concat(kept, slices.DeleteFunc(slices.Clone(d.Entries), isLeft))
	slices.SortStableFunc(entries, ByPath)
	d.Entries = slices.CompactFunc(entries, func(a, b Entry) bool { return a.Path == b.Path })
	return d
}
