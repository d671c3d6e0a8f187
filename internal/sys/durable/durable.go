// Package durable changes files so that a crash or a power cut leaves the old state or the new one.
package durable

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"reconcile/internal/sys/inode"
)

// TempName is where a file is prepared, beside its destination. The name is fixed so that the next
// write to that folder replaces what a crash left; the sysroot's lock keeps writers apart.
const TempName = ".reconcile-tmp"

// WriteFile replaces path with data, creating missing folders.
func WriteFile(path string, data []byte, perm fs.FileMode) error {
	return WriteFileVia(filepath.Join(filepath.Dir(path), TempName), path, data, perm)
}

// WriteFileVia is WriteFile for a folder that tolerates no stray file: data is prepared at temp.
func WriteFileVia(temp, path string, data []byte, perm fs.FileMode) error {
	return writeVia(temp, path, perm, func(f *os.File) error {
		_, err := f.Write(data)
		return err
	})
}

// Write is WriteFile for content that fill streams.
func Write(path string, perm fs.FileMode, fill func(io.Writer) error) error {
	return writeVia(filepath.Join(filepath.Dir(path), TempName), path, perm, func(f *os.File) error { return fill(f) })
}

// WriteAs is WriteFile for a file with an owner and attributes. It is private until it has them.
func WriteAs(path string, data []byte, meta inode.Meta) error {
	return writeVia(filepath.Join(filepath.Dir(path), TempName), path, 0o600, func(f *os.File) error {
		if _, err := f.Write(data); err != nil {
			return err
		}
		_ = unix.Fremovexattr(int(f.Fd()), inode.AccessACL) // it has one only if its folder has a default ACL
		return meta.Apply(int(f.Fd()))
	})
}

func writeVia(temp, path string, perm fs.FileMode, fill func(*os.File) error) error {
	if err := MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	if err := Remove(temp); err != nil {
		return err
	}
	f, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
	if err != nil {
		return err
	}
	if err = fill(f); err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err != nil {
		return errors.Join(err, Remove(temp))
	}
	return Rename(temp, path)
}

// Rename renames, and waits until the new name is on disk.
func Rename(from, to string) error {
	if err := unix.Rename(from, to); err != nil {
		return &os.LinkError{Op: "rename", Old: from, New: to, Err: err}
	}
	return SyncDir(filepath.Dir(to))
}

// MkdirAll creates the missing folders of path, and waits until they are on disk.
func MkdirAll(path string, perm fs.FileMode) error {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return nil
	}
	parent := filepath.Dir(path)
	if parent != path {
		if err := MkdirAll(parent, perm); err != nil {
			return err
		}
	}
	if err := os.MkdirAll(path, perm); err != nil {
		return err
	}
	return SyncDir(parent)
}

// Remove deletes a file that may not exist.
func Remove(path string) error {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return os.Remove(path)
}

// SyncDir waits until the entries of a folder are on disk.
func SyncDir(path string) error { return syncWith(path, unix.Fsync) }

// SyncFilesystem waits until everything written to the filesystem that holds path is on disk.
func SyncFilesystem(path string) error { return syncWith(path, unix.Syncfs) }

func syncWith(path string, sync func(fd int) error) error {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err == nil {
		err = errors.Join(sync(fd), unix.Close(fd))
	}
	if err != nil {
		return &fs.PathError{Op: "sync", Path: path, Err: err}
	}
	return nil
}
