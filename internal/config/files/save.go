package files

import (
	"errors"
	"fmt"
	"log/slog"
	"path"
	"path/filepath"

	"golang.org/x/sys/unix"

	"reconcile/internal/node/aside"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
)

func checkUnmounted(name string, at filetree.Place) error {
	if at.IsMountPoint() {
		return errors.New("it is a mount point; unmount it first")
	}
	if inside := at.MountBelow(); inside != "" {
		return fmt.Errorf("%s is a mount point; unmount it first", path.Join(name, inside))
	}
	return nil
}

// checkRemovable keeps a folder from being emptied only in part.
func (w *writer) checkRemovable(st *step) error {
	if !st.differs || !st.current.Mode.IsDir() || st.wanted.Mode.IsDir() {
		return nil
	}
	if err := w.inParent(st, func(at filetree.Place) error { return checkUnmounted(st.path, at) }); err != nil {
		return fmt.Errorf("remove %s: %w", st.path, err)
	}
	return nil
}

// withSource calls do with what is at the path, to be set aside.
func (w *writer) withSource(st *step, do func(aside.Source) error) error {
	err := w.inParent(st, func(at filetree.Place) error {
		if err := checkUnmounted(st.path, at); err != nil {
			return err
		}
		near, err := w.disk.nearPlace(st.path)
		if err != nil {
			return err
		}
		defer near.Close()
		return do(aside.Source{Place: near, Shelter: func() string { return w.disk.shelter(st.path) }})
	})
	if err != nil {
		return fmt.Errorf("set %s aside: %w", st.path, err)
	}
	if st.current.Mode.IsDir() {
		st.current = State{}
	}
	return nil
}

func (w *writer) note(st *step, reason string, kept aside.Item, dropped *aside.Item) {
	displaced := Displaced{Resource: st.resource(), Path: st.path, Reason: reason, Copy: kept.Copy}
	if dropped != nil {
		displaced.Dropped = dropped.Copy
	}
	w.outcome.Displaced = append(w.outcome.Displaced, displaced)
}

// setAside keeps what is at a path, if the plan has found data there.
func (w *writer) setAside(st *step) error {
	if st.aside == "" {
		return nil
	}
	retention := aside.KeepAll
	if !w.scope.HoldsData && st.aside == reasonChanged {
		retention = aside.Rotate
	}
	return w.withSource(st, func(from aside.Source) error {
		kept, dropped, err := w.scope.Aside.Put(st.path, st.aside, from, retention)
		if err == nil {
			w.note(st, st.aside, kept, dropped)
			w.unsealed = append(w.unsealed, kept.Copy)
		}
		return err
	})
}

// vacate frees the temporary name beside a path. In an account's folder, what has that name need not
// be a leftover of ours: the account may have renamed another's data to it.
func (w *writer) vacate(st *step, temp filetree.Place) error {
	found, err := inode.StatAt(temp.Dir, temp.Name)
	if err != nil || !found.Exists() {
		return err
	}
	parent, err := w.disk.folder(path.Dir(st.path))
	if err != nil {
		return err
	}
	if !parent.exposed || w.scope.Aside == nil {
		return temp.Remove()
	}
	if !found.Mode.IsRegular() && unlink(temp) == nil {
		return nil
	}
	squatter := &step{path: path.Join(path.Dir(st.path), temp.Name), entry: st.entry, old: st.old, current: State{Info: found}, aside: reasonInTheWay}
	if err := w.setAside(squatter); err != nil {
		return err
	}
	return unlink(temp)
}

// savesOriginal reports whether the step replaces something local for the first time.
func (st *step) savesOriginal() bool {
	return st.record != nil && st.record.isSaved() && !st.wasReplaced()
}

// prepareOriginal comes before the ledger learns of the path. Data gets an item to be moved into
// afterwards, and anything else is copied.
func (w *writer) prepareOriginal(st *step) (err error) {
	ledger := w.scope.Ledger
	if ledger.dir == "" {
		return nil
	}
	saved := ledger.savedPath(st.path)
	if err := errors.Join(durable.MkdirAll(filepath.Dir(saved), 0o700), filetree.Remove(saved)); err != nil {
		return err
	}
	if st.aside != "" {
		st.slot, err = w.scope.Aside.Reserve(st.path, st.aside)
		st.record.Aside = st.slot.Name
		return err
	}
	to, err := filetree.PlaceOf(saved)
	if err != nil {
		return err
	}
	defer to.Close()
	return w.inParent(st, func(at filetree.Place) error { return filetree.ReplaceAt(at, to, true) })
}

