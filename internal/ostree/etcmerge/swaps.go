package etcmerge

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"golang.org/x/sys/unix"

	"reconcile/internal/sys/inode"
)

// In its own folder, an account can exchange one folder for another. That looks just like root's
// chown or chmod, so the local files are carried all the same, and what is private is kept so.

// isTakenByAccount reports whether an account has a folder of its own where To has a private one.
func (m merger) isTakenByAccount(dir string, local, present inode.Info) bool {
	original := defaultAt(m.From, dir)
	isAsShipped := original.Exists() && original.UID == local.UID
	return present.Mode&0o005 == 0 && local.IsAccounts() && local.UID != present.UID && !isAsShipped && (m.Owned == nil || !m.Owned(dir))
}

// closeAdditions keeps others from what the new tree adds to a folder that is private no more.
func (m merger) closeAdditions(dir, resolved string) error {
	return fs.WalkDir(os.DirFS(filepath.Join(m.To, "usr", resolved)), ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil || name == "." || defaultAt(m.From, path.Join(dir, name)).Exists() || infoAt(m.From, path.Join(dir, name)).Exists() {
			return nil // a folder that the tree lacks has no additions
		}
		name = path.Join(resolved, name)
		added := infoAt(m.To, name)
		if !added.Mode.IsRegular() || added.Mode&0o004 == 0 {
			return nil
		}
		m.Note(fmt.Sprintf("%s is closed to others, since the tree has it in a private folder that is an account's here; if that is meant, run `chmod %o %[1]s` after the reboot", name, added.Mode.Perm()))
		return m.closeFile(name)
	})
}

// closeAgain carries what closeAdditions did, so that the file's content still follows the tree.
func (m merger) closeAgain(name string) error {
	if err := m.revert(name); err != nil {
		return err
	}
	parent, err := m.parent(name, false)
	if err != nil || parent == "" {
		return err
	}
	return m.closeFile(path.Join(parent, path.Base(name)))
}

// closeFile takes from others all access to a file of To, if there is one.
func (m merger) closeFile(name string) error {
	info := infoAt(m.To, name)
	if !info.Mode.IsRegular() {
		return nil
	}
	file, err := openRegular(m.To, name)
	if err != nil {
		return err
	}
	defer file.Close()
	return unix.Fchmod(int(file), info.Mode.Perm()&^0o007)
}

// mayBeRenamed reports whether a declared folder is now another's private one, which To's manifests
// would leave open. above is the folder that holds it.
func (m merger) mayBeRenamed(dir, resolved string, local, above, present inode.Info, as role) bool {
	keepsOwner, keepsMode := m.Decided.at(resolved)
	ownerIsGranted, modeIsGranted := m.Granted.at(dir)
	isAnothers := !local.IsAccounts() || local.UID != above.UID && local.UID != present.UID
	ownerOpens := present.UID != local.UID || present.GID != local.GID && present.Mode&0o070 != 0
	opens := keepsOwner && !ownerIsGranted && ownerOpens || keepsMode && !modeIsGranted && present.Mode&^local.Mode != 0
	isNew := as == asChange || m.Named != nil && m.Named(dir) // else To's manifests have had it as it is
	return isNew && isClosed(local) && isAnothers && opens
}
