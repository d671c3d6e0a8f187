package files

import (
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"reconcile/internal/config/accounts"
	"reconcile/internal/config/selinux"
	"reconcile/internal/sys/inode"
)

// Scope is a part of a target in which files are kept as declared.
type Scope struct {
	Prefix   string // the part's path in the target
	Current  View
	Defaults View // what the tree itself has there
	Ledger   *Ledger
	Accounts accounts.DB
	Policy   *selinux.Policy
	// Withdraw says that a path that is declared no more is restored, not just reported.
	Withdraw bool
	// Spared lists, sorted, the paths that are only reported in spite of Withdraw.
	Spared []string
	// Frozen picks the resources that have failed, whose paths are left exactly as they are.
	Frozen func(Resource) bool
	// Unprivileged says that files can have no other owner than the user who runs this.
	Unprivileged bool
}

// PlainScope returns the scope of a whole root, in which nothing is remembered or taken back.
func PlainScope(root View) *Scope {
	return &Scope{Prefix: "/", Current: root, Defaults: NewDisk("", "/"), Ledger: &Ledger{paths: map[string]Record{}}}
}

// Plan is what it takes to make a scope match its entries.
type Plan struct {
	Changes    []Change
	Undeclared []Change // what Withdraw would add to Changes
	Faults     []*Error

	scope   *Scope
	entries []Entry
	steps   []*step // parents first
}

// step is all there is to know about one path.
type step struct {
	path              string
	entry             *Entry // nil for a path that is declared no more
	current, original State
	wanted            State
	record            *Record // what the ledger should say; nil for nothing
	restores          bool    // something that we replaced is put back
	differs           bool    // current and wanted differ
}

// IsEmpty reports whether neither a file nor the ledger has to change.
func (p *Plan) IsEmpty() bool {
	return !slices.ContainsFunc(p.steps, func(s *step) bool { return s.differs || p.recordChanges(s) })
}

func (p *Plan) recordChanges(s *step) bool {
	old, known := p.scope.Ledger.paths[s.path]
	return p.scope.Ledger.dir != "" && (known != (s.record != nil) || known && !old.equal(*s.record))
}

