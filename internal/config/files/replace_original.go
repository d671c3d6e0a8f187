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
	l.paths[name], l.changed = record, true
	return l.save()
}
