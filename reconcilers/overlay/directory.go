package overlay

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/files"
	"reconcile/internal/ostree/object"
	"reconcile/internal/pass"
	"reconcile/internal/source/standin"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
)

// place is a path in an Overlay's directory.
type place struct {
	source, target string
	depth          int
	// isPrivate says that a folder above keeps it from other accounts, and will not in the target.
	isPrivate bool
}

// readDirectory reads through descriptors, so that it follows no symlink that is put there meanwhile.
func (r *reader) readDirectory(dir string) error {
	resolved, err := pass.ResolveInput(r.desired, r.Overlay, dir)
	if errors.Is(err, fs.ErrNotExist) {
		return &fs.PathError{Op: "open", Path: dir, Err: syscall.ENOENT}
	} else if err != nil {
		return err
	}
	fd, err := inode.OpenDir(inode.WorkingDir, resolved)
	if err != nil {
		return err
	}
	defer fd.Close()
	return r.readDir(fd, place{source: dir, target: "/", isPrivate: pass.IsPrivate(r.desired, r.Overlay, dir)})
}

func (r *reader) readDir(fd inode.FD, dir place) error {
	if dir.depth > object.MaxDepth {
		return object.ErrTooDeep
	}
	entries, err := fd.List()
	if err != nil {
		return fmt.Errorf("%s: %w", dir.source, err)
	}
	slices.SortFunc(entries, func(a, b inode.Name) int { return strings.Compare(a.Name, b.Name) })
	ahead := readAhead(fd, entries)
	for i, entry := range entries {
		at := place{filepath.Join(dir.source, entry.Name), path.Join(dir.target, entry.Name), dir.depth + 1, dir.isPrivate}
		// It belongs to the checkout, and no revision has it.
		if entry.Name == ".git" && (dir.depth == 0 || isGitLink(at.source) || standin.IsSubmodule(dir.source)) {
			if isInEtcOrVar(at.target) {
				continue
			}
			// The first release laid it, so to leave it out of the commit would make a new generation.
			pass.Warn(r.desired, r.ID(), at.source, "it belongs to the checkout, and is laid as %s; to be rid of it, use --git, or a copy of the folder that has no .git", at.target)
		}
		if err := r.readEntry(fd, at, ahead[i]); err != nil {
			r.desired.FailAt(r.Overlay, "spec.directory", err)
		}
	}
	return nil
}

// isGitLink reports whether a file only ties a submodule or a worktree to its repository.
func isGitLink(source string) bool {
	file, err := filetree.OpenRegular(source)
	if err != nil {
		return false
	}
	defer file.Close()
	const prefix = "gitdir: "
	start, _ := io.ReadAll(io.LimitReader(file, int64(len(prefix)))) // a folder gives nothing
	return string(start) == prefix
}

// readEntry opens the entry unless f has it already.
func (r *reader) readEntry(dir inode.FD, at place, f *opened) (err error) {
	if f == nil {
		if f, err = open(dir, filepath.Base(at.source)); err != nil {
			return fmt.Errorf("%s: %w", at.source, causeOf(err))
		}
		defer f.fd.Close()
	}
	info := f.Info
	if !v1.IsTargetPath(at.target) || object.CheckName(path.Base(at.target)) != nil {
		return fmt.Errorf("%q: the name has control characters, or is not UTF-8", at.source)
	}
	e := files.Entry{Path: at.target, Perm: info.Mode.Perm()}
	switch info.Mode.Type() {
	case inode.Directory:
		// git records no mode for a folder, so the usual ones say nothing about one that exists: to
		// take them would open up /root. Nor does a checkout's umask get to close /etc or /usr.
		e.Kind, e.KeepPerm = files.Folder, e.Perm&^0o2020 == 0o755 || at.depth == 1
		r.add(at.source, e, "")
		at.isPrivate = at.isPrivate || at.depth == 1 && pass.IsPrivate(r.desired, r.Overlay, at.source)
		return r.readDir(f.fd, at)
	case inode.Symlink:
		e.Kind, e.Target = files.Symlink, info.Target
	case inode.Regular:
		e.Capability = info.Xattrs.Get(inode.Capability)
		e.Content, err = r.readFile(at.source, f)
		if at.isPrivate && e.Perm&0o004 != 0 {
			e.Perm &^= 0o077
		}
		r.warnIfExposed(at.source, e)
	default:
		r.desired.Note(r.ID(), fmt.Sprintf("%s is a %s, and is skipped", at.source, info.Mode.Noun()))
		return nil
	}
	r.add(at.source, e, "")
	return err
}