func (s *Scope) withdraws(name string) bool {
	_, spared := slices.BinarySearch(s.Spared, name)
	return s.Withdraw && !spared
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

// Plan compares the scope with entries from Compose, which must all lie in it.
func (s *Scope) Plan(entries []Entry) *Plan {
	p := &Plan{scope: s, entries: entries}
	byPath, frozen := s.gather(entries)
	planned := make(map[string]*step, len(byPath))
	blocked := map[string]bool{}
	for _, name := range slices.Sorted(maps.Keys(byPath)) {
		if frozen[name] && byPath[name] == nil || blocked[path.Dir(name)] {
			blocked[name] = blocked[path.Dir(name)]
			continue
		}
		st, err := s.planPath(name, byPath[name])
		if err != nil {
			blocked[name] = true
			p.fail(name, byPath[name], err)
			continue
		}
		planned[name], p.steps = st, append(p.steps, st)
	}
	for _, st := range slices.Backward(p.steps) {
		if err := p.checkEmptied(st, planned); err != nil {
			p.fail(st.path, st.entry, err)
		}
	}
	p.steps = slices.DeleteFunc(p.steps, func(st *step) bool {
		onlyReported := st.entry == nil && !s.withdraws(st.path) && st.differs
		if !st.differs {
			return false
		}
		if change, err := p.describe(st, planned); err != nil {
			p.fail(st.path, st.entry, err)
		} else if onlyReported {
			p.Undeclared = append(p.Undeclared, change)
		} else {
			p.Changes = append(p.Changes, change)
		}
		return onlyReported
	})
	return p
}

func (p *Plan) fail(name string, e *Entry, err error) {
	var fault *Error
	switch {
	case errors.As(err, &fault):
	case e != nil:
		fault = e.fault(err)
	default:
		fault = &Error{Claim{p.scope.Ledger.paths[name].By[0], "no longer declared"}, err}
	}
	p.Faults = append(p.Faults, fault)
}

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
		if byPath[name] = nil; s.isFrozen(record.By) {
			held[name] = true
			freeze(name)
		}
	}
	for i, e := range entries {
		if held[e.Path] || s.isFrozen(resourcesOf(e)) {
			freeze(e.Path)
			continue
		}
		byPath[e.Path] = &entries[i]
		if e.Kind == Absent || e.Kind == Existing || e.Path == s.Prefix {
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

func (s *Scope) planPath(name string, e *Entry) (st *step, err error) {
	st = &step{path: name, entry: e}
	if st.current, err = s.Current.Stat(name); err != nil {
		return nil, err
	}
	if st.original, err = s.original(name, st.current); err != nil {
		return nil, err
	}
	old, known := s.Ledger.paths[name]
	replaces := false
	if st.wanted = st.original; e != nil {
		if replaces, err = s.want(st, *e); err != nil {
			return nil, err
		}
	}
	st.restores = known && old.Replaced && !replaces
	equal, err := same(st.current, st.wanted)
	if st.differs = !equal; err != nil || e == nil {
		return st, err
	}
	switch {
	case !replaces && st.wanted.SameAccess(st.original.Meta):
		return st, nil // the path is as it would be anyway
	case !known || old.Replaced != replaces:
		if old, err = s.remember(name, st.original, replaces); err != nil {
			return nil, err
		}
	}
	old.By, old.Units = resourcesOf(*e), e.Units
	st.record = &old
	return st, nil
}

// want works out the state that an entry asks for, and whether that replaces what was there.
func (s *Scope) want(st *step, e Entry) (replaces bool, err error) {
	was, wanted := st.original.Mode, State{}
	switch {
	case e.Kind == Absent:
		st.wanted = wanted
		if was.IsSpecial() {
			return false, fmt.Errorf("%s is a %s, which could not be put back; remove it by hand", e.Path, was.Noun())
		}
		return true, nil
	case e.Kind == Existing && was == 0:
		return false, fmt.Errorf("%s does not exist in the target, so it can have no owner; declare it in an Overlay, or remove this entry", e.Path)
	case e.Kind == Existing, e.Kind == Folder && was.IsDir():
		if wanted = st.original; e.Kind == Folder && !e.KeepPerm {
			wanted.Mode = inode.Directory | inode.Mode(e.Perm)
		}
	case e.Kind == Folder && was != 0:
		return false, fmt.Errorf("%s must be a folder, but is a %s in the target; choose another path, or remove that %[2]s", e.Path, was.Noun())
	case was.IsDir() || was.IsSpecial():
		return false, fmt.Errorf("%s is a %s in the target, which is not replaced; choose another path, or remove that %[2]s", e.Path, was.Noun())
	default:
		replaces, wanted = true, stateOf(e)
	}
	if wanted.UID, wanted.GID, err = s.Accounts.Resolve(e.Owner, wanted.UID, wanted.GID); err != nil {
		return false, &Error{e.ownerClaim(), fmt.Errorf("%s: %w", e.Path, err)}
	}
	if s.Unprivileged {
		kept := wanted.Xattrs.Without(inode.Capability)
		wanted.Meta = wanted.Unprivileged()
		wanted.Xattrs = kept
	}
	st.wanted = wanted
	return replaces, nil
}

func stateOf(e Entry) (s State) {
	switch e.Kind {
	case Folder:
		s.Mode = inode.Directory | inode.Mode(e.Perm)
	case Symlink:
		s.Mode, s.Target = inode.Symlink|0o777, e.Target
	default:
		s.Mode, s.Size, s.open = inode.Regular|inode.Mode(e.Perm), e.Content.size, e.Content.open
		if e.Capability != nil {
			s.Xattrs = s.Xattrs.With(inode.Capability, e.Capability)
		}
	}
	return s
}

// checkEmptied deals with a folder that has to make way. Only one that is declared absent goes with
// what it holds. A folder of ours in which others have put files stays, as theirs.
func (p *Plan) checkEmptied(st *step, planned map[string]*step) error {
	if !st.current.Mode.IsDir() || st.wanted.Mode.IsDir() {
		return nil
	}
	if st.entry != nil && st.entry.Kind == Absent {
		return nil
	}
	names, err := p.scope.Current.Names(st.path)
	if err != nil {
		return err
	}
	names = slices.DeleteFunc(names, func(name string) bool {
		child := planned[path.Join(st.path, name)]
		return child != nil && !child.wanted.Exists() && (p.scope.withdraws(child.path) || st.entry == nil && !p.scope.withdraws(st.path))
	})
	switch {
	case len(names) == 0:
		return nil
	case st.wanted.Exists():
		return fmt.Errorf("%s must be a %s, but is a folder that holds %s; move that away", st.path, st.wanted.Mode.Noun(), strings.Join(names[:min(len(names), 3)], ", "))
	}
	st.wanted, st.differs = st.current, false
	return nil
}
