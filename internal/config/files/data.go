package files

import (
	"path"
	"slices"

	"reconcile/internal/node/aside"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// isAsMade reports whether a folder still has the owner and the mode that it was made with.
func (s *Scope) isAsMade(current State, perm uint32) bool {
	made := inode.Meta{Mode: inode.Directory | inode.Mode(perm)}
	if s.Unprivileged {
		made = made.Unprivileged()
	}
	return current.SameAccess(made)
}

// isTakenOver reports whether a folder that was made as a mere parent has since been changed or
// replaced, or any made folder of /var has been moved behind a symlink. It is then no longer ours in any way.
func (s *Scope) isTakenOver(name string, record Record, current State) bool {
	perm, isFolder := record.madeWith()
	if isFolder && s.HoldsData && current.Mode.IsSymlink() && !record.isSaved() && (record.Lingers || s.isMoveWithin(name, current)) {
		return true
	}
	return isFolder && record.Was != WasLocal && !record.SetOwner && current.Exists() && !s.isAsMade(current, perm)
}

// maxDataDepth bounds the search for data. What goes deeper is taken to hold some.
const maxDataDepth = 64

// holdsData reports whether there is anything at a path that would be lost with it: what neither a
// manifest nor the tree has put there, and of which the view kept has no copy.
func (s *Scope) holdsData(name string, state State, kept View, depth int) (bool, error) {
	if !state.Exists() || state.Mode.IsSpecial() {
		return false, nil
	}
	if state.Mode.IsDir() {
		if depth == maxDataDepth {
			return true, nil
		}
		names, err := s.Current.Names(name)
		for _, child := range names {
			child = path.Join(name, child)
			inside, err := s.Current.Stat(child)
			if err != nil || s.Ledger.paths[child].isSaved() {
				return true, err
			}
			if holds, err := s.holdsData(child, inside, kept, depth+1); holds || err != nil {
				return true, err
			}
		}
		return false, err
	}
	if isOurs, err := s.Ledger.paths[name].Wrote.describe(state); isOurs || err != nil {
		return false, err
	}
	copied, _ := kept.Stat(name) // a copy that cannot be read is none
	isKept := copied.Exists() && copied.ID == state.ID
	if !isKept && state.Size <= aside.MaxCompared {
		isKept, _ = sameContent(state, copied)
	}
	return !isKept && !s.isShipped(name, state), nil
}

// savedView shows a path's original.
type savedView struct {
	name     string
	original State
}

func (v savedView) Stat(name string) (State, error) {
	switch {
	case name == v.name:
		return v.original, nil
	case !v.original.Mode.IsDir():
		return State{}, nil
	}
	return NewDisk(v.original.source, v.name).Stat(name)
}

func (savedView) Names(string) ([]string, error) { return nil, nil }

// isForeign reports whether the path holds data beside what the ledger knows of.
func (s *Scope) isForeign(st *step) (bool, error) {
	var kept savedView
	if st.known && st.old.isSaved() {
		kept = savedView{st.path, st.original}
	}
	return s.holdsData(st.path, st.current, kept, 0)
}

// yields reports whether what is at a path that was replaced now counts as what was there all along.
func (s *Scope) yields(st *step) (bool, error) {
	e, old, isFolder := st.entry, st.old, st.current.Mode.IsDir()
	// A record without marks is older than they are.
	madeFolder := old.Wrote.has(markFolder) || old.Wrote == "" && isFolder && !st.original.Exists()
	switch {
	case s.wouldDisclose(st):
		return true, nil
	case !old.Replaced || !st.current.Exists():
		return false, nil
	case isFolder && st.original.Exists() && !st.original.Mode.IsDir() && !s.HoldsData && s.shipped(st.path).Mode.IsDir():
		return true, nil // a new tree has a folder where a local file was
	case old.Wrote == "" && madeFolder && e != nil && e.isMereParent():
		return !s.isAsMade(st.current, e.Perm), nil
	case old.Aside != "" && !st.original.Exists():
		// A pass died before it had set the original aside, or after it had brought it back.
	case e != nil && (e.Kind == Absent || s.replacesOwnFolder(st) && isFolder):
		if !madeFolder || st.original.Exists() {
			return false, nil
		}
	case s.Rewind && st.original.Exists():
		return false, nil
	case e == nil:
		if !old.Wrote.has(markNothing) && isFolder == madeFolder {
			return false, nil
		}
	case !slices.Contains([]Kind{Existing, Folder}, e.Kind) || e.Kind == Folder && (!isFolder || madeFolder):
		return false, nil
	}
	return s.isForeign(st)
}

// replacesOwnFolder reports whether a file or a symlink takes the place of a folder that a manifest has
// declared or set aside, or does so in a rollback. The data in it is then the original, and can come back.
func (s *Scope) replacesOwnFolder(st *step) bool {
	isFileOrLink := st.entry.Kind == File || st.entry.Kind == Symlink
	isOwn := st.old.MadeWay || st.old.Wrote.has(markFolder) || st.old.SetOwner || st.old.isSaved() && st.original.Mode.IsDir()
	_, isUnwritten := slices.BinarySearch(s.Unwritten, st.path)
	return s.HoldsData && isFileOrLink && (isOwn || s.Rewind) && !isUnwritten
}

// Unwritten lists the files and symlinks that some entries declare in a folder, and that are not on record as written.
func (l *Ledger) Unwritten(dir string, entries []Entry) (names []string) {
	for _, e := range entries {
		if (e.Kind == File || e.Kind == Symlink) && rootpath.Under(e.Path, dir) && !l.paths[e.Path].Replaced {
			names = append(names, e.Path)
		}
	}
	return names
}

// Displaced is something that is set aside.
type Displaced struct {
	Resource Resource
	Path     string
	Reason   string
	Copy     string // where it is kept; a plan does not know
	Dropped  string // an older copy that has made room for it
}

// The reasons for which something is set aside.
const (
	reasonInTheWay   = "no manifest wrote it, and it is in the way"
	reasonChanged    = "it was changed on this machine"
	reasonSuperseded = "it is what was there before the path was declared; what is there now stays"
	reasonOutgrown   = "it is what was there before the path was declared, and a folder is needed there now"
	reasonHomeless   = "it is what was there before the path was declared, and its folder is gone, or is private no more"
)

// isTooLargeToSave reports whether an original in /etc is set aside for good. The ledger's copy goes
// to every new generation, and an account can give a file any size at no cost.
func (s *Scope) isTooLargeToSave(name string, original State) bool {
	if s.HoldsData || s.Aside == nil || !original.Mode.IsRegular() || original.Size <= aside.MaxCompared {
		return false
	}
	return original.IsAccounts() || original.Mode&0o022 != 0 || s.isExposed(name)
}

// planAside decides whether what is at a path is set aside before the path changes.
func (s *Scope) planAside(st *step) error {
	onlyIfEmpty := st.entry == nil && !st.wanted.Exists() && st.current.Mode.IsDir()
	// In /etc the ledger's copy is enough for an original.
	isCopied := !st.wasReplaced() && !s.HoldsData && !s.isTooLargeToSave(st.path, st.current)
	if s.Aside == nil || !st.differs || !st.current.Exists() || onlyIfEmpty || isCopied {
		return nil
	}
	if equal, err := sameContent(st.current, st.wanted); err != nil || equal && !st.swapsFolder() {
		return err
	}
	isForeign, err := s.isForeign(st)
	switch {
	case !isForeign:
	case st.wasReplaced() && st.old.Wrote != markNothing:
		st.aside = reasonChanged
	default:
		st.aside = reasonInTheWay
	}
	return err
}
