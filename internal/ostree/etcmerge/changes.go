// Package etcmerge carries the local changes in a deployment's /etc over to another deployment. It is
// a three-way merge of whole files: what differs between the old defaults and the local /etc is
// done again on top of the new defaults.
//
// Accounts may own folders in /etc, and be changing them meanwhile. So all is reached through open
// folders, and nothing that such a folder holds can make a merge fail.
package etcmerge

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/parallel"
	"reconcile/internal/sys/rootpath"
)

// Change is a path at which a deployment's /etc differs from its /usr/etc.
type Change struct {
	Path      string     // starts with /etc
	Local     inode.Info // zero when the path was removed
	OnlyOwner bool       // nothing but its owner differs
	Exposed   bool       // an account can change it, or a folder above it
	// OnlyClosed says that it is a default file in an account's folder, closed to others and otherwise the same.
	OnlyClosed bool
	// Shared says that the file is too costly to copy, so other generations get a hard link to it.
	Shared bool
}

// mayBeShared leaves out another's private file, which an account may have linked into its folder:
// only a copy of that gets the mark which keeps it from being given to the account.
func (c Change) mayBeShared() bool {
	return c.Exposed && c.Local.Mode.IsRegular() && (isWritable(c.Local) || c.Local.Mode&0o004 != 0)
}

// Limits on what an account can have root go through.
const (
	maxDepth       = 128
	maxPath        = 2048
	maxRead        = 64 << 10 // of one file; a larger one is told by its size and time
	maxCopied      = 4 << 20  // of one file
	maxCopiedInAll = 32 << 20
)

// updateStamp tells systemd that its jobs after an upgrade have run, so it is one deployment's own.
const updateStamp = "/etc/.updated"

// Changes lists the local changes of the deployment at root, parents first. A removed folder is one
// change; of an added one, everything inside is listed too. Times and SELinux labels do not count.
func Changes(root string) ([]Change, error) {
	top := pair{path: "/etc", name: "etc"}
	if err := top.open(root, "/"); err != nil {
		return nil, err
	}
	defer top.close()
	changes, err := top.walk(parallel.NewPool(), 0)
	var copied int64
	for i, c := range changes {
		if c.mayBeShared() {
			changes[i].Shared = c.Local.Size > maxCopied || copied+c.Local.Size > maxCopiedInAll
			if !changes[i].Shared {
				copied += c.Local.Size
			}
		}
	}
	return changes, err
}

// IsChanged reports whether the deployment at root has a local change at just this path.
func IsChanged(root, name string) (bool, error) {
	p := pair{path: name, name: path.Base(name)}
	if err := p.open(root, path.Dir(name)); err != nil {
		return false, err
	}
	defer p.close()
	change, below, err := p.compare()
	below.close()
	return change != nil, err
}

// pair is a name in a local folder and in that of its defaults. A folder that is missing is -1.
type pair struct {
	local, defaults inode.FD
	path, name      string
	exposed         bool
}

func (p *pair) open(root, dir string) error {
	var err1, err2 error
	p.local, err1 = openFolder(root, dir)
	p.defaults, err2 = openFolder(root, path.Join("/usr", dir))
	if err := errors.Join(err1, err2); err != nil {
		p.close()
		return err
	}
	return nil
}

// openFolder follows no symlink below root. It returns -1 if there is no folder.
func openFolder(root, dir string) (inode.FD, error) {
	fd, err := rootpath.Dir(root).OpenDir(dir)
	if isGone(err) {
		return -1, nil
	}
	return fd, err
}

// isGone picks the errors of a path that is not, or is no longer, what it was taken for.
func isGone(err error) bool {
	return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) || errors.Is(err, inode.ErrChanged)
}

// isTrouble picks the errors that are the disk's, and no account's doing.
func isTrouble(err error) bool {
	return errors.Is(err, unix.EIO) || errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EROFS) || errors.Is(err, unix.EMFILE)
}

// isWritable reports whether an account other than root can change a file.
func isWritable(info inode.Info) bool {
	return info.Mode.IsRegular() && (info.IsAccounts() || info.Mode&0o022 != 0)
}

func (p pair) close() {
	p.local.Close()
	p.defaults.Close()
}

func inspect(dir inode.FD, name string) (inode.Info, inode.FD, error) {
	if dir < 0 {
		return inode.Info{}, -1, nil
	}
	info, fd, err := inode.Inspect(dir, name)
	if errors.Is(err, unix.ENOENT) {
		return inode.Info{}, -1, nil
	}
	return info, fd, err
}

// compare returns the change, if there is one, and the two entries if they are folders.
func (p pair) compare() (change *Change, below pair, err error) {
	local, localFD, err1 := inspect(p.local, p.name)
	original, originalFD, err2 := inspect(p.defaults, p.name)
	below = pair{local: localFD, defaults: originalFD, exposed: p.exposed || local.IsExposed()}
	same := local.Mode == original.Mode && local.Target == original.Target && local.Xattrs.Own().Equal(original.Xattrs.Own())
	switch err = errors.Join(err1, err2); {
	case err != nil || !local.Mode.IsRegular():
	case local.Size != original.Size:
		same = false
	case same && local.Size > 0:
		same, err = filetree.SameStream(localFD, originalFD)
	}
	if !same || !local.SameAccess(original.Meta) {
		change = &Change{Path: p.path, Local: local, OnlyOwner: same, Exposed: p.exposed || isWritable(local)}
	}
	if change != nil && err == nil && p.exposed && isClosedCopy(local, original) {
		change.OnlyClosed, err = filetree.SameStream(localFD, originalFD)
	}
	if !original.Mode.IsDir() || !local.Mode.IsDir() {
		originalFD.Close()
		below.defaults = -1
	}
	if !local.Mode.IsDir() {
		localFD.Close()
		below.local = -1
	}
	return change, below, err
}

// isClosedCopy compares all but the content.
func isClosedCopy(local, original inode.Info) bool {
	closed := original.Meta
	closed.Mode &^= 0o007
	return local.Mode.IsRegular() && local.Mode != original.Mode && local.SameAccess(closed) && local.Size == original.Size &&
		local.Xattrs.Own().Equal(original.Xattrs.Own())
}

func (p pair) walk(pool *parallel.Pool, depth int) (changes []Change, err error) {
	change, below, err := p.compare()
	defer below.close()
	var names []string
	if err == nil && (depth > maxDepth || len(p.path) > maxPath) && p.exposed {
		err = errors.New("it is nested too deeply")
	}
	if err == nil {
		names, err = below.names()
	}
	if err != nil && p.exposed && !isTrouble(err) {
		slog.Warn("skipped a path that cannot be carried to another generation", "path", p.path, "cause", err.Error())
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", p.path, err)
	}
	if change != nil && p.path != updateStamp {
		changes = []Change{*change}
	}
	found, err := parallel.Map(context.Background(), pool, names, func(name string) ([]Change, error) {
		return pair{below.local, below.defaults, p.path + "/" + name, name, below.exposed}.walk(pool, depth+1)
	})
	return append(changes, slices.Concat(found...)...), err
}

// names lists what either folder holds, sorted.
func (p pair) names() (names []string, err error) {
	for _, dir := range []inode.FD{p.local, p.defaults} {
		if dir < 0 {
			continue
		}
		entries, err := dir.List()
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			if entry.Name != durable.TempName {
				names = append(names, entry.Name)
			}
		}
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}
