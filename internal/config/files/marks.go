package files

import (
	"crypto/sha256"
	"encoding/base64"
	"io"
	"slices"
	"strconv"
	"strings"

	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/sys/inode"
)

// Marks tells what was written at a path, as words. There are several while a write is under way.
type Marks string

const (
	markNothing Marks = "nothing"
	markOwn     Marks = "own"     // a file that is its own source, so that no manifest has its content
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

// isAsWritten reports whether a path holds a file or a symlink that a manifest wrote. What cannot be read
// is not known to.
func (r Record) isAsWritten(state State) bool {
	if !state.Mode.IsRegular() && !state.Mode.IsSymlink() {
		return false
	}
	is, err := r.Wrote.describe(state)
	return is && err == nil
}

// Drifted lists, sorted, the declared paths at which someone else has put a file or a symlink.
func (l *Ledger) Drifted(current View) (names []string) {
	for name, record := range l.paths {
		state, err := current.Stat(name)
		isFileOrLink := err == nil && (state.Mode.IsRegular() || state.Mode.IsSymlink())
		if isFileOrLink && record.Wrote != "" && !record.isAsWritten(state) {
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
		default:
			isSame = record.isAsWritten(state)
		}
		if isSame {
			same++
		} else {
			other++
		}
	}
	return same, other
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
