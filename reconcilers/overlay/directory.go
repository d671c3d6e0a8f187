package overlay

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	v1 "reconcile/api/v1"
	"reconcile/internal/config/files"
	"reconcile/internal/ostree/object"
	"reconcile/internal/pass"
	"reconcile/internal/source/standin"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/parallel"
	"reconcile/internal/sys/rootpath"
)

// place is a path in an Overlay's directory.
type place struct {
	source, target string
	depth          int
	// isPrivate says that a folder above keeps it from other accounts, and will not in the target.
	isPrivate bool
}

func (r *reader) readDir(dir place) {
	entries, err := os.ReadDir(dir.source)
	if dir.depth > object.MaxDepth {
		entries, err = nil, object.ErrTooDeep
	}
	if err != nil {
		r.desired.FailAt(r.Overlay, "spec.directory", err)
	}
	ahead := readAhead(dir.source, entries)
	for i, entry := range entries {
		at := place{filepath.Join(dir.source, entry.Name()), path.Join(dir.target, entry.Name()), dir.depth + 1, dir.isPrivate}
		// It belongs to the checkout, and no revision has it.
		if entry.Name() == ".git" && (dir.depth == 0 || isGitLink(at.source) || standin.IsSubmodule(dir.source)) {
			if rootpath.Under(at.target, "/etc") || rootpath.Under(at.target, "/var") {
				continue
			}
			// The first release laid it, so to leave it out of the commit would make a new generation.
			pass.Warn(r.desired, r.ID(), at.source, "it belongs to the checkout, and is laid as %s; to be rid of it, use --git, or a copy of the folder that has no .git", at.target)
		}
		if err := r.readEntry(at, ahead[i]); err != nil {
			r.desired.FailAt(r.Overlay, "spec.directory", err)
		}
	}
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

func (r *reader) readEntry(at place, f found) error {
	info, err := f.info, f.err
	if err != nil {
		return err
	}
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
		r.readDir(at)
		return nil
	case inode.Symlink:
		e.Kind, e.Target = files.Symlink, info.Target
	case inode.Regular:
		e.Capability = info.Xattrs.Get(inode.Capability)
		e.Content, err = r.readFile(at.source, info, f.data)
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

// found is what lies at a source. data is nil unless it has been read already.
type found struct {
	info inode.Info
	data []byte
	err  error
}

// readAhead looks at the entries of a folder side by side, and reads its small files.
func readAhead(dir string, entries []fs.DirEntry) []found {
	all, _ := parallel.Map(context.Background(), parallel.NewPool(), entries, func(entry fs.DirEntry) (f found, _ error) {
		source := filepath.Join(dir, entry.Name())
		if f.info, f.err = inode.Read(source); f.info.Mode.IsRegular() && f.info.Size <= smallSize {
			f.data, _ = readStart(source, f.info) // readFile tries again, and reports it
		}
		return f, nil
	})
	return all
}
