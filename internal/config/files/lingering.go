package files

import (
	"cmp"
	"fmt"
	"slices"

	"reconcile/internal/config/accounts"
	"reconcile/internal/sys/rootpath"
)

// A path of /var lingers when it is declared no more, and waits for --prune to take it back. It may also
// linger in part: its content or mode while an Ownership still names it, or its owner while it is a parent.

// outlasts reports whether a manifest has decided more of a path than an entry now does.
func (r Record) outlasts(e Entry) bool {
	switch {
	case r.AsFound:
		return false
	case e.Kind == Existing:
		return r.SetMode || r.Replaced && !r.IsAbsent()
	case e.Kind == Folder && e.KeepPerm && !e.Inline:
		return r.SetMode || r.SetOwner && !e.setsOwner()
	}
	return false
}

// Lingering lists, sorted, the paths of the ledger that linger beside some sorted entries.
func (l *Ledger) Lingering(entries []Entry) (names []string) {
	for name, record := range l.paths {
		e, isDeclared := entryAt(entries, name)
		lingers := !record.AsFound
		if isDeclared {
			lingers = record.outlasts(e)
		} else if isParent(name, entries) {
			lingers = record.outlasts(Entry{Kind: Folder, KeepPerm: true})
		}
		if lingers {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// isParent reports whether any of some sorted entries needs a folder.
func isParent(dir string, entries []Entry) bool {
	first, _ := slices.BinarySearchFunc(entries, Entry{Path: dir + "/"}, ByPath)
	for _, e := range entries[first:] {
		if !rootpath.Under(e.Path, dir) {
			break
		}
		if e.needsParents() {
			return true
		}
	}
	return false
}

// waitsForPrune reports whether a path stays as it is, as far as it is declared no more.
func (s *Scope) waitsForPrune(name string) bool {
	_, isSpared := slices.BinarySearch(s.Spared, name)
	return !s.Withdraw || isSpared
}

// leave notes a path that is declared no more, and stays on record.
func (p *Plan) leave(st *step) {
	if p.scope.HoldsData && !st.old.Lingers {
		p.unmarked = append(p.unmarked, st.path)
	}
}

func (p *Plan) markLingering() {
	for _, name := range p.unmarked {
		record := p.scope.Ledger.paths[name]
		record.Lingers = true
		p.scope.Ledger.paths[name] = record
	}
}

// isTheirsNow reports whether a manifest comes upon a lingering path that others have rewritten, filled or
// deleted meanwhile. What they have made of it is then the original, to which a rollback and --prune return.
func (s *Scope) isTheirsNow(st *step) (bool, error) {
	switch old := st.old; {
	case !old.Lingers || s.Rewind || !st.canStartAfresh():
		return false, nil
	case old.IsAbsent():
		return s.isForeign(st)
	default:
		return !st.current.Exists() || old.WroteAs != nil && !old.isAsWritten(st.current), nil
	}
}

// canStartAfresh reports whether a manifest changes a path, and could do so had it never been declared.
func (st *step) canStartAfresh() bool {
	e, now := st.entry, st.current.Mode
	switch {
	case e == nil:
		return st.makesWay
	case e.Kind == Folder:
		return !e.isMereParent() && (now == 0 || now.IsDir())
	case e.Kind == Existing:
		return now != 0 && !now.IsSymlink()
	}
	return !now.IsSpecial() && (e.Kind == Absent || !now.IsDir() || st.old.IsAbsent() && st.original.Mode.IsDir())
}

// lingersInPart reports whether a declared path is to keep what its entry no longer decides.
func (s *Scope) lingersInPart(st *step) bool {
	if st.entry == nil || !st.known || st.abandons || !st.old.outlasts(*st.entry) || !s.waitsForPrune(st.path) {
		return false
	}
	if st.current.Mode.IsDir() {
		return !st.old.Replaced || st.old.Wrote.has(markFolder) || !st.original.Exists()
	}
	return st.entry.Kind == Existing && st.current.Mode.IsRegular() && st.old.Replaced
}

// planLingering gives such a path its declared owner, and nothing else. If --prune would do just the
// same, there is nothing to wait for.
func (s *Scope) planLingering(st *step) (_ *step, err error) {
	e, pruned := *st.entry, *st
	st.wanted, st.lingers = st.current, true
	if err := s.giveOwner(&st.wanted, e); err != nil {
		return nil, err
	}
	if s.decide(&pruned) == nil && !pruned.restores && pruned.wanted.SameAccess(st.wanted.Meta) {
		if pruned.record != nil || !st.old.Replaced {
			return &pruned, nil
		}
		st.lingers, st.staysOnRecord = false, true // as in checkEmptied
		return st, nil
	}
	if err := s.checkChown(st); err != nil {
		return nil, err
	}
	if err := s.checkSwap(st); err != nil {
		return nil, err
	}
	record := st.old
	record.Lingers, record.Unfinished = true, false
	if e.setsOwner() {
		record.noteOwner(e, st.wanted)
		record.followOwner(st)
	}
	record.WasExposed = record.WasExposed || st.current.IsExposed() || st.wanted.IsExposed()
	st.differs, st.record = !st.current.SameAccess(st.wanted.Meta), &record
	return st, nil
}

// noteOwner gives the record of a lingering path the owner that an Ownership has decided.
func (r *Record) noteOwner(e Entry, wanted State) {
	if by := e.ownerClaim().Resource; !slices.Contains(r.By, by) {
		r.By = append(slices.Clip(r.By), by)
	}
	r.Owner = overlaid(e.Owner, accounts.ParseOwner(r.Owner)).String()
	given := &Access{UID: wanted.UID, GID: wanted.GID}
	switch {
	case wanted.Mode.IsDir():
		if r.Gave != nil {
			given.Perm = r.Gave.Perm
		} else if r.SetMode {
			given.Perm = wanted.Mode.Perm()
		}
		r.Gave, r.SetOwner = given, true
	case r.WroteAs != nil:
		given.Perm, r.WroteAs = r.WroteAs.Perm, given
	}
}

// Stamp sums up what manifests have last done to a path. It is empty if that is not on record.
func (l *Ledger) Stamp(name string) string { return l.paths[name].stamp() }

func (r Record) stamp() string {
	if r.AsFound {
		return "as found"
	}
	if access := cmp.Or(r.Gave, r.WroteAs); access != nil {
		return fmt.Sprint(r.Wrote, " ", *access)
	}
	return string(r.Wrote)
}
