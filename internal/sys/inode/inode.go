// Package inode reads and sets what a file has beside its content: owner, mode and extended attributes.
package inode

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Mode is st_mode: the type bits and the permission bits. It is not Go's fs.FileMode.
type Mode uint32

// The types that an OSTree commit can hold.
const (
	Regular   Mode = unix.S_IFREG
	Directory Mode = unix.S_IFDIR
	Symlink   Mode = unix.S_IFLNK
)

// Type returns the type bits.
func (m Mode) Type() Mode { return m & unix.S_IFMT }

// Perm returns the permission bits, with setuid, setgid and sticky.
func (m Mode) Perm() uint32 { return uint32(m & 0o7777) }

// IsDir reports whether the mode is a folder's.
func (m Mode) IsDir() bool { return m.Type() == Directory }

// IsRegular reports whether the mode is an ordinary file's.
func (m Mode) IsRegular() bool { return m.Type() == Regular }

// IsSymlink reports whether the mode is a symlink's.
func (m Mode) IsSymlink() bool { return m.Type() == Symlink }

// IsSpecial reports whether the mode is that of a FIFO, a socket or a device.
func (m Mode) IsSpecial() bool { return m != 0 && !m.IsDir() && !m.IsRegular() && !m.IsSymlink() }

// Noun names the type for a message.
func (m Mode) Noun() string {
	switch m.Type() {
	case Regular:
		return "file"
	case Directory:
		return "folder"
	case Symlink:
		return "symlink"
	case unix.S_IFIFO:
		return "FIFO"
	case unix.S_IFSOCK:
		return "socket"
	}
	return "device"
}

// Meta is a file's owner, mode and extended attributes.
type Meta struct {
	UID, GID uint32
	Mode     Mode
	Xattrs   Xattrs
}

// FromStat takes the owner and mode of a stat result.
func FromStat(st *unix.Stat_t) Meta { return Meta{UID: st.Uid, GID: st.Gid, Mode: Mode(st.Mode)} }

// SameAccess reports whether owner and mode agree.
func (m Meta) SameAccess(other Meta) bool {
	return m.UID == other.UID && m.GID == other.GID && m.Mode == other.Mode
}

// Info is all that lstat, readlink and the extended attributes say about a path.
type Info struct {
	Meta
	Size    int64
	Target  string
	ModTime unix.Timespec
	ID      ID
	Links   uint64 // how many names it has
}

// Exists is false for the zero Info, which stands for a missing path.
func (i Info) Exists() bool { return i.Mode != 0 }

// Read describes path without following it. A missing path gives the zero Info and no error.
func Read(path string) (Info, error) {
	var st unix.Stat_t
	if err := unix.Lstat(path, &st); errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) {
		return Info{}, nil
	} else if err != nil {
		return Info{}, &fs.PathError{Op: "stat", Path: path, Err: err}
	}
	info := infoOf(&st)
	var err error
	if info.Mode.IsSymlink() {
		if info.Target, err = Readlink(unix.AT_FDCWD, path); err != nil {
			return Info{}, err
		}
	}
	info.Xattrs, err = ReadXattrs(path)
	return info, err
}

// Readlink reads the symlink name in the folder dir.
func Readlink(dir int, name string) (string, error) {
	var buffer [unix.PathMax]byte
	n, err := unix.Readlinkat(dir, name, buffer[:])
	if err != nil {
		return "", &fs.PathError{Op: "read symlink", Path: name, Err: err}
	}
	return string(buffer[:n]), nil
}

// Apply gives the open file fd the owner, mode and attributes of m. The owner goes first, because
// changing it clears setuid bits and capabilities.
func (m Meta) Apply(fd int) error {
	if err := unix.Fchown(fd, int(m.UID), int(m.GID)); err != nil {
		return fmt.Errorf("set owner %d:%d: %w", m.UID, m.GID, err)
	}
	for _, x := range m.Xattrs {
		if err := unix.Fsetxattr(fd, x.Name, x.Value, 0); err != nil {
			return fmt.Errorf("set attribute %s: %w", x.Name, err)
		}
	}
	if err := unix.Fchmod(fd, m.Mode.Perm()); err != nil {
		return fmt.Errorf("set mode %04o: %w", m.Mode.Perm(), err)
	}
	return nil
}

// ApplyToSymlink is Apply for the symlink name in the folder dir, which cannot be opened.
func (m Meta) ApplyToSymlink(dir int, name string) error {
	if err := unix.Fchownat(dir, name, int(m.UID), int(m.GID), unix.AT_SYMLINK_NOFOLLOW); err != nil {
		return fmt.Errorf("set owner %d:%d: %w", m.UID, m.GID, err)
	}
	for _, x := range m.Xattrs {
		if err := unix.Lsetxattr(PathAt(FD(dir), name), x.Name, x.Value, 0); err != nil {
			return fmt.Errorf("set attribute %s: %w", x.Name, err)
		}
	}
	return nil
}

