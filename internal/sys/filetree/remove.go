// Package filetree copies, compares and removes folders on disk, without following symlinks.
package filetree

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/parallel"
)

// Remove deletes path and all below it, in parallel. It stops at a mount point rather than empty
// another filesystem. A missing path is no error.
func Remove(path string) error {
	var st unix.Stat_t
	if err := unix.Lstat(path, &st); errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) {
		return nil
	}
	parent, err := inode.OpenDir(inode.WorkingDir, filepath.Dir(path)+"/.")
	if err != nil {
		return err
	}
	defer parent.Close()
	if err := RemoveAt(parent, filepath.Base(path)); err != nil {
		return fmt.Errorf("remove %s: %w", path, err)
	}
	return nil
}

// RemoveAt is Remove for an entry of an open folder.
func RemoveAt(parent inode.FD, name string) error {
	if name != durable.TempName {
		return removeAt(parent, name)
	}
	// An account cannot empty another's folder, but can give it this name for root to do that.
	above, _ := parent.Stat() // the working folder has no descriptor, and is the caller's own
	if !above.IsExposed() || !errors.Is(unix.Unlinkat(int(parent), name, unix.AT_REMOVEDIR), unix.ENOTEMPTY) {
		return removeAt(parent, name)
	}
	info, err := inode.StatAt(parent, name)
	if err != nil {
		return err
	}
	kept := fmt.Sprintf("%s.%d", name, info.ID.Number)
	slog.Warn("a folder has the name of a temporary file, and is renamed", "to", kept)
	return Place{parent, name}.MoveTo(Place{parent, kept})
}

func removeAt(parent inode.FD, name string) error {
	switch err := unix.Unlinkat(int(parent), name, 0); {
	case err == nil || errors.Is(err, unix.ENOENT):
		return nil
	case !errors.Is(err, unix.EISDIR):
		return err
	}
	r := &remover{pool: parallel.NewPool()}
	for {
		before := r.hoisted.Load()
		if err := r.removeDir(parent, name, 0); !errors.Is(err, unix.ENOTEMPTY) || r.hoisted.Load() == before {
			return err
		}
	}
}

// remover moves folders that lie too deep up to the top, and removes them in a later round. So no
// depth makes it run out of descriptors.
type remover struct {
	pool    *parallel.Pool
	top     inode.FD
	hoisted atomic.Int64
}

func (r *remover) removeDir(parent inode.FD, name string, depth int) error {
	// Trying first removes empty folders cheaply, and is how the kernel tells of a mount point.
	switch err := unix.Unlinkat(int(parent), name, unix.AT_REMOVEDIR); {
	case err == nil:
		return nil
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("%s is a mount point; unmount it first", name)
	case errors.Is(err, unix.EPERM): // a protected parent, which hides whether this is a mount point
		return fmt.Errorf("%s: %w", name, err)
	}
	if depth == maxDepth {
		for {
			to := Place{r.top, fmt.Sprint(".deep-", r.hoisted.Add(1))}
			if err := (Place{parent, name}).MoveTo(to); !errors.Is(err, unix.EEXIST) {
				return err
			}
		}
	}
	if unprivileged {
		_ = unix.Fchmodat(int(parent), name, 0o700, 0) // if this fails, so does the next call
	}
	dir, err := inode.OpenDir(parent, name)
	if err != nil {
		return err
	}
	defer dir.Close()
	if depth == 0 {
		r.top = dir
	}
	entries, err := dir.List()
	if err != nil {
		return err
	}
	var folders []string
	for _, entry := range entries {
		if entry.IsDir {
			folders = append(folders, entry.Name)
		} else if err := unix.Unlinkat(int(dir), entry.Name, 0); err != nil {
			return fmt.Errorf("%s/%s: %w", name, entry.Name, err)
		}
	}
	err = parallel.Each(context.Background(), r.pool, folders, func(child string) error { return r.removeDir(dir, child, depth+1) })
	if err != nil {
		return fmt.Errorf("%s/%w", name, err)
	}
	return unix.Unlinkat(int(parent), name, unix.AT_REMOVEDIR)
}

var unprivileged = os.Geteuid() != 0

// Names lists a folder, sorted. A missing folder is empty.
func Names(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	}
	names := make([]string, len(entries))
	for i, entry := range entries {
		names[i] = entry.Name()
	}
	return names, err
}

// RemoveEntries deletes the entries of dir that unwanted picks.
func RemoveEntries(dir string, unwanted func(name string) bool) error {
	names, err := Names(dir)
	for _, name := range names {
		if unwanted(name) {
			err = errors.Join(err, Remove(filepath.Join(dir, name)))
		}
	}
	return err
}

// Exists reports whether path names anything, even a dangling symlink.
func Exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}
