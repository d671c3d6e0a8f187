package leftover

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/subprocess"
)

// Vacate frees a name that is needed again. What cannot be removed is moved into the folder parking,
// on the same filesystem, with its flags and mounts. A failure of no known cause is an error.
func Vacate(path, parking string) error {
	var stuck Set
	stuck.Remove(path)
	if err := stuck.Faults(); err != nil || !stuck.Has(path) {
		return err
	}
	if err := os.MkdirAll(parking, 0o700); err != nil {
		return err
	}
	to := filepath.Join(parking, filepath.Base(path))
	for n := 2; filetree.Exists(to); n++ {
		to = filepath.Join(parking, fmt.Sprintf("%s-%d", filepath.Base(path), n))
	}
	item := stuck.Items()[0]
	var err error
	switch {
	case item.Obstacle != path:
		err = os.Rename(path, to)
	case item.Cause == MountPoint:
		err = renameMountPoint(path, to)
	default:
		err = renameFlagged(path, to)
	}
	if err != nil {
		return fmt.Errorf("%s is in the way, because %s is %s (`%s` ends that), and cannot be moved: %w", path, item.Obstacle, item.Cause, item.Cause.Remedy(), err)
	}
	return nil
}

// renameFlagged lifts the flags that forbid a rename, for just that long.
func renameFlagged(from, to string) error {
	const forbidding = 0x10 | 0x20 // FS_IMMUTABLE_FL and FS_APPEND_FL
	file, err := inode.Open(inode.WorkingDir, from, unix.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	flags, err := unix.IoctlGetUint32(int(file), unix.FS_IOC_GETFLAGS)
	if err == nil {
		err = unix.IoctlSetPointerInt(int(file), unix.FS_IOC_SETFLAGS, int(flags&^forbidding))
	}
	if err != nil {
		return err
	}
	return errors.Join(os.Rename(from, to), unix.IoctlSetPointerInt(int(file), unix.FS_IOC_SETFLAGS, int(flags)))
}

// renameMountPoint renames from a mount namespace in which nothing is mounted there. In all others
// the mount stays, and follows its folder.
func renameMountPoint(from, to string) error {
	cmd := mountPointRenamer.Command(from, to)
	// Go makes the new namespace's mounts private, so the unmounting reaches nobody else.
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: unix.CLONE_NEWNS}
	_, err := subprocess.Run(context.Background(), cmd)
	return err
}

var mountPointRenamer = subprocess.Register("rename-mount-point", func(args []string) error {
	for {
		// Mounts may be stacked.
		if unix.Unmount(args[0], unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW) != nil {
			return os.Rename(args[0], args[1])
		}
	}
})
