package inode

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// ErrChanged says that a path is no longer what it was when it was looked at.
var ErrChanged = errors.New("it changed while it was being worked on")

// ID tells one file from every other.
type ID struct{ Device, Number uint64 }

func infoOf(st *unix.Stat_t) Info {
	return Info{Meta: FromStat(st), Size: st.Size, ModTime: st.Mtim, ID: ID{st.Dev, st.Ino}, Links: uint64(st.Nlink)} //nolint:unconvert // it is narrower on arm64
}

// Stat describes the open file, without its attributes.
func (fd FD) Stat() (Info, error) {
	var st unix.Stat_t
	err := unix.Fstat(int(fd), &st)
	return infoOf(&st), err
}

// StatAt describes an entry of an open folder, without its target and attributes. A missing one
// gives the zero Info.
func StatAt(dir FD, name string) (Info, error) {
	var st unix.Stat_t
	if err := unix.Fstatat(int(dir), name, &st, unix.AT_SYMLINK_NOFOLLOW); errors.Is(err, unix.ENOENT) {
		return Info{}, nil
	} else if err != nil {
		return Info{}, &fs.PathError{Op: "stat", Path: name, Err: err}
	}
	return infoOf(&st), nil
}

// BirthTime returns when a file was made, in nanoseconds since 1970, or 0 if that is not known.
func BirthTime(name string) int64 {
	var filesystem unix.Statfs_t
	if err := unix.Statfs(name, &filesystem); err != nil || filesystem.Type == unix.OVERLAYFS_SUPER_MAGIC {
		return 0 // an overlay makes a folder anew when something in it first changes
	}
	var st unix.Statx_t
	if err := unix.Statx(unix.AT_FDCWD, name, unix.AT_SYMLINK_NOFOLLOW, unix.STATX_BTIME, &st); err != nil || st.Mask&unix.STATX_BTIME == 0 {
		return 0
	}
	return st.Btime.Sec*1e9 + int64(st.Btime.Nsec)
}

// Xattrs lists the attributes of the open file.
func (fd FD) Xattrs() (Xattrs, error) {
	return readXattrs(
		func(b []byte) (int, error) { return unix.Flistxattr(int(fd), b) },
		func(name string, b []byte) (int, error) { return unix.Fgetxattr(int(fd), name, b) })
}

// Inspect is Read for an entry of an open folder. It also opens a file or a folder, and then
// describes just what it has opened, whatever others do to the name. For anything else, the
// descriptor is -1. The caller closes it.
func Inspect(dir FD, name string) (Info, FD, error) {
	info, err := StatAt(dir, name)
	switch {
	case err != nil || !info.Exists() || info.Mode.IsSpecial():
		return info, -1, err
	case info.Mode.IsSymlink():
		if info.Target, err = Readlink(int(dir), name); err != nil {
			return Info{}, -1, err
		}
		if info.Xattrs, err = ReadXattrs(PathAt(dir, name)); errors.Is(err, fs.ErrNotExist) {
			err = nil // /proc is not mounted
		}
		return info, -1, err
	}
	fd, err := Open(dir, name, unix.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return Info{}, -1, err
	}
	opened, err := fd.Stat()
	if err == nil && opened.Mode.Type() != info.Mode.Type() {
		err = ErrChanged
	}
	if err == nil {
		opened.Xattrs, err = fd.Xattrs()
	}
	if err != nil {
		fd.Close()
		return Info{}, -1, &fs.PathError{Op: "read", Path: name, Err: err}
	}
	return opened, fd, nil
}

// PathAt returns a path for an entry of an open folder, for the calls that take no descriptor.
func PathAt(dir FD, name string) string {
	if dir == WorkingDir {
		return name
	}
	return fmt.Sprintf("/proc/self/fd/%d/%s", dir, name)
}

// File hands the descriptor over to an os.File.
func (fd FD) File(name string) *os.File { return os.NewFile(uintptr(fd), name) }

// IsAccounts reports whether the owner is neither root nor the user who runs this.
func (m Meta) IsAccounts() bool { return m.UID != 0 && m.UID != ownUID }

// IsExposed reports whether such an account could put things into the folder. An ACL that lets
// anyone write shows in the group's bits.
func (m Meta) IsExposed() bool { return m.Mode.IsDir() && (m.IsAccounts() || m.Mode&0o022 != 0) }

// IsLinked reports whether the file has another name, or is a marked copy of one that had.
func (i Info) IsLinked() bool {
	return !i.Mode.IsDir() && (i.Links > 1 || i.Xattrs.Get(WasLinked) != nil)
}

// Mkdir makes a private folder, and opens it. It fails if another has taken its place meanwhile.
func Mkdir(dir FD, name string) (FD, error) {
	if err := unix.Mkdirat(int(dir), name, 0o700); err != nil {
		return -1, err
	}
	fd, err := OpenDir(dir, name)
	if err != nil {
		return -1, err
	}
	info, err := fd.Stat()
	if names, _ := fd.List(); err == nil && (info.IsAccounts() || len(names) > 0) {
		err = ErrChanged
	}
	if err != nil {
		fd.Close()
		return -1, err
	}
	return fd, nil
}

// ApplyToNewSymlink is ApplyToSymlink in a folder where others may swap the link for a hard link to
// a file that is not theirs.
func (m Meta) ApplyToNewSymlink(dir FD, name string) error {
	fd, err := Open(dir, name, unix.O_PATH, 0)
	if err != nil {
		return err
	}
	defer fd.Close()
	if info, err := fd.Stat(); err != nil || !info.Mode.IsSymlink() || info.Links != 1 {
		return cmp.Or(err, ErrChanged)
	}
	if err := unix.Fchownat(int(fd), "", int(m.UID), int(m.GID), unix.AT_EMPTY_PATH); err != nil {
		return fmt.Errorf("set owner %d:%d: %w", m.UID, m.GID, err)
	}
	for _, x := range m.Xattrs {
		if err := fd.SetXattrOfPath(x); err != nil {
			return err
		}
	}
	return nil
}

// SetXattrOfPath sets an attribute of what was opened with O_PATH, which may be a symlink.
func (fd FD) SetXattrOfPath(x Xattr) error {
	if err := unix.Setxattr(fmt.Sprintf("/proc/self/fd/%d", fd), x.Name, x.Value, 0); err != nil {
		return fmt.Errorf("set attribute %s: %w", x.Name, err)
	}
	return nil
}
