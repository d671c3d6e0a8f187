package filetree

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/inode"
)

// Copy copies from to the new path to, with all below it and with owners, modes, attributes and
// times. FIFOs, sockets and devices are skipped with a warning.
func Copy(from, to string) error {
	// The caller vouches for the folders above the two; all below them is reached by descriptor.
	if err := CopyAt(Place{inode.WorkingDir, from}, Place{inode.WorkingDir, to}); err != nil {
		return fmt.Errorf("copy %s: %w", from, err)
	}
	return nil
}

// CopyAt is Copy between places.
func CopyAt(from, to Place) error {
	above, _ := from.Dir.Stat() // the working folder has no descriptor, and is the caller's own
	return copier{exposed: above.IsExposed()}.copy(from, to, 0)
}

// LinkAt is CopyAt that makes only the folders anew, and gives all else a second name.
func LinkAt(from, to Place) error { return copier{link: true}.copy(from, to, 0) }

type copier struct {
	link    bool
	vouched bool // its hard links are no account's doing
	exposed bool // an account can put things into the folder that is being copied
}

func (c copier) copy(from, to Place, depth int) error {
	info, source, err := inode.Inspect(from.Dir, from.Name)
	if err != nil {
		return err
	}
	defer source.Close()
	if unprivileged {
		info.Meta = info.Unprivileged()
	}
	switch {
	case info.ID == inode.ID{} && depth == 0:
		return os.ErrNotExist
	case info.ID == inode.ID{}:
		return nil // it was removed meanwhile
	case info.Mode.IsDir():
		return c.copyFolder(source, to, info, depth)
	case c.link:
		return unix.Linkat(int(from.Dir), from.Name, int(to.Dir), to.Name, 0)
	case info.Mode.IsRegular():
		// The copy has one name, and would pass for a file that belongs where it is.
		if c.exposed && !c.vouched && info.Links > 1 && !unprivileged {
			info.Xattrs = info.Xattrs.With(inode.WasLinked, []byte{1})
		}
		return copyFile(source, to, info)
	case info.Mode.IsSymlink():
		if err := unix.Symlinkat(info.Target, int(to.Dir), to.Name); err != nil {
			return err
		}
		return info.ApplyToNewSymlink(to.Dir, to.Name)
	}
	slog.Warn("skipped a "+info.Mode.Noun()+", which cannot be copied", "path", from.Name)
	return nil
}

// copyFolder keeps the new folder private until it is filled.
func (c copier) copyFolder(source inode.FD, to Place, info inode.Info, depth int) error {
	if depth == maxDepth {
		return ErrTooDeep
	}
	dest, err := inode.Mkdir(to.Dir, to.Name)
	if err != nil {
		return err
	}
	defer dest.Close()
	entries, err := source.List()
	if err != nil {
		return err
	}
	c.exposed = c.exposed || info.IsExposed()
	slices.SortFunc(entries, func(a, b inode.Name) int { return strings.Compare(a.Name, b.Name) })
	for _, entry := range entries {
		switch err := c.copy(Place{source, entry.Name}, Place{dest, entry.Name}, depth+1); {
		case errors.Is(err, ErrTooDeep):
			return err
		case err != nil:
			return fmt.Errorf("%s: %w", entry.Name, err)
		}
	}
	return setMeta(dest, info.Meta)
}

func copyFile(fd inode.FD, to Place, info inode.Info) error {
	second, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return err
	}
	source := inode.FD(second).File(to.Name) // between two of these, the kernel does the copying
	defer source.Close()
	created, err := inode.Create(to.Dir, to.Name)
	if err != nil {
		return err
	}
	dest := created.File(to.Name)
	if err = copyData(dest, source, info.Size); err == nil {
		err = errors.Join(setMeta(created, info.Meta), created.SetModTime(info.ModTime))
	}
	return errors.Join(err, dest.Close())
}

// copyData leaves holes as they are, so that a file which takes no room gets a copy that takes none.
func copyData(dest, source *os.File, size int64) error {
	if size < 1<<20 {
		_, err := io.Copy(dest, source)
		return err
	}
	for end := int64(0); end < size; {
		start, err := source.Seek(end, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			break
		} else if err != nil {
			return err
		}
		var errs [4]error
		end, errs[0] = source.Seek(start, unix.SEEK_HOLE)
		_, errs[1] = source.Seek(start, io.SeekStart)
		_, errs[2] = dest.Seek(start, io.SeekStart)
		_, errs[3] = io.CopyN(dest, source, end-start)
		if err := errors.Join(errs[:]...); err != nil {
			return err
		}
	}
	return dest.Truncate(size)
}

// OpenRegular opens a file for reading. It fails rather than follow a symlink or wait on a FIFO.
func OpenRegular(path string) (inode.FD, error) {
	return inode.Open(inode.WorkingDir, path, unix.O_RDONLY|unix.O_NONBLOCK, 0)
}

