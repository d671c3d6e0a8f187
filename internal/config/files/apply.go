package files

import (
	"errors"
	"fmt"
	"io"
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// ApplyToTree carries the plan out on the tree that the scope's Current shows.
func (p *Plan) ApplyToTree(root *tree.Node) error {
	for _, st := range p.steps {
		if !st.differs {
			continue
		}
		meta, err := p.scope.Policy.Labelled(st.path, st.wanted.Meta)
		if err != nil {
			return err
		}
		switch {
		case !st.wanted.Exists():
			_, err = root.Remove(st.path)
		case meta.Mode.IsDir():
			var dir *tree.Node
			if dir, err = root.MkdirAll(st.path); err == nil {
				_, err = dir.WithMeta(meta)
			}
		default:
			err = root.Put(st.path, tree.NewFile(object.Header{Meta: meta, Target: st.wanted.Target, Size: st.wanted.Size}, st.wanted.open))
		}
		if err != nil {
			return st.entry.fault(fmt.Errorf("%s: %w", st.path, err))
		}
	}
	return nil
}

// Apply carries the plan out on the Disk that is the scope's Current, each path by one rename.
// With sync, every file is on disk before it has its name; without, the caller must sync.
//
// The ledger learns of a path before the path changes, and forgets it only after it is restored,
// so a crash at any point leaves the way back known.
func (p *Plan) Apply(sync bool) error {
	disk, ok := p.scope.Current.(*Disk)
	if !ok || len(p.Faults) > 0 {
		return errors.New("this plan cannot be carried out")
	}
	w := writer{disk: disk, scope: p.scope, sync: sync, touched: map[string]bool{}}
	// What comes back may hold paths that are declared now, so the rest is planned again after it.
	for range object.MaxDepth {
		withdrawn := slices.DeleteFunc(slices.Clone(p.steps), func(st *step) bool { return st.entry != nil && !st.restores })
		if len(withdrawn) == 0 {
			break
		}
		if err := w.withdraw(withdrawn); err != nil {
			return err
		}
		if p = p.scope.Plan(p.entries); len(p.Faults) > 0 {
			return p.Faults[0]
		}
	}
	return w.lay(p.steps)
}

type writer struct {
	disk    *Disk
	scope   *Scope
	sync    bool
	touched map[string]bool
}

func (w writer) withdraw(steps []*step) error {
	for _, st := range slices.Backward(steps) {
		// A folder that others have filled stays: see checkEmptied.
		if stays := st.entry == nil && !st.differs; !stays && st.current.Exists() && st.current.Mode.IsDir() != st.original.Mode.IsDir() || st.differs && !st.original.Exists() {
			if err := w.remove(st.path, false); err != nil {
				return err
			}
			st.current = State{}
		}
	}
	for _, st := range steps {
		if st.original.Exists() && (st.differs || st.restores) {
			if err := w.restore(st); err != nil {
				return fmt.Errorf("restore %s: %w", st.path, err)
			}
		}
		delete(w.scope.Ledger.paths, st.path)
	}
	return w.finish()
}

func (w writer) restore(st *step) error {
	record := w.scope.Ledger.paths[st.path]
	if parent, err := w.disk.Stat(path.Dir(st.path)); err != nil || !parent.Mode.IsDir() && st.path != w.disk.Prefix {
		return err // its folder was removed, and it with it
	}
	if record.Replaced && st.original.Mode.IsDir() {
		dest := w.disk.hostPath(st.path)
		var err error
		if !st.current.Mode.IsDir() {
			err = filetree.Replace(st.original.source, dest, w.sync)
		} else if record.Was == WasLocal {
			_, err = filetree.AddMissing(st.original.source, dest, func(string) bool { return true })
		}
		if err != nil {
			return err
		}
		st.current = st.original
		clear(w.disk.folders)
	}
	return w.put(st.path, st.current, st.original)
}

func (w writer) lay(steps []*step) error {
	ledger := w.scope.Ledger
	for _, st := range steps {
		if st.record == nil {
			continue
		}
		if old := ledger.paths[st.path]; st.record.Replaced && st.record.Was == WasLocal && !old.Replaced {
			if err := ledger.keep(st.path, st.original); err != nil {
				return st.entry.fault(fmt.Errorf("save the local %s: %w", st.path, err))
			}
		}
		ledger.paths[st.path] = *st.record
	}
	if err := ledger.save(); err != nil {
		return err
	}
	for _, st := range slices.Backward(steps) {
		if st.differs && st.current.Exists() && (!st.wanted.Exists() || st.current.Mode.IsDir() != st.wanted.Mode.IsDir()) {
			if err := w.remove(st.path, st.entry.Kind == Absent); err != nil {
				return st.entry.fault(err)
			}
			st.current = State{}
		}
	}
	for _, st := range steps {
		if st.differs && st.wanted.Exists() {
			if err := w.put(st.path, st.current, st.wanted); err != nil {
				return st.entry.fault(fmt.Errorf("write %s: %w", st.path, err))
			}
		}
		if st.record == nil {
			delete(ledger.paths, st.path)
		}
	}
	return w.finish()
}

func (w writer) finish() error {
	for dir := range w.touched {
		if host := w.disk.hostPath(dir); w.sync && filetree.Exists(host) {
			if err := durable.SyncDir(host); err != nil {
				return err
			}
		}
	}
	clear(w.touched)
	clear(w.disk.folders)
	return w.scope.Ledger.save()
}

// inParent calls do with the open folder that holds name.
func (w writer) inParent(name string, do func(dir inode.FD, base string) error) error {
	parent, base := path.Dir(name), path.Base(name)
	if name == w.disk.Prefix {
		parent, base = name, "."
	}
	dir, err := rootpath.Dir(w.disk.Dir).OpenDir(w.disk.relative(parent))
	if err != nil {
		return err
	}
	defer dir.Close()
	w.touched[parent] = true
	delete(w.disk.folders, name)
	return do(dir, base)
}

func (w writer) remove(name string, withContents bool) error {
	err := w.inParent(name, func(dir inode.FD, base string) error {
		if withContents {
			return filetree.RemoveAt(dir, base)
		}
		err := unix.Unlinkat(int(dir), base, 0)
		if errors.Is(err, unix.EISDIR) {
			_ = unix.Unlinkat(int(dir), base+"/"+durable.TempName, 0) // there is one only after a crash
			err = unix.Unlinkat(int(dir), base, unix.AT_REMOVEDIR)
		}
		return err
	})
	if err != nil && !errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("remove %s: %w", name, err)
	}
	return nil
}

