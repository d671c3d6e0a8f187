package files

import (
	"errors"
	"iter"
	"maps"
	"path"
	"slices"

	"golang.org/x/sys/unix"
)

// Plan is what it takes to make a scope match its entries.
type Plan struct {
	Changes    []Change
	Undeclared []Change // what Withdraw would add to Changes
	Displaced  []Displaced
	Faults     []*Error // of the manifests; a plan that has any cannot be carried out
	Spoiled    []*Error // of paths that are left out

	scope    *Scope
	entries  []Entry
	via      map[string]bool   // see Entry.Via
	left     map[string]bool   // see Left
	unmarked []string          // the lingering paths whose records do not say so yet
	updates  map[string]Record // see Scope.updated
	steps    []*step           // parents first
}

// Notes yields what the plan leaves undone on purpose, with the resource that it concerns.
func (p *Plan) Notes() iter.Seq2[Resource, string] {
	return func(yield func(Resource, string) bool) {
		for _, st := range p.steps {
			if st.note != "" && !st.lingers && !yield(st.resource(), st.note) {
				return
			}
		}
	}
}

// IsEmpty reports whether neither a file nor a record has to change.
func (p *Plan) IsEmpty() bool {
	return !p.scope.Links.isUnsaved() && len(p.unmarked)+len(p.updates)+len(p.scope.Ledger.unsavedMoves) == 0 && !slices.ContainsFunc(p.steps, func(s *step) bool { return s.differs || s.abandons || p.recordChanges(s) })
}

func (p *Plan) recordChanges(s *step) bool {
	old, known := p.scope.Ledger.paths[s.path]
	return p.scope.Ledger.dir != "" && (known != (s.record != nil) || known && !old.equal(*s.record))
}

// Plan compares the scope with entries from Compose, which must all lie in it.
func (s *Scope) Plan(entries []Entry) *Plan {
	p := &Plan{scope: s, entries: entries, via: map[string]bool{}, updates: map[string]Record{}}
	for _, e := range entries {
		for _, link := range e.Via {
			p.via[link] = true
		}
	}
	byPath, frozen := s.gather(entries)
	p.left = s.leftAlone(entries, byPath, frozen)
	planned := make(map[string]*step, len(byPath))
	blocked, unclosed := map[string]bool{}, s.unclosedFolders(entries, frozen)
	for _, name := range slices.Sorted(maps.Keys(byPath)) {
		record, isNews := s.updated(name)
		if isNews {
			p.updates[name] = record
		}
		if frozen[name] && byPath[name] == nil || blocked[path.Dir(name)] {
			blocked[name] = blocked[path.Dir(name)]
			continue
		}
		st, err := s.planPath(&step{path: name, entry: byPath[name], old: record, makesWay: byPath[name] == nil && p.makesWay(name, planned)})
		if err == nil {
			err = checkCovered(st, unclosed)
		}
		if err != nil && p.comesBack(name, planned) {
			continue // see carryOut
		}
		if err != nil {
			blocked[name] = true
			p.fail(name, byPath[name], err)
			continue
		}
		if st.lingers {
			p.Undeclared = append(p.Undeclared, Change{Resource: st.old.By[0], Path: name, Restores: true})
		}
		planned[name], p.steps = st, append(p.steps, st)
	}
	for _, st := range slices.Backward(p.steps) {
		if err := p.checkEmptied(st, planned); err != nil {
			st.differs = false
			blocked[st.path] = true
			p.fail(st.path, st.entry, err)
		}
	}
	p.steps = slices.DeleteFunc(p.steps, func(st *step) bool {
		if st.staysOnRecord {
			p.leave(st)
		}
		if !st.differs && !st.abandons {
			return blocked[st.path] || st.staysOnRecord
		}
		taken, err := p.take(st, planned)
		if err != nil {
			p.fail(st.path, st.entry, err)
		}
		return !taken
	})
	p.keepClosed()
	return p
}

