// Package rootpath resolves paths as a program inside a target root would see them, so that neither
// an absolute symlink nor ".." leads out to the host.
package rootpath

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"reconcile/internal/sys/inode"
)

// maxLinks is the kernel's own limit on the symlinks in one path.
const maxLinks = 40

// Readlink returns the target of the symlink at an absolute path that has no other symlink in it.
// For anything else, a missing path included, it returns "".
type Readlink func(path string) (string, error)

// Once returns a Readlink that asks about each path only once. Many paths share their folders.
func Once(readlink Readlink) Readlink {
	targets := map[string]string{}
	return func(name string) (string, error) {
		if target, known := targets[name]; known {
			return target, nil
		}
		target, err := readlink(name)
		if err == nil {
			targets[name] = target
		}
		return target, err
	}
}

// Resolve follows every symlink in name. The result is absolute and clean, and need not exist.
func Resolve(name string, readlink Readlink) (string, error) {
	resolved, rest := "/", name
	for links := 0; rest != ""; {
		var part string
		if part, rest, _ = strings.Cut(rest, "/"); part == "" {
			continue
		}
		next := path.Join(resolved, part)
		target, err := readlink(next)
		switch {
		case err != nil:
			return "", err
		case target == "":
			resolved = next
			continue
		case path.IsAbs(target):
			resolved = "/"
		}
		if links++; links > maxLinks {
			return "", fmt.Errorf("%s: %w", name, unix.ELOOP)
		}
		rest = target + "/" + rest
	}
	return resolved, nil
}

// ResolveParent is Resolve for all but the last part of name.
func ResolveParent(name string, readlink Readlink) (string, error) {
	parent, err := Resolve(path.Dir(name), readlink)
	return path.Join(parent, path.Base(name)), err
}

// Under reports whether name is dir or lies below it.
func Under(name, dir string) bool {
	rest, found := strings.CutPrefix(name, dir)
	return found && (rest == "" || rest[0] == '/' || dir == "/")
}

// Dir is a folder on disk that is taken as a root.
type Dir string

// Readlink is the Readlink of the folder.
func (d Dir) Readlink(name string) (string, error) {
	target, err := os.Readlink(filepath.Join(string(d), name))
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOTDIR) {
		return "", nil
	}
	return target, err
}

// Join returns the host's path for what name leads to.
func (d Dir) Join(name string) (string, error) {
	resolved, err := Resolve(name, d.Readlink)
	return filepath.Join(string(d), resolved), err
}

// ReadFile returns the content of the regular file that name leads to, or nil if it leads to none.
func (d Dir) ReadFile(name string) ([]byte, error) {
	file, err := d.Join(name)
	if err != nil {
		return nil, err
	}
	if info, err := inode.Read(file); err != nil || !info.Mode.IsRegular() {
		return nil, err
	}
	return os.ReadFile(file)
}

// OpenDir opens a resolved folder. It fails if a symlink has appeared in the path since, which is
// how another user could turn a write by root to a place of their choice.
func (d Dir) OpenDir(resolved string) (inode.FD, error) { return d.MkdirAll(resolved, nil) }

// MkdirAll is OpenDir, but creates each missing folder with the mode that perm gives for its name.
func (d Dir) MkdirAll(resolved string, perm func(name string) uint32) (inode.FD, error) {
	dir, err := inode.OpenDir(inode.WorkingDir, string(d)+"/.")
	for part := range strings.FieldsFuncSeq(resolved, func(r rune) bool { return r == '/' }) {
		if err != nil {
			break
		}
		parent := dir
		if perm != nil {
			_ = unix.Mkdirat(int(parent), part, perm(part)) // opening it tells whether it is there
		}
		dir, err = inode.OpenDir(parent, part)
		parent.Close()
	}
	return dir, err
}
