package files

import (
	"errors"
	"path/filepath"

	"reconcile/internal/sys/durable"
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
