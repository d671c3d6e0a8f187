package filetree

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/inode"
)

// Copy copies from to the new path to, with all below it and with owners, modes, attributes and
// times. FIFOs, sockets and devices are skipped with a warning.
func Copy(from, to string) error {
	info, err := inode.Read(from)
	if err != nil {
		return err
	}
	if !info.Exists() {
		return fmt.Errorf("copy %s: %w", from, os.ErrNotExist)
	}
	if err := CopyEntry(from, to, info); err != nil || !info.Mode.IsDir() {
		return err
	}
	names, err := Names(from)
	if err != nil {
		return err
	}
	for _, name := range names {
		if err := Copy(filepath.Join(from, name), filepath.Join(to, name)); err != nil {
			return err
		}
	}
	return SetMeta(to, info.Meta)
}

// CopyEntry copies one entry, which info describes. A folder is created empty and private: give it
// its own mode with SetMeta once it is filled.
func CopyEntry(from, to string, info inode.Info) error {
	if unprivileged {
		info.Meta = info.Unprivileged()
	}
	var err error
	switch info.Mode.Type() {
	case inode.Directory:
		err = os.Mkdir(to, 0o700)
	case inode.Symlink:
		if err = os.Symlink(info.Target, to); err == nil {
			err = info.ApplyToSymlink(unix.AT_FDCWD, to)
		}
	case inode.Regular:
		err = copyFile(from, to, info)
	default:
		slog.Warn("skipped a "+info.Mode.Noun()+", which cannot be copied", "path", from)
	}
	if err != nil {
		return fmt.Errorf("copy %s: %w", from, err)
	}
	return nil
}

func copyFile(from, to string, info inode.Info) error {
	fd, err := OpenRegular(from)
	if err != nil {
		return err
	}
	source := os.NewFile(uintptr(fd), from) // between two of these, the kernel does the copying
	defer source.Close()
	dest, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if _, err = io.Copy(dest, source); err == nil {
		err = errors.Join(info.Apply(int(dest.Fd())), inode.FD(dest.Fd()).SetModTime(info.ModTime))
	}
	return errors.Join(err, dest.Close())
}

// OpenRegular opens a file for reading. It fails rather than follow a symlink or wait on a FIFO.
func OpenRegular(path string) (inode.FD, error) {
	return inode.Open(inode.WorkingDir, path, unix.O_RDONLY|unix.O_NONBLOCK, 0)
}

// SetMeta gives the folder at path exactly the owner, mode and attributes of meta.
func SetMeta(path string, meta inode.Meta) error {
	if unprivileged {
		meta = meta.Unprivileged()
	}
	present, err := inode.ReadXattrs(path)
	if err != nil {
		return err
	}
	fd, err := inode.OpenDir(inode.WorkingDir, path)
	if err != nil {
		return err
	}
	defer fd.Close()
	// A label can be replaced but not removed.
	for _, x := range present.Without(inode.SELinux) {
		if meta.Xattrs.Get(x.Name) == nil {
			err = errors.Join(err, unix.Fremovexattr(int(fd), x.Name))
		}
	}
	if err = errors.Join(err, meta.Apply(int(fd))); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// SameContent reports whether two files hold the same bytes.
func SameContent(a, b string) (bool, error) {
	first, err := OpenRegular(a)
	if err != nil {
		return false, err
	}
	defer first.Close()
	second, err := OpenRegular(b)
	if err != nil {
		return false, err
	}
	defer second.Close()
	return SameStream(first, second)
}

// SameStream reports whether two readers give the same bytes.
func SameStream(a, b io.Reader) (bool, error) {
	// Most files that are compared are small, so the buffers start small too.
	for size := 2 << 10; ; size = min(size*8, 128<<10) {
		buffer := make([]byte, 2*size)
		n, errA := io.ReadFull(a, buffer[:size])
		m, errB := io.ReadFull(b, buffer[size:])
		for _, err := range []error{errA, errB} {
			if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
				return false, err
			}
		}
		if same := bytes.Equal(buffer[:n], buffer[size:size+m]); !same || n < size {
			return same, nil
		}
	}
}

// AddMissing copies what the folder from holds and the folder to lacks, each addition in one rename.
// It goes only to the paths that wanted picks, and returns those it added. Both kinds are relative.
func AddMissing(from, to string, wanted func(path string) bool) (added []string, err error) {
	var visit func(dir string) error
	visit = func(dir string) error {
		names, err := Names(filepath.Join(from, dir))
		for _, name := range names {
			path := filepath.Join(dir, name)
			if err != nil || !wanted(path) {
				continue
			}
			offered, err1 := inode.Read(filepath.Join(from, path))
			present, err2 := inode.Read(filepath.Join(to, path))
			switch err = errors.Join(err1, err2); {
			case err != nil:
			case !present.Exists():
				err, added = Replace(filepath.Join(from, path), filepath.Join(to, path), true), append(added, path)
			case offered.Mode.IsDir() && present.Mode.IsDir():
				err = visit(path)
			}
		}
		return err
	}
	err = visit("")
	return added, err
}

// Replace puts a copy of from in the place of to, which must not be a folder. With sync, the copy
// is on disk before it has that name.
func Replace(from, to string, sync bool) error {
	temp := filepath.Join(filepath.Dir(to), durable.TempName)
	err := Remove(temp)
	if err == nil {
		err = Copy(from, temp)
	}
	if err == nil && sync {
		err = durable.SyncFilesystem(filepath.Dir(to))
	}
	if info, statErr := os.Lstat(temp); err == nil && statErr == nil && info.IsDir() {
		err = durable.Remove(to) // a folder cannot be renamed over a file
	}
	if err != nil {
		return errors.Join(err, Remove(temp))
	}
	return os.Rename(temp, to)
}
