package accounts

import (
	"cmp"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/inode"
)

// Reown gives what lies in and below an entry of an open folder the accounts' new numbers, and counts
// what it changes, or with dry would change. Others may be writing there, so it follows no symlink,
// stays on one filesystem, and leaves a file that has a second name, which may lie anywhere.
func (r Renumbering) Reown(dir inode.FD, name string, dry bool) (int, error) {
	var top unix.Stat_t
	if err := unix.Fstatat(int(dir), name, &top, unix.AT_SYMLINK_NOFOLLOW); err != nil {
		return 0, err
	}
	return r.reown(dir, name, top.Dev, 0, dry)
}

func (r Renumbering) reown(dir inode.FD, name string, device uint64, depth int, dry bool) (count int, err error) {
	fd, err := inode.Open(dir, name, unix.O_PATH, 0)
	if err != nil {
		return 0, err
	}
	defer fd.Close()
	var st unix.Stat_t
	if err := unix.Fstat(int(fd), &st); err != nil || st.Dev != device {
		return 0, err
	}
	isDir := inode.Mode(st.Mode).IsDir()
	if isDir {
		count, err = r.reownBelow(fd, device, depth+1, dry)
	}
	uid, gid := moved(r.Users, st.Uid), moved(r.Groups, st.Gid)
	switch {
	case uid == st.Uid && gid == st.Gid:
		return count, err
	case !isDir && st.Nlink > 1:
		return count, errors.Join(err, fmt.Errorf("%s has several hard links", name))
	case dry:
		return count + 1, err
	}
	// The folder comes last, so that one which has its new owner is known to be done.
	return count + 1, errors.Join(err, unix.Fchownat(int(fd), "", int(uid), int(gid), unix.AT_EMPTY_PATH))
}

func (r Renumbering) reownBelow(folder inode.FD, device uint64, depth int, dry bool) (count int, err error) {
	if depth > object.MaxDepth {
		return 0, object.ErrTooDeep
	}
	dir, err := inode.OpenDir(folder, ".")
	if err != nil {
		return 0, err
	}
	defer dir.Close()
	entries, err := dir.List()
	for _, entry := range entries {
		n, entryErr := r.reown(dir, entry.Name, device, depth, dry)
		count, err = count+n, cmp.Or(err, entryErr)
	}
	return count, err
}
