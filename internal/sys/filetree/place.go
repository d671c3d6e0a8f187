package filetree

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"reconcile/internal/sys/inode"
)

// Place is a name in an open folder. Nobody can lead it elsewhere by changing the folders above.
type Place struct {
	Dir  inode.FD
	Name string
}

// PlaceOf opens the folder that holds path, as OpenFolder does.
func PlaceOf(path string) (Place, error) {
	dir, err := OpenFolder(filepath.Dir(path))
	return Place{dir, filepath.Base(path)}, err
}

// Close closes the folder.
func (p Place) Close() { p.Dir.Close() }

// Beside returns another name in the same folder.
func (p Place) Beside(name string) Place { return Place{p.Dir, name} }

// Remove deletes what is there, and all below it.
func (p Place) Remove() error { return RemoveAt(p.Dir, p.Name) }

// RemoveGuarded is Remove for a path whose folders an account may be able to swap for symlinks.
func RemoveGuarded(path string) error {
	place, err := PlaceOf(path)
	if err != nil {
		return err
	}
	defer place.Close()
	if err := place.Remove(); err != nil {
		return fmt.Errorf("remove %s: %w", path, err)
	}
	return nil
}

// IsMountPoint reports whether something is mounted there.
func (p Place) IsMountPoint() bool {
	var st unix.Statx_t
	return unix.Statx(int(p.Dir), p.Name, unix.AT_SYMLINK_NOFOLLOW, 0, &st) == nil && st.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0
}

// MountBelow returns a mount point inside a folder, relative to it, or "". A rename would take it along.
func (p Place) MountBelow() string {
	parent, err := os.Readlink("/proc/self/fd/" + strconv.Itoa(int(p.Dir)))
	if err != nil {
		return "" // without /proc there is no list of mounts either
	}
	prefix := filepath.Join(parent, p.Name) + "/"
	mounts, _ := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return !strings.HasPrefix(m.Mountpoint, prefix), false })
	if len(mounts) == 0 {
		return ""
	}
	return strings.TrimPrefix(mounts[0].Mountpoint, prefix)
}

// MoveTo renames. It replaces nothing.
func (p Place) MoveTo(to Place) error {
	err := unix.Renameat2(int(p.Dir), p.Name, int(to.Dir), to.Name, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) { // not every filesystem knows the flag
		if present, _ := inode.StatAt(to.Dir, to.Name); present.Exists() {
			return unix.EEXIST
		}
		return unix.Renameat(int(p.Dir), p.Name, int(to.Dir), to.Name)
	}
	return err
}

// ErrUntrustedLink is the error for a symlink that root must not follow.
var ErrUntrustedLink = errors.New("it is a symlink that an account other than root could have made, so it is not followed")

// OpenFolder opens a folder by a path of the host. It follows no symlink that an account owns, or
// that lies in a folder where an account could have put it.
func OpenFolder(path string) (inode.FD, error) {
	how := unix.OpenHow{Flags: unix.O_RDONLY | unix.O_DIRECTORY | unix.O_CLOEXEC, Resolve: unix.RESOLVE_NO_SYMLINKS}
	if fd, err := unix.Openat2(unix.AT_FDCWD, path, &how); err == nil {
		return inode.FD(fd), nil
	}
	dir, err := walk(path)
	if err != nil {
		return -1, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	defer dir.Close()
	return inode.OpenDir(dir, ".")
}

// walk returns an O_PATH descriptor, which needs no right to list the folders on the way.
func walk(path string) (inode.FD, error) {
	dir, err := inode.Open(inode.WorkingDir, ".", unix.O_PATH, 0)
	for links := 0; err == nil && path != ""; {
		part, rest, _ := strings.Cut(path, "/")
		if part == "" {
			part = "/"
		}
		path = strings.TrimLeft(rest, "/")
		next, openErr := inode.Open(dir, part, unix.O_PATH|unix.O_DIRECTORY, 0)
		if openErr == nil {
			dir.Close()
			dir = next
			continue
		}
		var target string
		switch target, err = trustedTarget(dir, part); {
		case err != nil:
		case target == "":
			err = errors.Unwrap(openErr)
		case links == 40:
			err = unix.ELOOP
		}
		links++
		path = target + "/" + path
	}
	if err != nil {
		dir.Close()
	}
	return dir, err
}

// trustedTarget returns "" for what is no symlink.
func trustedTarget(dir inode.FD, name string) (string, error) {
	folder, err1 := dir.Stat()
	link, err2 := inode.StatAt(dir, name)
	if err := errors.Join(err1, err2); err != nil || !link.Mode.IsSymlink() {
		return "", err
	}
	if folder.IsExposed() || link.IsAccounts() {
		return "", fmt.Errorf("%s: %w", name, ErrUntrustedLink)
	}
	return inode.Readlink(int(dir), name)
}

// maxDepth bounds the descriptors that a walk holds open.
const maxDepth = 400

// ErrTooDeep says that folders are nested too deeply to be walked.
var ErrTooDeep = fmt.Errorf("its folders are nested more than %d deep", maxDepth)

// Visit is told of one entry. The path is relative, and empty for the top; fd is as Inspect gives it.
type Visit func(path string, at Place, info inode.Info, fd inode.FD) error

// Walk visits what is at a place and all below it, parents first. An error at an entry goes to
// failed, and ends the walk if that returns it.
func Walk(top Place, failed func(path string, err error) error, visit Visit) error {
	return walker{failed, visit}.descend("", top, 0)
}

type walker struct {
	failed func(path string, err error) error
	visit  Visit
}

func (w walker) descend(path string, at Place, depth int) error {
	info, fd, err := inode.Inspect(at.Dir, at.Name)
	defer fd.Close()
	if err == nil && info.Exists() {
		err = w.visit(path, at, info, fd)
	}
	var entries []inode.Name
	if err == nil && info.Mode.IsDir() {
		entries, err = fd.List()
	}
	if len(entries) > 0 && depth == maxDepth {
		err = ErrTooDeep
	}
	if err != nil {
		return w.failed(path, err)
	}
	for _, entry := range entries {
		if err := w.descend(filepath.Join(path, entry.Name), Place{fd, entry.Name}, depth+1); err != nil {
			return err
		}
	}
	return nil
}
