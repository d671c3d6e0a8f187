package standin

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"

	"reconcile/api/textfile"
	"reconcile/internal/sys/rootpath"
)

// Submodules finds submodules that are not checked out. The zero value is ready, and reads each
// .gitmodules once.
type Submodules struct {
	empty map[string][]string // by the folder whose .gitmodules, or one above, lists them
}

// Check fails if a path lies in an empty submodule, or is a folder that holds one.
func (s *Submodules) Check(path string) error {
	path = realPath(path)
	for _, dir := range s.emptyAround(path) {
		if rootpath.Under(dir, path) || rootpath.Under(path, dir) {
			return fmt.Errorf("%s is a git submodule that is not checked out; run `git submodule update --init --recursive --checkout`, and for --git take away its `update = none`", dir)
		}
	}
	return nil
}

// CheckLinks is Check for a folder of manifests, and for the symlinks in it that lead out to other folders.
func (s *Submodules) CheckLinks(folder string) error {
	folder = realPath(folder)
	if err := s.Check(folder); err != nil || len(s.emptyAround(folder)) == 0 {
		return err
	}
	return s.checkBehindLinks(folder, map[string]bool{})
}

func (s *Submodules) checkBehindLinks(folder string, seen map[string]bool) error {
	return filepath.WalkDir(folder, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.Type() != fs.ModeSymlink {
			return nil // the loader reports what cannot be read
		}
		// A tree may have a symlink that here leads to a folder above the manifests, or of the host.
		target := realPath(path)
		if seen[target] || rootpath.Under(folder, target) || len(s.emptyAround(target)) == 0 {
			return nil
		}
		seen[target] = true
		if err := s.Check(target); err != nil {
			return err
		}
		return s.checkBehindLinks(target, seen)
	})
}

func realPath(path string) string {
	if abs, err := filepath.Abs(path); err == nil {
		path = abs
	}
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		path = resolved
	}
	return path
}

func (s *Submodules) emptyAround(path string) []string {
	if empty, known := s.empty[path]; known {
		return empty
	}
	empty := emptyIn(path)
	if parent := filepath.Dir(path); parent != path {
		empty = slices.Concat(empty, s.emptyAround(parent))
	}
	if s.empty == nil {
		s.empty = map[string][]string{}
	}
	s.empty[path] = empty
	return empty
}

var pathSetting = regexp.MustCompile(`(?mi)^\s*path\s*=\s*(?:"(.*)"|([^#;\n]*[^#;\s]))`)

// IsSubmodule reports whether a checkout above a folder lists it as a submodule.
func IsSubmodule(dir string) bool {
	dir = realPath(dir)
	for checkout := dir; checkout != filepath.Dir(checkout); {
		checkout = filepath.Dir(checkout)
		if slices.Contains(listedIn(checkout), dir) {
			return true
		}
	}
	return false
}

// listedIn returns the folders that a checkout's .gitmodules names.
func listedIn(checkout string) (dirs []string) {
	text, _ := textfile.Read(filepath.Join(checkout, ".gitmodules")) // most folders have none
	for _, match := range pathSetting.FindAllStringSubmatch(text, -1) {
		dirs = append(dirs, filepath.Join(checkout, match[1]+match[2]))
	}
	return dirs
}

// emptyIn returns the empty submodules of a checkout, nested ones included.
func emptyIn(checkout string) (empty []string) {
	for _, dir := range listedIn(checkout) {
		if info, err := os.Lstat(dir); err != nil || !info.IsDir() || len(dir) <= len(checkout) {
			continue
		}
		if entries, err := os.ReadDir(dir); err == nil && len(entries) == 0 {
			empty = append(empty, dir)
		} else {
			empty = append(empty, emptyIn(dir)...)
		}
	}
	return empty
}
