package files

import "slices"

// KeepFailed gives the paths of the resources that have failed the entries that they had before, since
// a pass leaves those as they are. before may be nil.
func (d Declaration) KeepFailed(before *Declaration, failed []Resource) Declaration {
	hasFailed := func(e Entry) bool {
		return slices.ContainsFunc(e.Claims, func(c Claim) bool { return slices.Contains(failed, c.Resource) })
	}
	var kept []Entry
	d.Unknown = failed
	if before != nil {
		kept = slices.DeleteFunc(slices.Clone(before.Entries), func(e Entry) bool {
			now, _ := entryAt(d.Entries, e.Path)
			return !hasFailed(e) && !hasFailed(now)
		})
		d.Unknown = slices.DeleteFunc(slices.Clone(before.Unknown), func(r Resource) bool { return !slices.Contains(failed, r) })
	}
	applied := slices.DeleteFunc(slices.Clone(d.Entries), hasFailed)
	var awaited []Entry
	for _, e := range d.Entries {
		was, isKept := entryAt(kept, e.Path)
		isAsBefore := isKept && was.isPrivateFolder() && was.Perm == e.Perm && was.Owner == e.Owner
		if (isKept || hasFailed(e)) && !isAsBefore && e.coversAny(applied) {
			e.Awaited = true
			awaited = append(awaited, e)
		}
	}
	// Of several entries for one path, the first stays.
	entries := slices.Concat(awaited, kept, applied)
	slices.SortStableFunc(entries, ByPath)
	d.Entries = slices.CompactFunc(entries, func(a, b Entry) bool { return a.Path == b.Path })
	return d
}
