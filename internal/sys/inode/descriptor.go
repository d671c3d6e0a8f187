package inode

import (
	"bytes"
	"encoding/binary"
	"io"
	"io/fs"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// FD is a bare file descriptor. Loops over whole trees use it in place of os.File, which spends
// several more system calls on each file that it opens.
type FD int

// Open opens name in the folder dir, without following a final symlink.
func Open(dir FD, name string, flags int, perm uint32) (FD, error) {
	fd, err := unix.Openat(int(dir), name, flags|unix.O_CLOEXEC|unix.O_NOFOLLOW, perm)
	if err != nil {
		return -1, &fs.PathError{Op: "open", Path: name, Err: err}
	}
	return FD(fd), nil
}

// WorkingDir makes Open and OpenDir take an ordinary path.
const WorkingDir FD = unix.AT_FDCWD

// OpenDir opens the folder name in the folder dir.
func OpenDir(dir FD, name string) (FD, error) {
	return Open(dir, name, unix.O_RDONLY|unix.O_DIRECTORY, 0)
}

// Create makes a new file that only its owner can read until it is given its mode.
func Create(dir FD, name string) (FD, error) {
	return Open(dir, name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, 0o600)
}

func (fd FD) Read(p []byte) (int, error) {
	n, err := unix.Read(int(fd), p)
	if err == nil && n == 0 && len(p) > 0 {
		err = io.EOF
	}
	return max(n, 0), err
}

func (fd FD) Write(p []byte) (int, error) {
	written := 0
	for written < len(p) {
		n, err := unix.Write(int(fd), p[written:])
		if err != nil {
			return written, err
		}
		written += n
	}
	return written, nil
}

// Close releases the descriptor. -1 stands for none.
func (fd FD) Close() error {
	if fd < 0 {
		return nil
	}
	return unix.Close(int(fd))
}

// SetModTime sets the time of the last change.
func (fd FD) SetModTime(t unix.Timespec) error {
	times := [2]unix.Timespec{{Nsec: unix.UTIME_OMIT}, t}
	// With no path, utimensat acts on the descriptor; x/sys offers that form only through /proc.
	if _, _, errno := unix.Syscall6(unix.SYS_UTIMENSAT, uintptr(fd), 0, uintptr(unsafe.Pointer(&times)), 0, 0, 0); errno != 0 {
		return errno
	}
	return nil
}

// Name is an entry of a folder.
type Name struct {
	Name  string
	IsDir bool
}

var listBuffers = sync.Pool{New: func() any { return new([32 << 10]byte) }}

// List reads the entries of an open folder, in the filesystem's order.
func (fd FD) List() ([]Name, error) {
	buffer := listBuffers.Get().(*[32 << 10]byte)
	defer listBuffers.Put(buffer)
	var names []Name
	for {
		n, err := unix.Getdents(int(fd), buffer[:])
		if err != nil || n == 0 {
			return names, err
		}
		// Each record is: inode (8 bytes), offset (8), record length (2), type (1), name, NUL.
		for rest := buffer[:n]; len(rest) > 0; rest = rest[binary.NativeEndian.Uint16(rest[16:]):] {
			name, _, _ := bytes.Cut(rest[19:], []byte{0})
			if string(name) == "." || string(name) == ".." {
				continue
			}
			entry := Name{string(name), rest[18] == unix.DT_DIR}
			if rest[18] == unix.DT_UNKNOWN {
				var st unix.Stat_t
				entry.IsDir = unix.Fstatat(int(fd), entry.Name, &st, unix.AT_SYMLINK_NOFOLLOW) == nil && Mode(st.Mode).IsDir()
			}
			names = append(names, entry)
		}
	}
}
