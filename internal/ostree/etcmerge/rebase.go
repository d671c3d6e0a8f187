package etcmerge

import (
	"errors"
	"os"
	"path/filepath"

	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
)

// Rebase merges a folder that was taken out of /etc as if it had stayed there through an upgrade. saved
// is the host's path of a private copy of what the deployment at from had at name. After a conflict, it
// stays as it is.
func Rebase(saved, name, from, to string) (err error) {
	work := filepath.Join(filepath.Dir(saved), durable.TempName)
	defer func() { err = errors.Join(err, filetree.Remove(work)) }()
	const folder = "/etc/folder"
	m := Merge{From: work + "/from", To: work + "/to"}
	top, err := inode.Read(saved)
	err = errors.Join(err, filetree.Remove(work),
		copyFolder(filepath.Dir(saved), "/"+filepath.Base(saved), m.From+folder),
		copyFolder(from, "/usr"+name, m.From+"/usr"+folder),
		copyFolder(to, "/usr"+name, m.To+folder),
		copyFolder(to, "/usr"+name, m.To+"/usr"+folder))
	if err != nil {
		return err
	}
	if m.Changes, err = Changes(m.From); err != nil {
		return err
	}
	if missed, err := m.Apply(); err != nil || len(missed) > 0 {
		return err
	}
	if err := errors.Join(os.MkdirAll(m.To+folder, 0o700), filetree.SetMeta(m.To+folder, top.Meta)); err != nil {
		return err
	}
	if err := filetree.Remove(saved); err != nil {
		return err
	}
	return os.Rename(m.To+folder, saved)
}

// copyFolder copies the folder at name below root, if there is one, to a path of the host.
func copyFolder(root, name, dest string) error {
	if err := os.MkdirAll(filepath.Dir(dest), 0o700); err != nil {
		return err
	}
	folder, err := openFolder(root, name)
	if err != nil || folder < 0 {
		return err
	}
	folder.Close()
	return CopyOut(root, Change{Path: name}, dest)
}
