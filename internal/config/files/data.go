package files

import (
	"crypto/sha256"
	"encoding/base64"
	"io"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"

	"reconcile/internal/node/aside"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// Marks tells what was written at a path, as words. There are several while a write is under way.
type Marks string

const (
	markNothing Marks = "nothing"
	markFolder  Marks = "folder:" // and its mode
)

func fileMark(size int64) Marks { return Marks("file:" + strconv.FormatInt(size, 10) + ":") }

// sumMark is short, since every pass reads all of them.
func sumMark(sum object.Checksum) Marks { return Marks(base64.RawURLEncoding.EncodeToString(sum[:15])) }

func markOf(e Entry) Marks {
	switch e.Kind {
	case Absent:
		return markNothing
	case Folder:
		return markFolder + Marks(strconv.FormatUint(uint64(e.Perm), 8))
	case Symlink:
		return "symlink:" + sumMark(object.Sum([]byte(e.Target)))
	}
	return fileMark(e.Content.size) + sumMark(e.Content.sum)
}

// has reports whether a word starts with prefix.
func (m Marks) has(prefix Marks) bool { return strings.Contains(" "+string(m), " "+string(prefix)) }

func (m Marks) with(other Marks) Marks {
	if slices.Contains(strings.Fields(string(m)), string(other)) {
		return m
	}
	return Marks(strings.TrimSpace(string(m + " " + other)))
}

// describe reports whether a file or a symlink is one that was written.
func (m Marks) describe(state State) (bool, error) {
	if state.Mode.IsSymlink() {
		return m.has(markOf(Entry{Kind: Symlink, Target: state.Target})), nil
	}
	if !m.has(fileMark(state.Size)) {
		return false, nil
	}
	content, err := state.open()
	if err != nil {
		return false, err
	}
	defer content.Close()
	hash := sha256.New()
	_, err = io.CopyN(hash, content, state.Size)
	return m.has(fileMark(state.Size) + sumMark(object.SumOf(hash))), err
}

// Drifted lists, sorted, the declared paths at which someone else has put a file or a symlink.
func (l *Ledger) Drifted(current View) (names []string) {
	for name, record := range l.paths {
		state, err := current.Stat(name)
		if err != nil || record.Wrote == "" || !state.Mode.IsRegular() && !state.Mode.IsSymlink() {
			continue
		}
		if isOurs, _ := record.Wrote.describe(state); !isOurs { // what cannot be read is not known to be ours
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// Compare counts the declared paths that are as a manifest left them, and those that are not. Folders
// that were made count as neither, since any /etc may have them.
func (l *Ledger) Compare(current View) (same, other int) {
	for name, record := range l.paths {
		state, err := current.Stat(name)
		isSame := false
		switch {
		case err != nil:
		case record.IsAbsent():
			isSame = !state.Exists()
		case record.Gave != nil:
			isSame = state.Exists() && state.UID == record.Gave.UID && (!record.SetMode || state.Mode.Perm() == record.Gave.Perm)
		case record.Wrote == "" || record.Wrote.has(markFolder):
			continue
		case state.Mode.IsRegular() || state.Mode.IsSymlink():
			isSame, _ = record.Wrote.describe(state) // as in Drifted
		}
		if isSame {
			same++
		} else {
			other++
		}
	}
	return same, other
}

// isAsMade reports whether a folder still has the owner and the mode that it was made with.
func (s *Scope) isAsMade(current State, perm uint32) bool {
	made := inode.Meta{Mode: inode.Directory | inode.Mode(perm)}
	if s.Unprivileged {
		made = made.Unprivileged()
	}
	return current.SameAccess(made)
}

// isTakenOver reports whether a folder that was made as a mere parent has since been changed or
// replaced. It is then no longer ours in any way.
func (s *Scope) isTakenOver(record Record, current State) bool {
	perm, isFolder := record.madeWith()
	return isFolder && record.Was != WasLocal && !record.SetOwner && current.Exists() && !s.isAsMade(current, perm)
}

func (r Record) madeWith() (perm uint32, known bool) {
	text, isFolder := strings.CutPrefix(string(r.Wrote), string(markFolder))
	parsed, err := strconv.ParseUint(text, 8, 32)
	return uint32(parsed), isFolder && err == nil
}

// AsMade returns the owner and mode of a folder that a manifest has made, but for those that it names.
func (r Record) AsMade() inode.Meta {
	if perm, known := r.madeWith(); known && !r.SetMode {
		return inode.Meta{Mode: inode.Directory | inode.Mode(perm)}
	}
	return tree.PlainDir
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
	return s.HoldsData && isFileOrLink && (isOwn || s.Rewind)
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
	reasonHomeless   = "it is what was there before the path was declared, and its folder is gone"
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

// FollowMovedFiles moves the records of the declared files that are found, as they were written, behind
// a symlink in the place of their folder. They can then be taken back there.
func (s *Scope) FollowMovedFiles(readlink rootpath.Readlink) {
	for name, record := range maps.Clone(s.Ledger.paths) {
		if _, spared := slices.BinarySearch(s.Spared, name); spared {
			continue
		}
		moved, err := rootpath.ResolveParent(name, readlink)
		if _, isTaken := s.Ledger.paths[moved]; err != nil || isTaken || record.isSaved() || !rootpath.Under(moved, s.Prefix) {
			continue
		}
		if state, err := s.Current.Stat(moved); err == nil && state.Mode.IsRegular() {
			if isOurs, _ := record.Wrote.describe(state); isOurs { // as in Drifted
				s.Ledger.paths[moved], s.Ledger.changed = record, true
				delete(s.Ledger.paths, name)
			}
		}
	}
}
