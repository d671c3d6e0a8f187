package pass

import (
	"os"
	"path/filepath"
	"slices"

	v1 "reconcile/api/v1"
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

func foldersOf(paths []string) (folders []string) {
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil && !info.IsDir() {
			path = filepath.Dir(path)
		}
		folders = append(folders, realPath(path))
	}
	return folders
}

// IsPrivate reports whether a file or folder that a resource names is kept from other accounts, by
// its own mode or by a folder above it. Modes inside the manifests' folders say nothing, since git
// keeps none, and nor does a folder that holds the manifests too.
func IsPrivate(d *Desired, by v1.Resource, path string) bool {
	if len(d.folders) == 0 {
		return false
	}
	return IsPrivateBeside(d.folders, path) && !rootpath.Under(realPath(path), realPath(filepath.Dir(by.Head().At("").File)))
}

// IsPrivateBeside is IsPrivate for the manifests in folders, which are real paths.
func IsPrivateBeside(folders []string, path string) bool {
	path = realPath(path)
	if slices.ContainsFunc(folders, func(folder string) bool { return rootpath.Under(path, folder) }) {
		return false
	}
	for !slices.ContainsFunc(folders, func(folder string) bool { return rootpath.Under(folder, path) }) {
		info, err := os.Stat(path)
		if err != nil || info.IsDir() && info.Mode()&0o001 == 0 || !info.IsDir() && info.Mode()&0o004 == 0 {
			return true
		}
		path = filepath.Dir(path)
	}
	return false
}
