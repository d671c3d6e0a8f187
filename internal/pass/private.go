package pass

import (
	"os"
	"path/filepath"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/rootpath"
)

func realPath(path string) string {
	if abs, err := filepath.Abs(path); err == nil {
		path = abs
	}
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	return path
}

// manifestFolders says where the manifests lie, by real paths.
type manifestFolders struct {
	// own lists the folders that are the manifests' alone, so that modes inside say nothing.
	own []string
	// shared lists those in which manifests merely lie, among other things.
	shared []string
}

func foldersOf(paths []string) (folders manifestFolders) {
	for _, path := range paths {
		folder, isOwn := realPath(path), true
		if info, err := os.Stat(path); err == nil && !info.IsDir() {
			folder = realPath(filepath.Dir(path))
			isOwn = keepsOthersOut(path) && isClosedCheckout(folder)
		}
		if isOwn && !isCommonFolder(folder) {
			folders.own = append(folders.own, folder)
		} else {
			folders.shared = append(folders.shared, folder)
		}
	}
	return folders
}

// isClosedCheckout reports whether a folder looks as a strict umask leaves a checkout.
func isClosedCheckout(folder string) bool {
	for dir := folder; !isCommonFolder(dir); dir = filepath.Dir(dir) {
		if git := filepath.Join(dir, ".git"); filetree.Exists(git) && keepsOthersOut(git) {
			return true
		}
	}
	return keepsOthersOut(folder)
}

// commonFolders hold a system's or a person's files of every sort.
var commonFolders = []string{
	"/", "/etc", "/home", "/media", "/mnt", "/opt", "/root", "/run", "/srv", "/tmp", "/usr", "/usr/local", "/usr/local/etc",
	"/var", "/var/home", "/var/lib", "/var/mnt", "/var/opt", "/var/roothome", "/var/srv", "/var/tmp",
}

func isCommonFolder(folder string) bool {
	if parent := filepath.Dir(folder); parent == "/home" || parent == "/var/home" || slices.Contains(commonFolders, folder) {
		return true
	}
	home := os.Getenv("HOME")
	return filepath.IsAbs(home) && realPath(home) == folder
}

func keepsOthersOut(path string) bool {
	info, err := os.Stat(path)
	return err != nil || info.IsDir() && info.Mode()&0o001 == 0 || !info.IsDir() && info.Mode()&0o004 == 0
}

// IsPrivate reports whether a file or folder that a resource names is kept from other accounts, by
// its own mode or by a folder above it. Modes inside the manifests' own folders say nothing, since git
// keeps none, and nor does a folder that holds the manifests too.
func IsPrivate(d *Desired, by v1.Resource, path string) bool {
	if len(d.folders.own)+len(d.folders.shared) == 0 || !d.folders.isPrivate(path) {
		return false
	}
	// A symlink in the manifests' folder may lead to another folder of manifests.
	beside := realPath(filepath.Dir(by.Head().At("").File))
	return !rootpath.Under(realPath(path), beside) || slices.Contains(d.folders.shared, beside) || isCommonFolder(beside)
}

// IsPrivateBeside is IsPrivate for the manifests in folders, which are real paths.
func IsPrivateBeside(folders []string, path string) bool {
	return manifestFolders{own: folders}.isPrivate(path)
}

func (f manifestFolders) isPrivate(path string) bool {
	path = realPath(path)
	if slices.ContainsFunc(f.own, func(folder string) bool { return rootpath.Under(path, folder) }) {
		return false
	}
	all := slices.Concat(f.own, f.shared)
	for !slices.ContainsFunc(all, func(folder string) bool { return rootpath.Under(folder, path) }) {
		if keepsOthersOut(path) {
			return true
		}
		path = filepath.Dir(path)
	}
	return false
}
