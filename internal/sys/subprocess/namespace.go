package subprocess

import (
	"errors"
	"fmt"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

const privateMountsVariable = "_RECONCILE_PRIVATE_MOUNTS"

var hasPrivateMounts = func() bool {
	defer os.Unsetenv(privateMountsVariable) // programs that we run must not take it for theirs
	return os.Getenv(privateMountsVariable) != ""
}()

// EnterPrivateMounts starts this program again, with the same process id, in a mount namespace of
// its own, and returns only there. What it mounts is seen by nobody else and goes when it ends,
// however it ends. Call it before anything that should not happen twice.
func EnterPrivateMounts() error {
	if hasPrivateMounts {
		return nil
	}
	// A namespace belongs to a thread, and exec is the way to make it the whole program's.
	runtime.LockOSThread()
	if err := unix.Unshare(unix.CLONE_NEWNS); err != nil {
		return fmt.Errorf("make a mount namespace, which takes root: %w", err)
	}
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""); err != nil {
		return fmt.Errorf("make mounts private: %w", err)
	}
	// By its own path, if that is still this program, so that the process keeps its name.
	env := append(os.Environ(), privateMountsVariable+"=1")
	path, err := os.Executable()
	if err == nil {
		err = unix.Exec(path, os.Args, env)
	}
	return errors.Join(err, unix.Exec(self, os.Args, env))
}

// MakeWritable remounts those of the mount points that are read-only, for this program alone.
// It may start the program again: see EnterPrivateMounts.
func MakeWritable(mountPoints ...string) error {
	for _, path := range mountPoints {
		var fs unix.Statfs_t
		if unix.Statfs(path, &fs) != nil || fs.Flags&unix.ST_RDONLY == 0 {
			continue
		}
		if err := EnterPrivateMounts(); err != nil {
			return err
		}
		// The mount's own flag comes first. The filesystem itself is remounted only if that is not enough.
		kept := uintptr(fs.Flags) & (unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC)
		err := unix.Mount("", path, "", unix.MS_REMOUNT|unix.MS_BIND|kept, "")
		if err == nil && unix.Statfs(path, &fs) == nil && fs.Flags&unix.ST_RDONLY != 0 {
			err = unix.Mount("", path, "", unix.MS_REMOUNT|kept, "")
		}
		if err != nil {
			return fmt.Errorf("remount %s for writing: %w", path, err)
		}
	}
	return nil
}