func (w writer) put(name string, current, wanted State) error {
	meta := wanted.Meta
	if !w.scope.Unprivileged {
		var err error
		if meta, err = w.scope.Policy.Labelled(name, meta); err != nil {
			return err
		}
	}
	return w.inParent(name, func(dir inode.FD, base string) error {
		// A file that a program has open must stay the same file. But changing its owner clears its
		// setuid bits and capabilities, and a crash must not leave it so; such a file is replaced.
		inPlace := current.source == wanted.source && current.Mode == wanted.Mode && meta.Mode.Perm()&0o6000 == 0 && meta.Xattrs.Get(inode.Capability) == nil
		switch {
		case current.Mode.IsDir():
			return withOpen(inode.OpenDir(dir, base))(func(fd inode.FD) error { return meta.Apply(int(fd)) })
		case inPlace || current.Mode.IsSpecial() && current.source == wanted.source:
			return unix.Fchownat(int(dir), base, int(meta.UID), int(meta.GID), unix.AT_SYMLINK_NOFOLLOW)
		}
		err := filetree.RemoveAt(dir, durable.TempName)
		if err == nil {
			err = w.create(dir, meta, wanted)
		}
		if err != nil {
			return errors.Join(err, filetree.RemoveAt(dir, durable.TempName))
		}
		return unix.Renameat(int(dir), durable.TempName, int(dir), base)
	})
}

// create makes the temporary file. Nobody else can read it until it has its owner and its mode.
func (w writer) create(dir inode.FD, meta inode.Meta, wanted State) error {
	switch meta.Mode.Type() {
	case inode.Directory:
		if err := unix.Mkdirat(int(dir), durable.TempName, 0o700); err != nil {
			return err
		}
		return withOpen(inode.OpenDir(dir, durable.TempName))(func(fd inode.FD) error { return meta.Apply(int(fd)) })
	case inode.Symlink:
		if err := unix.Symlinkat(wanted.Target, int(dir), durable.TempName); err != nil {
			return err
		}
		return meta.ApplyToSymlink(int(dir), durable.TempName)
	}
	content, err := wanted.open()
	if err != nil {
		return err
	}
	defer content.Close()
	return withOpen(inode.Create(dir, durable.TempName))(func(fd inode.FD) error {
		if _, err := io.Copy(fd, content); err != nil {
			return err
		}
		if err := meta.Apply(int(fd)); err != nil || !w.sync {
			return err
		}
		return unix.Fsync(int(fd))
	})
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