// shelveOriginal moves data into the item that the ledger names. The ledger gets its own names for
// the same files, since an earlier version looks only there.
func (w *writer) shelveOriginal(st *step) error {
	if err := w.withSource(st, st.slot.Fill); err != nil {
		if !st.slot.IsFilled() {
			err = errors.Join(err, st.slot.Drop())
			w.forgetAttempt(st)
		}
		return err
	}
	w.note(st, st.aside, st.slot.Item(), nil)
	saved := w.scope.Ledger.savedPath(st.path)
	temp := filepath.Join(filepath.Dir(saved), durable.TempName)
	err := filetree.Remove(temp)
	if err == nil {
		err = filetree.LinkAt(filetree.Place{Dir: inode.WorkingDir, Name: st.slot.Item().Copy}, filetree.Place{Dir: inode.WorkingDir, Name: temp})
	}
	if err == nil {
		err = durable.Rename(temp, saved)
	}
	if err != nil {
		slog.Debug("the item is the only copy", "path", st.path, "cause", err.Error())
	}
	return nil
}

// abandon sets aside the ledger's copy of an original that is not going back to its place.
func (w *writer) abandon(st *step, reason string) error {
	if slot, filled := w.scope.slotOf(st.path); filled {
		w.note(st, reason, slot.Item(), nil)
		return nil
	}
	saved := w.scope.Ledger.Saved(st.path)
	if saved == "" {
		return nil
	}
	slot, err := w.scope.Aside.Reserve(st.path, reason)
	if err == nil {
		err = slot.Fill(aside.Source{Place: filetree.Place{Dir: inode.WorkingDir, Name: saved}})
	}
	if err != nil {
		return fmt.Errorf("set the earlier %s aside: %w", st.path, err)
	}
	w.note(st, reason, slot.Item(), nil)
	return nil
}

// restore puts the original back. What is in its way has been set aside or removed.
func (w *writer) restore(st *step) error {
	if parent, err := w.disk.Stat(path.Dir(st.path)); err != nil {
		return err
	} else if !parent.Mode.IsDir() && st.path != w.disk.Prefix {
		w.homeless[st.path] = st.entry == nil
		return w.abandon(st, reasonHomeless)
	}
	slot, isShelved := w.scope.slotOf(st.path)
	if st.wasReplaced() && (isShelved || st.original.Mode.IsDir() && !st.current.Mode.IsDir()) {
		if err := w.bringBack(st, isShelved); err != nil {
			return err
		}
		if isShelved {
			if err := errors.Join(w.syncTouched(), slot.Drop()); err != nil {
				return err
			}
		}
		// What is left is the owner and the mode, which a manifest may have changed before it was saved.
		clear(w.disk.folders)
		current, err := w.disk.Stat(st.path)
		if err != nil || !current.Mode.IsDir() && (current.IsLinked() || current.SameAccess(st.original.Meta)) {
			return err
		}
		st.current, st.wanted = current, current
		st.wanted.UID, st.wanted.GID, st.wanted.Mode = st.original.UID, st.original.GID, st.original.Mode
		return w.put(st)
	}
	if !st.wasReplaced() {
		return w.put(st)
	}
	st.wanted = st.original
	if st.original.Mode.IsRegular() && st.old.isSaved() && st.original.Links > 1 && !w.scope.Unprivileged {
		st.wanted.Xattrs = st.wanted.Xattrs.With(inode.WasLinked, []byte{1})
	}
	w.scope.keepIfOnlyMode(st)
	return w.put(st)
}

// bringBack moves an original that was set aside to its place, and copies any other.
func (w *writer) bringBack(st *step, isShelved bool) error {
	from := filetree.Place{Dir: inode.WorkingDir, Name: st.original.source}
	return w.inParent(st, func(at filetree.Place) error {
		if err := w.vacate(st, at.Beside(durable.TempName)); err != nil {
			return err
		}
		if !isShelved {
			return filetree.ReplaceAt(from, at, w.sync)
		}
		// The ledger's names go first: nothing but the path may lead to live data.
		if err := filetree.Remove(w.scope.Ledger.savedPath(st.path)); err != nil {
			return err
		}
		near, err := w.disk.nearPlace(st.path)
		if err != nil {
			return err
		}
		defer near.Close()
		for _, to := range []filetree.Place{near, at} {
			if err := unix.Renameat(int(from.Dir), from.Name, int(to.Dir), to.Name); !errors.Is(err, unix.EXDEV) {
				return err
			}
		}
		return filetree.ReplaceAt(from, at, true)
	})
}