// SetMeta gives the folder at path exactly the owner, mode and attributes of meta.
func SetMeta(path string, meta inode.Meta) error {
	place, err := PlaceOf(path)
	if err != nil {
		return err
	}
	defer place.Close()
	fd, err := inode.OpenDir(place.Dir, place.Name)
	if err == nil {
		defer fd.Close()
		err = setMeta(fd, meta)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// setMeta also takes away the ACLs that a new file has inherited from a folder, whose owner chose them.
func setMeta(fd inode.FD, meta inode.Meta) error {
	if unprivileged {
		meta = meta.Unprivileged()
	}
	present, err := fd.Xattrs()
	// A label can be replaced but not removed.
	for _, x := range present.Without(inode.SELinux) {
		if meta.Xattrs.Get(x.Name) == nil {
			err = errors.Join(err, unix.Fremovexattr(int(fd), x.Name))
		}
	}
	return errors.Join(err, meta.Apply(int(fd)))
}

// AddMissing copies what the folder from holds and the folder to lacks, each addition in one rename.
// It goes only to the paths that wanted picks, and returns those it added. Both kinds are relative.
// What fails below a folder that an account can change is skipped with a warning.
func AddMissing(from, to string, wanted func(path string) bool) (added []string, err error) {
	var visit func(dir string, source, dest inode.FD, exposed bool) error
	add := func(path string, source, dest Place, exposed bool) error {
		offered, offeredFD, err1 := inode.Inspect(source.Dir, source.Name)
		defer offeredFD.Close()
		present, presentFD, err2 := inode.Inspect(dest.Dir, dest.Name)
		defer presentFD.Close()
		switch err := errors.Join(err1, err2); {
		case err != nil:
			return err
		case offered.Mode.IsDir() && present.Mode.IsDir():
			return visit(path, offeredFD, presentFD, exposed || present.IsExposed())
		case present.Exists() || offered.Mode.IsSpecial():
			return nil
		}
		err := prepare(CopyAt, source, dest, true, func(temp Place) error { return temp.MoveTo(dest) })
		if err == nil {
			added = append(added, path)
		}
		return err
	}
	visit = func(dir string, source, dest inode.FD, exposed bool) error {
		entries, err := source.List()
		for _, entry := range entries {
			path := filepath.Join(dir, entry.Name)
			if !wanted(path) {
				continue
			}
			if err := add(path, Place{source, entry.Name}, Place{dest, entry.Name}, exposed); err != nil && exposed {
				slog.Warn("a path could not be added", "path", filepath.Join(to, path), "cause", err.Error())
			} else if err != nil {
				return fmt.Errorf("%s: %w", entry.Name, err)
			}
		}
		return err
	}
	source, err := OpenFolder(from)
	if err != nil {
		return nil, err
	}
	defer source.Close()
	dest, err := OpenFolder(to)
	if err != nil {
		return nil, err
	}
	defer dest.Close()
	err = visit("", source, dest, false)
	return added, err
}

// Replace puts a copy of from in the place of to, which must not be a folder. With sync, the copy
// is on disk before it has that name. The folders above the two are opened as OpenFolder does.
func Replace(from, to string, sync bool) error {
	source, err := PlaceOf(from)
	if err != nil {
		return err
	}
	defer source.Close()
	dest, err := PlaceOf(to)
	if err != nil {
		return err
	}
	defer dest.Close()
	if err := ReplaceAt(source, dest, sync); err != nil {
		return fmt.Errorf("copy %s: %w", from, err)
	}
	return nil
}

// ReplaceAt is Replace between places.
func ReplaceAt(from, to Place, sync bool) error { return replace(CopyAt, from, to, sync) }

// ReplaceFromCheckout is ReplaceAt for a source whose hard links all lead to a repository.
func ReplaceFromCheckout(from, to Place, sync bool) error {
	return replace(func(from, to Place) error { return copier{vouched: true}.copy(from, to, 0) }, from, to, sync)
}

func replace(copyAt func(from, to Place) error, from, to Place, sync bool) error {
	return prepare(copyAt, from, to, sync, func(temp Place) error {
		if copied, _ := inode.StatAt(temp.Dir, temp.Name); copied.Mode.IsDir() {
			// A folder cannot be renamed over a file. If this fails, the rename tells why.
			_ = unix.Unlinkat(int(to.Dir), to.Name, 0)
		}
		return unix.Renameat(int(temp.Dir), temp.Name, int(to.Dir), to.Name)
	})
}

// prepare makes a copy under a temporary name beside to, and has rename give it its own.
func prepare(copyAt func(from, to Place) error, from, to Place, sync bool, rename func(temp Place) error) error {
	temp := to.Beside(durable.TempName)
	err := temp.Remove()
	if err == nil {
		err = copyAt(from, temp)
	}
	if err == nil && sync {
		err = unix.Syncfs(int(to.Dir))
	}
	if err == nil {
		err = rename(temp)
	}
	if err != nil {
		return errors.Join(err, removeAt(temp.Dir, temp.Name))
	}
	return nil
}
