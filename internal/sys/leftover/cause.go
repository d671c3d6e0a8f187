package leftover

import (
	"errors"
	"fmt"
	"path/filepath"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"reconcile/internal/sys/inode"
)

// Cause is why the kernel will not remove a path, even for root.
type Cause string

// The causes. Each can be seen to have ended without another attempt.
const (
	Immutable  Cause = "immutable"
	AppendOnly Cause = "append-only"
	MountPoint Cause = "a mount point"
)

// Remedy returns the command that takes the obstacle's cause away, without its last argument.
func (c Cause) Remedy() string {
	return map[Cause]string{Immutable: "chattr -i", AppendOnly: "chattr -a", MountPoint: "umount"}[c]
}

// causeAt returns what protects an entry of a folder, whose whole path is given too.
func causeAt(dir inode.FD, name, path string) (Cause, error) {
	var st unix.Statx_t
	if err := unix.Statx(int(dir), name, unix.AT_SYMLINK_NOFOLLOW|unix.AT_NO_AUTOMOUNT|unix.AT_STATX_DONT_SYNC, 0, &st); err != nil {
		return "", err
	}
	mounted := st.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0
	if st.Attributes_mask&unix.STATX_ATTR_MOUNT_ROOT == 0 { // before Linux 5.8
		mounted, _ = mountinfo.Mounted(path)
	}
	switch {
	case mounted:
		return MountPoint, nil
	case st.Attributes&unix.STATX_ATTR_IMMUTABLE != 0:
		return Immutable, nil
	case st.Attributes&unix.STATX_ATTR_APPEND != 0:
		return AppendOnly, nil
	}
	return "", nil
}

// explain describes an entry whose removal has failed with err, without looking into it.
func explain(dir inode.FD, name, path string, err error) Item {
	if cause, _ := causeAt(dir, name, path); cause != "" {
		return Item{Path: path, Obstacle: path, Cause: cause}
	}
	folder := filepath.Dir(path)
	if cause, _ := causeAt(dir, filepath.Dir(name), folder); cause == Immutable || cause == AppendOnly {
		return Item{Path: path, Obstacle: folder, Cause: cause}
	}
	return Item{Path: path, Obstacle: path, Error: fmt.Sprint(err)}
}

// Probe reports whether the obstacle is still as it was, and whether that can be told at all without
// another attempt. It writes nothing.
func (i Item) Probe() (stands, known bool) {
	cause, err := causeAt(inode.WorkingDir, i.Obstacle, i.Obstacle)
	switch {
	case errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR):
		return false, true
	case err != nil || i.Cause == "":
		return true, false
	}
	return cause == i.Cause, true
}