// take describes a step, and reports whether it is to be carried out.
func (p *Plan) take(st *step, planned map[string]*step) (bool, error) {
	if st.entry == nil && !p.withdraws(st.path, planned) {
		p.Undeclared = append(p.Undeclared, Change{Resource: st.resource(), Path: st.path, Restores: true})
		p.leave(st)
		return false, nil
	}
	if st.abandons {
		p.Displaced = append(p.Displaced, Displaced{Resource: st.resource(), Path: st.path, Reason: st.whyAbandoned()})
	}
	if !st.differs {
		return true, nil
	}
	change, err := p.describe(st, planned)
	if err == nil {
		err = p.scope.planAside(st)
	}
	if err != nil {
		return false, err
	}
	if st.aside != "" {
		p.Displaced = append(p.Displaced, Displaced{Resource: st.resource(), Path: st.path, Reason: st.aside})
	}
	p.Changes = append(p.Changes, change)
	return true, nil
}

// withdraws reports whether a path that is declared no more is taken back now. That cannot wait if
// a folder above it has to make way, or if declared paths were resolved through the symlink that it replaced.
func (p *Plan) withdraws(name string, planned map[string]*step) bool {
	if !p.scope.waitsForPrune(name) {
		return true
	}
	if st := planned[name]; p.via[name] && st != nil && st.wasReplaced() {
		return !st.current.Exists() || st.old.isAsWritten(st.current)
	}
	return p.makesWay(name, planned)
}

// makesWay reports whether a folder above a path is to be removed or replaced.
func (p *Plan) makesWay(name string, planned map[string]*step) bool {
	for name != p.scope.Prefix {
		name = path.Dir(name)
		if above := planned[name]; above != nil && above.entry != nil && above.current.Mode.IsDir() && !above.wanted.Mode.IsDir() {
			return true
		}
	}
	return false
}

// comesBack reports whether a missing path is in a saved folder that is about to be restored.
func (p *Plan) comesBack(name string, planned map[string]*step) bool {
	if current, err := p.scope.Current.Stat(name); err != nil || current.Exists() {
		return false
	}
	for dir := name; dir != p.scope.Prefix; {
		dir = path.Dir(dir)
		if st := planned[dir]; st != nil && st.restores && st.known && st.old.isSaved() && (st.entry != nil || p.withdraws(dir, planned)) {
			saved, _ := savedView{dir, st.original}.Stat(name) // what cannot be read does not come back
			return saved.Exists()
		}
	}
	return false
}

// errorAt gives an error the claim that is behind a path.
func errorAt(name string, e *Entry, by []Resource, err error) *Error {
	fault := &Error{Err: err, Path: name}
	switch {
	case errors.As(err, &fault):
		fault.Path = name
	case e != nil:
		fault.Claim = e.Claims[0]
	default:
		fault.Claim = Claim{by[0], "no longer declared"}
	}
	return fault
}

func (p *Plan) fail(name string, e *Entry, err error) {
	if errors.As(err, new(unix.Errno)) && p.scope.isExposed(name) {
		err = spoiled{err}
	}
	if fault := errorAt(name, e, p.scope.Ledger.paths[name].By, err); IsSpoiled(fault) {
		p.Spoiled = append(p.Spoiled, fault)
	} else {
		p.Faults = append(p.Faults, fault)
	}
}

// checkEmptied deals with a folder of ours that is declared no more. If others have put files in
// it, it stays, as theirs.
func (p *Plan) checkEmptied(st *step, planned map[string]*step) error {
	if !st.current.Mode.IsDir() || st.wanted.Exists() || st.entry != nil {
		return nil
	}
	names, err := p.scope.Current.Names(st.path)
	for _, name := range names {
		child := planned[path.Join(st.path, name)]
		// A saved original needs its folder to come back to.
		isOthers := child == nil || child.wanted.Exists() || child.record != nil && child.record.isSaved()
		if isOthers || p.withdraws(st.path, planned) && !p.withdraws(child.path, planned) {
			st.wanted, st.differs, st.waits = st.current, false, false
			holdsOurs := child != nil && (child.staysOnRecord || child.record != nil && child.record.Replaced && child.wanted.Exists())
			st.staysOnRecord = holdsOurs || st.old.SetOwner && !p.withdraws(st.path, planned)
			break
		}
		st.waits = st.waits || child.waits || child.entry != nil
	}
	return err
}
