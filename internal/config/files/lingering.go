package files

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"reconcile/internal/config/accounts"
	"reconcile/internal/sys/rootpath"
)

// A path of /var lingers when it is declared no more, and waits for --prune to take it back. Until then
// it is a part of how a generation has run, so a rollback has to find it as it was.

// ByPath is the order of entries from Compose.
func ByPath(a, b Entry) int { return strings.Compare(a.Path, b.Path) }

// Lingering lists, sorted, the paths of the ledger that the sorted entries do not declare. A folder that
// they need only as a parent counts if a manifest has decided its owner or mode.
func (l *Ledger) Lingering(entries []Entry) (names []string) {
	for name, record := range l.paths {
		at, isDeclared := slices.BinarySearchFunc(entries, Entry{Path: name}, ByPath)
		below, _ := slices.BinarySearchFunc(entries, Entry{Path: name + "/"}, ByPath)
		isParent := isDeclared || below < len(entries) && rootpath.Under(entries[below].Path, name)
		if record.AsFound || isDeclared && !entries[at].isMereParent() || isParent && !record.SetOwner {
			continue
		}
		names = append(names, name)
	}
	slices.Sort(names)
	return names
}

// lingers reports whether a step would take a declared owner or mode from a folder that is now a mere
// parent, before its time.
func (p *Plan) lingers(st *step, planned map[string]*step) bool {
	isParent := st.entry != nil && st.entry.isMereParent() && st.current.Mode.IsDir()
	return isParent && st.differs && st.known && st.old.SetOwner && !st.restores && !p.withdraws(st.path, planned)
}

// Stamp sums up what manifests have last done to a path. It is empty if that is not on record.
func (l *Ledger) Stamp(name string) string {
	record := l.paths[name]
	switch {
	case record.AsFound:
		return "as found"
	case record.Gave != nil:
		return fmt.Sprint(record.Wrote, " ", *record.Gave)
	case record.WroteAs != nil:
		return fmt.Sprint(record.Wrote, " ", *record.WroteAs)
	}
	return string(record.Wrote)
}

// Recall returns entries that would make some sorted paths as manifests have last left them. Content is
// looked for in the declarations. A path is left out if too little is known of it, or if it is absent.
func (l *Ledger) Recall(names []string, declarations []*Declaration) (entries []Entry) {
	for _, name := range names {
		record := l.paths[name]
		e, isKnown := record.recall(name, declarations)
		if !isKnown {
			continue
		}
		e.Path, e.Written, e.Units, e.Claims = name, "", record.Units, nil
		for _, resource := range record.By {
			e.Claims = append(e.Claims, Claim{Resource: resource})
		}
		entries = append(entries, e)
	}
	return entries
}

func (r Record) recall(name string, declarations []*Declaration) (e Entry, isKnown bool) {
	perm, isMade := r.madeWith()
	switch {
	case r.Gave != nil && r.SetMode:
		return Entry{Kind: Folder, Perm: r.Gave.Perm, Owner: r.Gave.owner()}, true
	case r.Gave != nil && isMade:
		return Entry{Kind: Folder, Perm: perm, KeepPerm: true, Owner: r.Gave.owner()}, true
	case r.Gave != nil:
		return Entry{Kind: Existing, Owner: r.Gave.owner()}, true
	case isMade:
		return Entry{Kind: Folder, Perm: perm, KeepPerm: true}, true
	case r.WroteAs == nil:
		return Entry{}, false
	}
	for _, d := range declarations {
		for _, entries := range [][]Entry{d.Entries, d.Former} {
			i, found := slices.BinarySearchFunc(entries, Entry{Path: name}, ByPath)
			if found && entries[i].Kind != Existing && markOf(entries[i]) == r.Wrote {
				e = entries[i]
				e.Perm, e.Owner, e.Content.Secret = r.WroteAs.Perm, r.WroteAs.owner(), r.Secret
				return e, true
			}
		}
	}
	return Entry{}, false
}

func (a Access) owner() accounts.Owner {
	return accounts.Owner{User: strconv.FormatUint(uint64(a.UID), 10), Group: strconv.FormatUint(uint64(a.GID), 10)}
}

// Revive returns the entries that a rollback to a declaration applies: its own, and those of its
// lingering paths that a later manifest has changed. All others of them are spared.
func (s *Scope) Revive(d *Declaration) (entries []Entry, spared []string) {
	byPath := map[string]Entry{}
	for i, name := range d.Lingering {
		stamp := s.Ledger.Stamp(name)
		at, isKnown := slices.BinarySearchFunc(d.Former, Entry{Path: name}, ByPath)
		if isKnown && d.Former[at].Kind == Existing {
			original, _ := s.Original(name) // what cannot be read can have no owner either
			isKnown = original.Exists()
		}
		switch {
		case i >= len(d.LingeringAs) || stamp == "" || stamp == d.LingeringAs[i]:
			spared = append(spared, name)
		case isKnown:
			byPath[name] = d.Former[at]
		case s.Ledger.paths[name].SetOwner:
			spared = append(spared, name) // to take it back could open it to more than either generation did
		}
	}
	if len(byPath) == 0 {
		return d.Entries, spared
	}
	for _, e := range d.Entries {
		if _, isRevived := byPath[e.Path]; !isRevived {
			byPath[e.Path] = e
		}
	}
	return slices.SortedFunc(maps.Values(byPath), ByPath), spared
}
