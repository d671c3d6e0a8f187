package files

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/sys/unix"

	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
)

// inParent calls do with the path's place. It fails if that no longer holds what the plan has seen.
func (w *writer) inParent(st *step, do func(filetree.Place) error) error {
	place, err := w.disk.place(st.path)
	if err != nil {
		return err
	}
	defer place.Close()
	now, err := inode.StatAt(place.Dir, place.Name)
	if err != nil {
		return err
	}
	// What is written to a file that has been set aside ends up there, and needs no care.
	wasEdited := now.Mode.IsRegular() && st.aside == "" && !st.keepsContent() && (now.ModTime != st.current.ModTime || now.Size != st.current.Size)
	if now.ID != st.current.ID || wasEdited {
		return inode.ErrChanged
	}
	w.touched[w.disk.parentOf(st.path)] = true
	delete(w.disk.folders, st.path)
	return do(place)
}

// keepsContent reports whether only the owner or the mode of what is there changes.
func (st *step) keepsContent() bool {
	return st.current.source != "" && st.current.source == st.wanted.source
}

func (w *writer) remove(st *step, withContents bool) error {
	if !st.current.Exists() {
		return nil
	}
	err := w.inParent(st, func(at filetree.Place) error {
		if withContents || !st.current.Mode.IsDir() {
			return at.Remove()
		}
		if dir, err := inode.OpenDir(at.Dir, at.Name); err == nil {
			_ = unix.Unlinkat(int(dir), durable.TempName, 0) // there is one only after a crash
			dir.Close()
		}
		return unix.Unlinkat(int(at.Dir), at.Name, unix.AT_REMOVEDIR)
	})
	if err != nil {
		return fmt.Errorf("remove %s: %w", st.path, err)
	}
	st.current = State{}
	return nil
}

// put makes the path what is wanted. A folder that is in the way, or a file in a folder's, must be gone.
func (w *writer) put(st *step) error {
	meta := st.wanted.Meta
	if !w.scope.Unprivileged {
		var err error
		if meta, err = w.scope.Policy.Labelled(st.path, meta); err != nil {
			return err
		}
	}
	return w.inParent(st, func(at filetree.Place) error {
		// A file that a program has open must stay the same file. But changing its owner clears its
		// setuid bits and capabilities, and a crash must not leave it so; such a file is replaced.
		isPlain := meta.Mode.Perm()&0o6000 == 0 && meta.Xattrs.Get(inode.Capability) == nil
		if st.current.Mode.IsDir() || st.keepsContent() && (isPlain || st.current.Mode.IsSpecial()) {
			return changeInPlace(at, st.current, meta)
		}
		temp := at.Beside(durable.TempName)
		if err := w.vacate(st, temp); err != nil {
			return err
		}
		err := w.create(temp, meta, st.wanted)
		switch {
		case err != nil:
		case st.current.Exists():
			err = unix.Renameat(int(at.Dir), temp.Name, int(at.Dir), at.Name)
		default:
			err = temp.MoveTo(at)
		}
		if err != nil {
			return errors.Join(err, unlink(temp))
		}
		return nil
	})
}

// unlink removes a file or an empty folder, if there is one.
func unlink(at filetree.Place) error {
	err := unix.Unlinkat(int(at.Dir), at.Name, 0)
	if errors.Is(err, unix.EISDIR) {
		err = unix.Unlinkat(int(at.Dir), at.Name, unix.AT_REMOVEDIR)
	}
	if errors.Is(err, unix.ENOENT) {
		return nil
	}
	return err
}

// changeInPlace changes the very file that the plan has seen, whatever its name leads to by now.
func changeInPlace(at filetree.Place, current State, meta inode.Meta) error {
	flags := unix.O_RDONLY | unix.O_NONBLOCK
	if !current.Mode.IsDir() && current.Mode == meta.Mode {
		flags = unix.O_PATH
	}
	return withOpen(inode.Open(at.Dir, at.Name, flags, 0))(func(fd inode.FD) error {
		now, err := fd.Stat()
		switch {
		case err != nil || now.ID != current.ID || !now.Mode.IsDir() && (now.Links != current.Links || now.Mode != current.Mode):
			return cmp.Or(err, inode.ErrChanged)
		case flags == unix.O_PATH:
			return unix.Fchownat(int(fd), "", int(meta.UID), int(meta.GID), unix.AT_EMPTY_PATH)
		}
		return meta.Apply(int(fd))
	})
}

// create makes the temporary file. Nobody else can read it until it has its owner and its mode.
func (w *writer) create(temp filetree.Place, meta inode.Meta, wanted State) error {
	switch meta.Mode.Type() {
	case inode.Directory:
		return withOpen(inode.Mkdir(temp.Dir, temp.Name))(func(fd inode.FD) error { return applyToNew(fd, meta) })
	case inode.Symlink:
		if err := unix.Symlinkat(wanted.Target, int(temp.Dir), temp.Name); err != nil {
			return err
		}
		return meta.ApplyToNewSymlink(temp.Dir, temp.Name)
	}
	content, err := wanted.open()
	if err != nil {
		return err
	}
	defer content.Close()
	return withOpen(inode.Create(temp.Dir, temp.Name))(func(fd inode.FD) error {
		if _, err := io.Copy(fd, content); err != nil {
			return err
		}
		if err := applyToNew(fd, meta); err != nil || !w.sync {
			return err
		}
		return unix.Fsync(int(fd))
	})
}

// applyToNew first takes away the ACLs that a new file or folder has inherited. The owner of the
// folder above chose those, and the mode would put them into force.
func applyToNew(fd inode.FD, meta inode.Meta) error {
	inherited, err := fd.Xattrs()
	if err != nil {
		return err
	}
	for _, x := range inherited {
		if strings.HasPrefix(x.Name, "system.posix_acl_") {
			if err := unix.Fremovexattr(int(fd), x.Name); err != nil {
				return fmt.Errorf("remove the inherited attribute %s: %w", x.Name, err)
			}
		}
	}
	return meta.Apply(int(fd))
}

// syncTouched waits until the changed folders are on disk.
func (w *writer) syncTouched() error {
	defer clear(w.touched)
	for name := range w.touched {
		if !w.sync {
			break
		}
		// One that cannot be opened has been removed.
		if dir, err := w.disk.openFolder(name); err == nil {
			if err := errors.Join(unix.Fsync(int(dir)), dir.Close()); err != nil {
				return fmt.Errorf("sync %s: %w", name, err)
			}
		}
	}
	return nil
}

// withOpen runs a function on a file that was just opened, and closes it.
func withOpen(fd inode.FD, openErr error) func(func(inode.FD) error) error {
	return func(use func(inode.FD) error) error {
		if openErr != nil {
			return openErr
		}
		return errors.Join(use(fd), fd.Close())
	}
}
