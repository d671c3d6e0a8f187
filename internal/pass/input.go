package overlay

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	"reconcile/internal/pass"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// resolveSource follows the symlinks in the path of a source. A source may lie in an account's
// folder, so no link of that account may lead to a private file of another.
func (r *reader) resolveSource(source string) (string, error) {
	resolved, err := filepath.EvalSymlinks(source)
	if err != nil || resolved == source || !pass.IsPrivate(r.desired, r.Overlay, resolved) {
		return resolved, err
	}
	file, err := inode.Read(resolved)
	if err != nil {
		return "", err
	}
	if source, err = filepath.Abs(source); err != nil {
		return "", err
	}
	_, err = rootpath.Resolve(source, func(name string) (string, error) {
		link, err := inode.Read(name)
		if link.Mode.IsSymlink() && link.IsAccounts() && link.UID != file.UID && !r.isAuthor(link.UID) {
			return "", fmt.Errorf("%s is a symlink of the account %d, and leads to the private file %s; remove it, or name that file itself", name, link.UID, resolved)
		}
		return link.Target, err
	})
	return resolved, err
}

// isAuthor reports whether an account owns the manifest, and so could name any file anyway.
func (r *reader) isAuthor(uid uint32) bool {
	info, err := os.Stat(r.At("").File)
	if err != nil {
		return false
	}
	stat, isUnix := info.Sys().(*syscall.Stat_t)
	return isUnix && stat.Uid == uid
}
