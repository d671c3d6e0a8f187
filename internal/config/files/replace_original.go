package files

import (
	"errors"
	"fmt"
	"path/filepath"

	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
)

// ReplaceOriginal changes what a declared path of /etc goes back to: the default, nothing, or the file
// that local describes and that copyTo makes.
func (l *Ledger) ReplaceOriginal(name string, was Was, local inode.Meta, copyTo func(dest string) error) error {
	record := l.paths[name]
	record.Was, record.UID, record.GID, record.Perm = was, local.UID, local.GID, local.Mode.Perm()
	if was == WasLocal {
		if err := durable.MkdirAll(filepath.Dir(l.savedPath(name)), 0o700); err != nil {
			return err
		}
		if err := errors.Join(copyTo(l.savedPath(name)), durable.SyncFilesystem(l.dir)); err != nil {
			return err
		}
	}
	return l.Adopt(name, record)
}

// ChangeOriginal has change work on the saved copy of a path, and follows its new owner and mode.
func (l *Ledger) ChangeOriginal(name string, change func() error) error {
	before, err1 := inode.Read(l.savedPath(name))
	err2 := change()
	after, err3 := inode.Read(l.savedPath(name))
	record := l.paths[name]
	// If they differ, a manifest had changed the folder before it was saved.
	agrees := record.UID == before.UID && record.GID == before.GID && record.Perm == before.Mode.Perm()
	if err := errors.Join(err1, err2, err3); err != nil || !agrees || after.SameAccess(before.Meta) {
		return err
	}
	record.UID, record.GID, record.Perm = after.UID, after.GID, after.Mode.Perm()
	return l.Adopt(name, record)
}

// Adopt stores the record of a path.
func (l *Ledger) Adopt(name string, record Record) error {
	l.paths[name], l.changed = record, true
	return l.save()
}

// HasOtherOriginal reports whether a path that both ledgers have goes back to something else than it does
// in from. sameCopy compares two saved copies.
func (l *Ledger) HasOtherOriginal(name string, from *Ledger, sameCopy func(a, b string) bool) bool {
	own, isOwn := l.Lookup(name)
	other, isOther := from.Lookup(name)
	_, isMade := own.madeWith()
	switch {
	case !isOwn || !isOther:
		return false
	case own.Replaced != other.Replaced:
		return isMade && other.SetOwner && other.Was == WasLocal // a local folder, which had to be made here
	case own.Was != other.Was:
		return true
	case own.Was != WasLocal:
		return false
	}
	return own.UID != other.UID || own.GID != other.GID || own.Perm != other.Perm || own.Replaced && !sameCopy(l.Saved(name), from.Saved(name))
}

// TakeOriginals has some such paths go back to the same as in from, and others to the tree's default.
func (l *Ledger) TakeOriginals(from *Ledger, taken, defaulted []string) error {
	for _, name := range taken {
		if saved := from.Saved(name); saved != "" {
			to := l.savedPath(name)
			if err := errors.Join(durable.MkdirAll(filepath.Dir(to), 0o700), filetree.Remove(to), filetree.Copy(saved, to)); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
		}
		l.paths[name] = l.paths[name].withOriginalOf(from.paths[name])
	}
	for _, name := range defaulted {
		l.paths[name] = l.paths[name].withOriginalOf(Record{Replaced: true, Was: WasDefault})
	}
	l.changed = true
	if err := durable.SyncFilesystem(l.dir); err != nil {
		return err
	}
	return l.save()
}

func (r Record) withOriginalOf(other Record) Record {
	if !other.Replaced {
		r.Replaced, r.Wrote = false, ""
	}
	r.Was, r.UID, r.GID, r.Perm = other.Was, other.UID, other.GID, other.Perm
	r.WasHidden, r.HiddenBy, r.FolderWent, r.MayBeRenamed = other.WasHidden, other.HiddenBy, other.FolderWent, other.MayBeRenamed
	return r
}
