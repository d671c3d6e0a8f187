package files

import (
	"maps"
	"path"
	"slices"
)

// gather returns every path that needs a look: the declared ones, the folders above them, and with
// a nil entry those of the ledger. frozen has the paths that a failed resource still needs.
func (s *Scope) gather(entries []Entry) (byPath map[string]*Entry, frozen map[string]bool) {
	byPath, frozen = make(map[string]*Entry, len(entries)), map[string]bool{}
	freeze := func(name string) {
		for ; name != s.Prefix && !frozen[name]; name = path.Dir(name) {
			frozen[name] = true
		}
	}
	held := map[string]bool{}
	for name, record := range s.Ledger.paths {
		if byPath[name] = nil; s.isFrozen(record.By) || s.isInDoubt(name, entries) {
			held[name] = true
			freeze(name)
		}
	}
	for i, e := range entries {
		if held[e.Path] || s.isFrozen(resourcesOf(e)) {
			freeze(e.Path)
			// A folder that is still declared must not be taken for a mere parent of other paths.
			held[e.Path] = held[e.Path] || s.Ledger.paths[e.Path].SetOwner
			continue
		}
		byPath[e.Path] = &entries[i]
		if !e.needsParents() || e.Path == s.Prefix {
			continue
		}
		// Entries are sorted, so a folder that is declared itself has been seen.
		for dir := path.Dir(e.Path); dir != s.Prefix && !held[dir]; dir = path.Dir(dir) {
			implied := Entry{Path: dir, Kind: Folder, Perm: 0o755, KeepPerm: true, Claims: e.Claims[:1]}
			if declared := byPath[dir]; declared != nil && declared.Kind != Existing {
				break
			} else if declared != nil {
				implied.Owner, implied.Claims = declared.Owner, slices.Concat(implied.Claims, declared.Claims)
			}
			byPath[dir] = &implied
		}
	}
	return byPath, frozen
}

// leftAlone returns the paths for Left, from what gather has found.
func (s *Scope) leftAlone(entries []Entry, byPath map[string]*Entry, frozen map[string]bool) map[string]bool {
	left := map[string]bool{}
	for name := range frozen {
		if byPath[name] == nil {
			left[name] = true
		} else if e, isDeclared := entryAt(entries, name); isDeclared && s.isLeftAlone(e, entries) {
			left[name] = false
		}
	}
	return left
}

// isLeftAlone reports whether the path of one of some entries stays as it is, because a resource has failed.
func (s *Scope) isLeftAlone(e Entry, entries []Entry) bool {
	return s.isFrozen(resourcesOf(e)) || s.isFrozen(s.Ledger.paths[e.Path].By) || s.isInDoubt(e.Path, entries)
}

// isInDoubt reports whether a path on record may have moved to a resource whose paths are not known.
func (s *Scope) isInDoubt(name string, entries []Entry) bool {
	if s.IsGone == nil {
		return false
	}
	record, isOnRecord := s.Ledger.paths[name]
	isMereParent := record.Wrote.has(markFolder) && !record.SetOwner && isParent(name, entries)
	if !isOnRecord || record.Lingers || isMereParent || s.isFrozen(record.By) {
		return false
	}
	_, isDeclared := entryAt(entries, name)
	return !isDeclared || slices.ContainsFunc(record.By, s.IsGone)
}

// InDoubt lists those paths, sorted.
func (s *Scope) InDoubt(entries []Entry) (names []string) {
	if s.IsGone == nil {
		return nil
	}
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s.Ledger.paths)), func(name string) bool { return !s.isInDoubt(name, entries) })
}

func (s *Scope) isFrozen(by []Resource) bool {
	return s.Frozen != nil && slices.ContainsFunc(by, s.Frozen)
}

func resourcesOf(e Entry) []Resource {
	var resources []Resource
	for _, claim := range e.Claims {
		if !slices.Contains(resources, claim.Resource) {
			resources = append(resources, claim.Resource)
		}
	}
	return resources
}
