package sysroot

import (
	"errors"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/subprocess"
)

// The ioctls that x/sys lacks.
const (
	fiFreeze = 0xc0045877
	fiThaw   = 0xc0045878
)

// SyncBoot puts /boot on disk in a form that a bootloader can read. A sync leaves changes in the
// journal, which GRUB does not replay; freezing the filesystem writes them to their places. Only a
// filesystem that is the sysroot's own is frozen.
func (s *Sysroot) SyncBoot() error {
	if err := durable.SyncFilesystem(s.Boot()); err != nil {
		return err
	}
	var fs unix.Statfs_t
	isOwn := s.Booted != nil || isFilesystemRoot(s.Boot()) || isFilesystemRoot(s.Path) && sameMount(s.Path, s.Boot())
	if !isOwn || os.Geteuid() != 0 || unix.Statfs(s.Boot(), &fs) != nil || fs.Type == unix.TMPFS_MAGIC {
		return nil
	}
	boot, err := os.Open(s.Boot())
	if err != nil {
		return err
	}
	defer boot.Close()
	return freezeAndThaw(boot)
}

// freezeAndThaw has a second process stand by to thaw the filesystem should this one be killed in
// between. It has a session of its own, so that a signal to the process group does not reach it.
func freezeAndThaw(dir *os.File) error {
	guard := thawGuard.Command()
	guard.ExtraFiles, guard.SysProcAttr = []*os.File{dir}, &syscall.SysProcAttr{Setsid: true}
	orders, err1 := guard.StdinPipe()
	answers, err2 := guard.StdoutPipe()
	if err := errors.Join(err1, err2, guard.Start()); err != nil {
		return err
	}
	_, err := answers.Read(make([]byte, 1))
	if err == nil {
		// Where freezing is not possible or not allowed, the sync is all that can be done.
		if unix.IoctlSetInt(int(dir.Fd()), fiFreeze, 0) == nil {
			err = unix.IoctlSetInt(int(dir.Fd()), fiThaw, 0)
		}
	}
	if err == nil {
		_, err = orders.Write([]byte{0})
	}
	return errors.Join(err, orders.Close(), guard.Wait())
}

var thawGuard = subprocess.Register("thaw-guard", func([]string) error {
	const dir = 3
	signal.Ignore(unix.SIGTERM, unix.SIGINT, unix.SIGHUP, unix.SIGPIPE)
	_, _ = os.Stdout.Write([]byte{0}) // if nobody listens, nobody will freeze
	if _, err := os.Stdin.Read(make([]byte, 1)); errors.Is(err, io.EOF) {
		_ = unix.IoctlSetInt(dir, fiThaw, 0) // it fails if the freeze never came
	}
	return nil
})

func mountOf(path string) (id uint64, isMountPoint bool) {
	var st unix.Statx_t
	if unix.Statx(unix.AT_FDCWD, path, 0, unix.STATX_MNT_ID, &st) != nil {
		return 0, false
	}
	if st.Mask&unix.STATX_MNT_ID == 0 { // before Linux 5.8
		mounted, _ := mountinfo.Mounted(path)
		return unix.Mkdev(st.Dev_major, st.Dev_minor), mounted
	}
	return st.Mnt_id, st.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0
}

func isMountPoint(path string) bool {
	_, is := mountOf(path)
	return is
}

func sameMount(a, b string) bool {
	first, _ := mountOf(a)
	second, _ := mountOf(b)
	return first == second
}

// isFilesystemRoot is false for a bind mount of a folder inside a filesystem.
func isFilesystemRoot(path string) bool {
	path, err := filepath.EvalSymlinks(path)
	if err != nil || !isMountPoint(path) {
		return false
	}
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != path, false })
	return err == nil && len(mounts) > 0 && mounts[len(mounts)-1].Root == "/"
}
