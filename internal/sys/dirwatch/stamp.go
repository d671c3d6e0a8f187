package dirwatch

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// View is the state of some trees at one moment.
type View struct {
	// Stamps has a text for each real path, which differs between two views if that file does.
	Stamps map[string]string
	// Empty lists the files that have no content.
	Empty map[string]bool
}

// Look takes a view of the trees, without the files and folders of skip.
func Look(trees, skip []string) View {
	view := View{Stamps: map[string]string{}, Empty: map[string]bool{}}
	for _, tree := range trees {
		Walk(tree, skip, func(path string, isDir, _ bool) {
			var st unix.Stat_t
			if err := unix.Lstat(path, &st); err != nil || isDir {
				view.Stamps[path] = fmt.Sprint(st.Mode, st.Uid, st.Gid) // a folder's times also change for files that do not count
				return
			}
			view.Stamps[path] = fmt.Sprint(st.Ino, st.Size, st.Ctim)
			if st.Size == 0 {
				view.Empty[path] = true
			}
		})
	}
	return view
}

// Since lists the paths that have come, gone or changed since an older view, sorted.
func (v View) Since(old View) (paths []string) {
	for path, stamp := range v.Stamps {
		if old.Stamps[path] != stamp {
			paths = append(paths, path)
		}
	}
	for path := range old.Stamps {
		if _, still := v.Stamps[path]; !still {
			paths = append(paths, path)
		}
	}
	slices.Sort(paths)
	return paths
}

// Within returns a test for the real paths that are in one of trees, or are one of singles.
func Within(trees, singles []string) func(path string) bool {
	inTrees, isSingle := realPaths(trees), realPaths(singles)
	return func(path string) bool {
		if isSingle[path] {
			return true
		}
		for !inTrees[path] && path != filepath.Dir(path) {
			path = filepath.Dir(path)
		}
		return inTrees[path]
	}
}

// staleLock is the age from which git's lock is taken for one that a killed git has left.
const staleLock = 2 * time.Minute

// GitLock returns the lock by which git says that it is changing the checkout that a path lies in, or "".
func GitLock(path string) string {
	for dir := absolute(path); ; dir = filepath.Dir(dir) {
		gitDir := filepath.Join(dir, ".git")
		if link, err := os.ReadFile(gitDir); err == nil { // a linked work tree, or a submodule
			if gitDir = strings.TrimSpace(strings.TrimPrefix(string(link), "gitdir:")); !filepath.IsAbs(gitDir) {
				gitDir = filepath.Join(dir, gitDir)
			}
		}
		// A lock from the future was left before the clock was set back.
		lock := filepath.Join(gitDir, "index.lock")
		if info, err := os.Stat(lock); err == nil && time.Since(info.ModTime()).Abs() < staleLock {
			return lock
		}
		if _, err := os.Stat(gitDir); err == nil || dir == filepath.Dir(dir) {
			return ""
		}
	}
}
