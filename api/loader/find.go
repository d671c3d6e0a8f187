package loader

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	v1 "reconcile/api/v1"
)

// finder finds and parses the manifests below some paths. What a manifest names as content is not
// searched, even though it may hold YAML, or manifests that are to be copied to a node.
type finder struct {
	cache   map[string]*parsed
	content map[string]bool // real paths
	found   []found
}

type found struct {
	resolved string
	named    bool // given on the command line
	parsed   *parsed
}

func realPath(path string) string {
	if abs, err := filepath.Abs(path); err == nil {
		path = abs
	}
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	return path
}

func find(paths []string) []*parsed {
	f := &finder{cache: map[string]*parsed{}, content: map[string]bool{}}
	// A file may be read before the manifest that names it as content is. What that file names in
	// turn must not count, so the search is made again without it.
	for range 8 {
		f.found = nil
		f.search(paths)
		claimed := f.content
		f.found = slices.DeleteFunc(f.found, func(file found) bool { return !file.named && f.isContent(file.resolved) })
		f.content = map[string]bool{}
		for _, file := range f.found {
			f.claim(file)
		}
		if maps.Equal(claimed, f.content) {
			break
		}
	}
	files := make([]*parsed, len(f.found))
	for i, file := range f.found {
		files[i] = file.parsed
	}
	return files
}

func isBelow(path, dir string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

func (f *finder) claim(file found) {
	for _, path := range file.parsed.paths {
		if resolved := realPath(string(path)); path != "" && !isBelow(file.resolved, resolved) {
			f.content[resolved] = true
		}
	}
}

func (f *finder) isContent(resolved string) bool {
	for ; !f.content[resolved]; resolved = filepath.Dir(resolved) {
		if resolved == filepath.Dir(resolved) {
			return false
		}
	}
	return true
}

// search goes level by level, so that it seldom enters a large folder before it learns not to.
func (f *finder) search(paths []string) {
	visited, documents := map[string]bool{}, 0
	for level, named := paths, true; len(level) > 0; named = false {
		var folders []string
		for _, path := range level {
			resolved := realPath(path)
			if visited[resolved] || !named && f.isContent(resolved) || documents > MaxDocuments {
				continue
			}
			visited[resolved] = true
			switch info, err := os.Stat(path); {
			case err == nil && info.IsDir() && !named && isSysroot(path):
			case err == nil && info.IsDir():
				folders = append(folders, path)
			case !named && errors.Is(err, fs.ErrNotExist) && mayHaveLedToManifests(path, paths):
				f.fail(path, "this symlink leads nowhere, so the manifests behind it are missing; correct or remove it")
			case named || isManifestName(path):
				if f.cache[path] == nil {
					f.cache[path] = parseFile(path)
				}
				documents += f.cache[path].documents
				f.found = append(f.found, found{resolved, named, f.cache[path]})
				f.claim(f.found[len(f.found)-1])
			}
		}
		level = nil
		for _, folder := range folders {
			if named || !f.isContent(realPath(folder)) {
				level = append(level, f.list(folder)...)
			}
		}
	}
}

// isSysroot picks a folder whose YAML belongs to the systems that are deployed in it.
func isSysroot(path string) bool {
	_, err := os.Lstat(filepath.Join(path, "ostree/repo/config"))
	return err == nil
}

func isManifestName(path string) bool {
	return strings.HasSuffix(path, ".yaml") || strings.HasSuffix(path, ".yml")
}

// mayHaveLedToManifests picks, of the symlinks that lead nowhere, the relative ones that are named like
// a folder and lie among manifests. Others are common in trees and in the output of builds.
func mayHaveLedToManifests(link string, named []string) bool {
	target, err := os.Readlink(link)
	if err != nil || filepath.IsAbs(target) || !slices.Contains([]string{"", ".d"}, filepath.Ext(link)) {
		return false
	}
	folder := filepath.Dir(link)
	siblings, _ := os.ReadDir(folder) // list has reported it
	return slices.ContainsFunc(named, func(path string) bool { return filepath.Clean(path) == folder }) ||
		slices.ContainsFunc(siblings, func(entry fs.DirEntry) bool { return isManifestName(entry.Name()) })
}

func (f *finder) fail(path, message string) {
	failure := &Error{Position: v1.Position{File: path}, Message: path + ": " + message}
	f.found = append(f.found, found{resolved: realPath(path), parsed: &parsed{errors: []*Error{failure}}})
}

// list returns the entries of a folder that may be manifests or lead to some.
func (f *finder) list(folder string) []string {
	entries, err := os.ReadDir(folder)
	if pathErr := new(fs.PathError); errors.As(err, &pathErr) {
		f.fail(folder, pathErr.Err.Error())
	}
	var paths []string
	for _, entry := range entries {
		if name := entry.Name(); name[0] != '.' && (isManifestName(name) || !entry.Type().IsRegular()) {
			paths = append(paths, filepath.Join(folder, name))
		}
	}
	return paths
}
