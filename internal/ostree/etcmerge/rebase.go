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
func Rebase(saved, name, from, to string, note func(message string)) (err error) {
	work := filepath.Join(filepath.Dir(saved), durable.TempName)
	defer func() { err = errors.Join(err, filetree.Remove(work)) }()
	m := Merge{From: work + "/from", To: work + "/to", Note: note}
	top, err := inode.Read(saved)
	err = errors.Join(err, filetree.Remove(work),
		copyFolder(filepath.Dir(saved), "/"+filepath.Base(saved), m.From+name),
		copyFolder(from, "/usr"+name, m.From+"/usr"+name),
		copyFolder(to, "/usr"+name, m.To+name),
		copyFolder(to, "/usr"+name, m.To+"/usr"+name))
	if err != nil {
		return err
	}
	if m.Changes, err = Changes(m.From); err != nil {
		return err
	}
	m.Private = OpenFiles(m.Changes)
	if missed, err := m.Apply(); err != nil || len(missed) > 0 {
		return err
	}
	if !filetree.Exists(m.To + name) {
		if err := errors.Join(os.Mkdir(m.To+name, 0o700), filetree.SetMeta(m.To+name, top.Meta)); err != nil {
			return err
		}
	}
	if err := filetree.Remove(saved); err != nil {
		return err
	}
	return os.Rename(m.To+name, saved)
}

// copyFolder copies the folder at name below root, if there is one, to a path of the host.
func copyFolder(root, name, dest string) error {
	if err := os.MkdirAll(filepath.Dir(dest), 0o711); err != nil { // a closed one would seem to hide the folder
		return err
	}
	folder, err := openFolder(root, name)
	if err != nil || folder < 0 {
		return err
	}
	folder.Close()
	return CopyOut(root, Change{Path: name}, dest)
}