// Unprivileged returns the nearest thing to m that a user without root can create and use.
func (m Meta) Unprivileged() Meta {
	access := Mode(0o400)
	if m.Mode.IsDir() {
		access = 0o700
	}
	return Meta{UID: ownUID, GID: ownGID, Mode: m.Mode&^0o6000 | access}
}

var ownUID, ownGID = uint32(unix.Geteuid()), uint32(unix.Getegid())

// Names of extended attributes with a meaning here.
const (
	SELinux    = "security.selinux"
	Capability = "security.capability"
	AccessACL  = "system.posix_acl_access"
	DefaultACL = "system.posix_acl_default"
	// UserMeta holds a file's real owner, mode and attributes in a bare-user repository.
	UserMeta = "user.ostreemeta"
	// WasLinked marks the copy of a file that an account may have hard-linked into its own folder.
	WasLinked = "trusted.reconcile.linked"
)

// Xattr is one extended attribute.
type Xattr struct {
	Name  string
	Value []byte
}

// Xattrs is a list of attributes, sorted by name.
type Xattrs []Xattr

// Get returns the value of an attribute, or nil.
func (xs Xattrs) Get(name string) []byte {
	if i := slices.IndexFunc(xs, func(x Xattr) bool { return x.Name == name }); i >= 0 {
		return xs[i].Value
	}
	return nil
}

// Without returns a copy that lacks the named attribute.
func (xs Xattrs) Without(name string) Xattrs {
	return slices.DeleteFunc(slices.Clone(xs), func(x Xattr) bool { return x.Name == name })
}

// Own returns the attributes that are the file's own, not a label or a repository's bookkeeping.
func (xs Xattrs) Own() Xattrs {
	return slices.DeleteFunc(slices.Clone(xs), func(x Xattr) bool { return x.Name == SELinux || x.Name == UserMeta || x.Name == WasLinked })
}

// With returns a copy in which the named attribute has value.
func (xs Xattrs) With(name string, value []byte) Xattrs {
	xs = append(xs.Without(name), Xattr{name, value})
	slices.SortFunc(xs, func(a, b Xattr) int { return strings.Compare(a.Name, b.Name) })
	return xs
}

// Equal reports whether both lists hold the same attributes.
func (xs Xattrs) Equal(other Xattrs) bool {
	return slices.EqualFunc(xs, other, func(a, b Xattr) bool { return a.Name == b.Name && bytes.Equal(a.Value, b.Value) })
}

// ReadXattrs lists the attributes of path without following it.
func ReadXattrs(path string) (Xattrs, error) {
	xs, err := readXattrs(
		func(b []byte) (int, error) { return unix.Llistxattr(path, b) },
		func(name string, b []byte) (int, error) { return unix.Lgetxattr(path, name, b) })
	if err != nil {
		return nil, &fs.PathError{Op: "read the attributes of", Path: path, Err: err}
	}
	return xs, nil
}

func readXattrs(list func([]byte) (int, error), get func(name string, b []byte) (int, error)) (Xattrs, error) {
	names, err := readSized(list)
	if errors.Is(err, unix.ENOTSUP) || err == nil && len(names) == 0 {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var xs Xattrs
	for name := range strings.SplitSeq(strings.TrimSuffix(string(names), "\x00"), "\x00") {
		value, err := readSized(func(b []byte) (int, error) { return get(name, b) })
		if errors.Is(err, unix.ENODATA) {
			continue // it was removed meanwhile
		} else if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		xs = xs.With(name, value)
	}
	return xs, nil
}

// ReadXattr reads one attribute of path without following it.
func ReadXattr(path, name string) ([]byte, error) {
	value, err := readSized(func(b []byte) (int, error) { return unix.Lgetxattr(path, name, b) })
	if err != nil {
		return nil, &fs.PathError{Op: "read attribute " + name + " of", Path: path, Err: err}
	}
	return value, nil
}

// readSized asks for the size and then for the data, again if it grew in between.
func readSized(call func([]byte) (int, error)) ([]byte, error) {
	for {
		size, err := call(nil)
		if err != nil || size == 0 {
			return []byte{}, err
		}
		buffer := make([]byte, size)
		if size, err = call(buffer); err == nil {
			return buffer[:size], nil
		} else if !errors.Is(err, unix.ERANGE) {
			return nil, err
		}
	}
}
