package pass

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	v1 "reconcile/api/v1"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// ResolveInput follows the symlinks in a path that a resource names. It may lie in an account's
// folder, so no link of that account may lead to a private file of another.
func ResolveInput(d *Desired, by v1.Resource, source string) (string, error) {
	resolved, err := filepath.EvalSymlinks(source)
	if err != nil || resolved == source || !IsPrivate(d, by, resolved) {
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
		if link.Mode.IsSymlink() && link.IsAccounts() && link.UID != file.UID && !isAuthor(link.UID, by) {
			return "", fmt.Errorf("%s is a symlink of the account %d, and leads to the private file %s; remove it, or name that file itself", name, link.UID, resolved)
		}
		return link.Target, err
	})
	return resolved, err
}

// isAuthor reports whether an account owns the manifest, and so could name any file anyway.
func isAuthor(uid uint32, of v1.Resource) bool {
	info, err := os.Stat(of.Head().At("").File)
	if err != nil {
		return false
	}
	stat, isUnix := info.Sys().(*syscall.Stat_t)
	return isUnix && stat.Uid == uid
}

// outlastGenerations are the folders of a running system that a rollback does not take back whole.
var outlastGenerations = []string{"/boot", "/dev", "/proc", "/run", "/sys", "/sysroot", "/tmp", "/var"}

// isInGeneration reports whether a path, or a symlink of /etc on the way to it, goes with the running generation.
func isInGeneration(path string) bool {
	abs, _ := filepath.Abs(path) // without a working folder nothing relative was read
	resolved := realPath(path)
	outlasts := slices.ContainsFunc(outlastGenerations, func(dir string) bool { return rootpath.Under(resolved, dir) })
	return !outlasts || len(etcLinksTo(abs)) > 0
}

// etcLinksTo returns the symlinks of /etc through which an absolute path leads.
func etcLinksTo(path string) (links []string) {
	_, _ = rootpath.Resolve(path, func(name string) (string, error) { // what cannot be resolved was not read
		target, err := rootpath.Dir("/").Readlink(name)
		if target != "" && rootpath.Under(name, "/etc") {
			links = append(links, name)
		}
		return target, err
	})
	return links
}

// ReadsGeneration reports whether the manifests, or files that they name, lie in the running generation.
func ReadsGeneration(d *Desired) bool {
	return slices.ContainsFunc(slices.Concat(d.paths, d.Inputs, linkedManifests(d)), isInGeneration)
}

// linkedManifests returns the manifests that may lie elsewhere than the folder which was named: those that
// are symlinks, and the folders of the others.
func linkedManifests(d *Desired) (paths []string) {
	for _, resource := range d.Resources {
		file := resource.Head().At("").File
		if info, _ := inode.StatAt(inode.WorkingDir, file); info.Mode.IsSymlink() {
			paths = append(paths, file)
		} else if info.Mode.IsRegular() {
			paths = append(paths, filepath.Dir(file))
		}
	}
	return slices.Compact(paths)
}

// ManifestsInGeneration returns the paths, real and as named, of the manifests that lie in the running
// generation and, if there are any, of the files that they name in /etc.
func ManifestsInGeneration(d *Desired) []string {
	named := slices.Clone(d.paths)
	for _, path := range d.paths {
		// A shell may have listed the folder.
		if info, err := os.Stat(path); len(d.paths) > 1 || err == nil && !info.IsDir() {
			named = append(named, filepath.Dir(filepath.Clean(path)))
		}
	}
	for _, resource := range d.Resources {
		if file := resource.Head().At("").File; file != "" {
			named = append(named, file, filepath.Dir(file))
		}
	}
	inGeneration := func(paths []string) (found []string) {
		for _, path := range slices.Compact(slices.Sorted(slices.Values(paths))) {
			abs, _ := filepath.Abs(path) // it was read, so there is a working folder
			found = append(append(found, abs, realPath(abs)), etcLinksTo(abs)...)
		}
		slices.Sort(found)
		return slices.DeleteFunc(slices.Compact(found), func(path string) bool { return isCommonFolder(path) || !isInGeneration(path) })
	}
	manifests := inGeneration(named)
	if len(manifests) == 0 {
		return nil
	}
	return append(manifests, slices.DeleteFunc(inGeneration(d.Inputs), func(path string) bool { return !rootpath.Under(path, "/etc") })...)
}
