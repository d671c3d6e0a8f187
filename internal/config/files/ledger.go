package files

import (
	"errors"
	"iter"
	"maps"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"reconcile/internal/node/records"
	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// Ledger remembers the paths that were declared, and what each was before.
type Ledger struct {
	dir   string // empty for a ledger that is never saved
	paths map[string]Record
}

// Record is what is remembered about one path.
type Record struct {
	By []Resource `json:"by"`
	// Replaced says that the path's content was replaced. Otherwise only its owner, or a folder's mode, was.
	Replaced bool           `json:"replaced,omitempty"`
	Was      Was            `json:"was"`
	UID      uint32         `json:"uid,omitempty"`
	GID      uint32         `json:"gid,omitempty"`
	Perm     uint32         `json:"perm,omitempty"`
	Units    []records.Unit `json:"units,omitempty"`
}

// Was says what a path goes back to.
type Was string

// What a path can have been.
const (
	WasDefault Was = "default" // whatever the tree has there, which may be nothing
	WasRemoved Was = "removed" // nothing, though the tree has something
	WasLocal   Was = "local"   // a saved copy, with the record's owner
)

func (r Record) equal(other Record) bool {
	return r.Replaced == other.Replaced && r.Was == other.Was && r.UID == other.UID && r.GID == other.GID && r.Perm == other.Perm &&
		slices.Equal(r.By, other.By) && slices.Equal(r.Units, other.Units)
}

// OpenLedger reads the ledger kept in dir. With no dir, it remembers nothing.
func OpenLedger(dir string) (*Ledger, error) {
	l := &Ledger{dir: dir}
	var err error
	if dir != "" {
		l.paths, err = l.file().Load()
	}
	if l.paths == nil {
		l.paths = map[string]Record{}
	}
	return l, err
}

func (l *Ledger) file() records.File[map[string]Record] {
	return records.File[map[string]Record]{Path: filepath.Join(l.dir, "paths.json")}
}

// Lookup returns the record of a path.
func (l *Ledger) Lookup(name string) (Record, bool) {
	record, known := l.paths[name]
	return record, known
}

// All returns the records by path.
func (l *Ledger) All() iter.Seq2[string, Record] { return maps.All(l.paths) }

// Replaces reports whether the content of a path, or of anything below it, is a declared one.
func (l *Ledger) Replaces(name string) bool {
	for path, record := range l.paths {
		if record.Replaced && rootpath.Under(path, name) {
			return true
		}
	}
	return false
}

// Beyond lists, sorted, the paths that are neither among the sorted entries nor above one of them.
func (l *Ledger) Beyond(entries []Entry) (names []string) {
	search := func(name string) (int, bool) {
		return slices.BinarySearchFunc(entries, name, func(e Entry, name string) int { return strings.Compare(e.Path, name) })
	}
	for name := range l.paths {
		if _, declared := search(name); declared {
			continue
		}
		if i, _ := search(name + "/"); i == len(entries) || !rootpath.Under(entries[i].Path, name) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// Saved returns the host's path of the copy of what was at a path before it was declared, or "" if
// there is none.
func (l *Ledger) Saved(name string) string {
	if record := l.paths[name]; record.Replaced && record.Was == WasLocal && filetree.Exists(l.savedPath(name)) {
		return l.savedPath(name)
	}
	return ""
}

func (l *Ledger) savedPath(name string) string {
	return filepath.Join(l.dir, "saved", object.Sum([]byte(name)).String())
}

// keep saves a copy of what is at a path.
func (l *Ledger) keep(name string, state State) error {
	if l.dir == "" {
		return nil
	}
	saved := l.savedPath(name)
	if err := errors.Join(durable.MkdirAll(filepath.Dir(saved), 0o700), filetree.Remove(saved)); err != nil {
		return err
	}
	return filetree.Replace(state.source, saved, true)
}

// save stores the records, and then drops the copies that none of them needs.
func (l *Ledger) save() error {
	if l.dir == "" {
		return nil
	}
	if err := l.file().Save(l.paths); err != nil {
		return err
	}
	needed := map[string]bool{}
	for name, record := range l.paths {
		if record.Replaced && record.Was == WasLocal {
			needed[filepath.Base(l.savedPath(name))] = true
		}
	}
	return filetree.RemoveEntries(filepath.Join(l.dir, "saved"), func(name string) bool { return !needed[name] })
}

// Sweep removes the temporary files that a killed pass left beside the ledger's paths.
func (l *Ledger) Sweep(disk *Disk) error {
	swept := map[string]bool{}
	for name := range l.paths {
		dir := path.Dir(name)
		if swept[dir] || name == disk.Prefix {
			continue
		}
		swept[dir] = true
		temp, err := disk.Stat(path.Join(dir, durable.TempName))
		if err == nil && temp.Exists() {
			err = filetree.Remove(temp.source)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Original returns what would be at a path had it never been declared.
func (s *Scope) Original(name string) (State, error) {
	current, err := s.Current.Stat(name)
	if err != nil {
		return State{}, err
	}
	return s.original(name, current)
}

func (s *Scope) original(name string, current State) (original State, err error) {
	record, known := s.Ledger.paths[name]
	switch {
	case !known:
		return current, nil
	case record.Replaced && record.Was == WasDefault:
		return s.Defaults.Stat(name)
	case record.Replaced && record.Was == WasRemoved:
		return State{}, nil
	case record.Replaced:
		original, err = statFile(s.Ledger.savedPath(name))
	default:
		original = current
		if fresh, err := s.Defaults.Stat(name); err != nil {
			return State{}, err
		} else if record.Was == WasDefault && fresh.Mode.Type() == current.Mode.Type() {
			record.UID, record.GID, record.Perm = fresh.UID, fresh.GID, fresh.Mode.Perm()
		}
	}
	if !original.Exists() {
		return State{}, err
	}
	if original.UID, original.GID = record.UID, record.GID; original.Mode.IsDir() {
		original.Mode = inode.Directory | inode.Mode(record.Perm)
	}
	return original, err
}

// remember makes the record for a path that is about to be changed for the first time.
func (s *Scope) remember(name string, original State, replaced bool) (Record, error) {
	fresh, err := s.Defaults.Stat(name)
	if err != nil {
		return Record{}, err
	}
	isDefault := original.SameAccess(fresh.Meta)
	if isDefault && replaced {
		if isDefault, err = same(original, fresh); isDefault && original.Mode.IsDir() {
			isDefault, err = sameBelow(name, s.Current, s.Defaults)
		}
	}
	switch {
	case isDefault && replaced:
		return Record{Replaced: true, Was: WasDefault}, err
	case !original.Exists():
		return Record{Replaced: true, Was: WasRemoved}, err
	}
	record := Record{Replaced: replaced, Was: WasLocal, UID: original.UID, GID: original.GID, Perm: original.Mode.Perm()}
	if isDefault {
		record.Was = WasDefault
	}
	return record, err
}
