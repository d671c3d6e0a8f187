package files

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"reconcile/internal/config/accounts"
	"reconcile/internal/sys/rootpath"
)

// A path of /var lingers when it is declared no more, and waits for --prune to take it back. It may also
// linger in part: its content or mode while an Ownership still names it, or its owner while it is a parent.

// ByPath is the order of entries from Compose.
func ByPath(a, b Entry) int { return strings.Compare(a.Path, b.Path) }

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
		at, isDeclared := slices.BinarySearchFunc(entries, Entry{Path: name}, ByPath)
		below, _ := slices.BinarySearchFunc(entries, Entry{Path: name + "/"}, ByPath)
		lingers := !record.AsFound
		if isDeclared {
			lingers = record.outlasts(entries[at])
		} else if below < len(entries) && rootpath.Under(entries[below].Path, name) {
			lingers = record.outlasts(Entry{Kind: Folder, KeepPerm: true})
		}
		if lingers {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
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

// isTheirsNow reports whether a manifest comes upon a lingering path that others have changed meanwhile.
// What they have made of it is then the original, to which a rollback and --prune return.
func (s *Scope) isTheirsNow(st *step) bool {
	old, e, now := st.old, st.entry, st.current
	if !old.Lingers || s.Rewind || !now.Exists() || old.IsAbsent() {
		return false
	}
	switch {
	case e == nil && !st.makesWay, e != nil && e.isMereParent():
		return false
	case e == nil || e.Kind == Absent || e.Kind == Existing && !now.Mode.IsSymlink():
	case e.Kind == Existing || stateOf(*e).Mode.Type() != now.Mode.Type():
		return false
	}
	left := cmp.Or(old.Gave, old.WroteAs)
	if left == nil {
		return false
	}
	hasOtherMode := (old.SetMode || old.WroteAs != nil && now.Mode.IsRegular()) && now.Mode.Perm() != left.Perm
	return now.UID != left.UID || now.GID != left.GID || hasOtherMode || old.WroteAs != nil && !old.isAsWritten(now)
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
	record.Lingers = !e.setsOwner()
	if e.setsOwner() {
		record.noteOwner(e, st.wanted)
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
	before := accounts.ParseOwner(r.Owner)
	r.Owner = accounts.Owner{User: cmp.Or(e.Owner.User, before.User), Group: cmp.Or(e.Owner.Group, before.Group)}.String()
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

// LetGo has the lingering paths that a plan is done with for good, each with its stamp. That is empty
// for one that --prune takes back.
type LetGo map[string]string

// LetsGo leaves out a path that only makes way for another, or that a rollback takes back.
func (p *Plan) LetsGo() LetGo {
	paths := LetGo{}
	for _, st := range p.steps {
		switch {
		case st.isTheirs:
			paths[st.path] = st.old.stamp()
		case st.lingers || st.entry != nil && !st.old.outlasts(*st.entry):
		case st.differs && p.scope.Withdraw && !p.scope.Rewind:
			paths[st.path] = ""
		case !st.differs && st.old.stamp() != "" && (st.entry == nil || st.entry.isMereParent()):
			paths[st.path] = st.old.stamp()
		}
	}
	return paths
}
