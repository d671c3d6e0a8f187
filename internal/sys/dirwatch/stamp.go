package dirwatch

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"reconcile/internal/ostree/object"
)

// View is the state of some trees at one moment.
type View struct {
	Stamp object.Checksum // differs between two views if any file does
	// Empty lists the files that have no content.
	Empty map[string]bool
}

// Look takes a view of the trees, without what lies in the folders of skip.
func Look(trees, skip []string) View {
	hash, view := sha256.New(), View{Empty: map[string]bool{}}
	for _, tree := range trees {
		Walk(tree, skip, func(path string, isDir, _ bool) {
			var st unix.Stat_t
			if err := unix.Lstat(path, &st); err != nil || isDir {
				fmt.Fprintln(hash, path, st.Mode) // a folder's times also change for files that do not count
				return
			}
			fmt.Fprintln(hash, path, st.Ino, st.Size, st.Ctim)
			if st.Size == 0 {
				view.Empty[path] = true
			}
		})
	}
	view.Stamp = object.SumOf(hash)
	return view
}

// staleLock is the age from which git's lock is taken for one that a killed git has left.
const staleLock = 2 * time.Minute

// GitIsWriting reports whether git is changing the checkout that a path lies in.
func GitIsWriting(path string) bool {
	for dir := absolute(path); ; dir = filepath.Dir(dir) {
		gitDir := filepath.Join(dir, ".git")
		if link, err := os.ReadFile(gitDir); err == nil { // a linked work tree, or a submodule
			if gitDir = strings.TrimSpace(strings.TrimPrefix(string(link), "gitdir:")); !filepath.IsAbs(gitDir) {
				gitDir = filepath.Join(dir, gitDir)
			}
		}
		if info, err := os.Stat(filepath.Join(gitDir, "index.lock")); err == nil {
			return time.Since(info.ModTime()) < staleLock
		}
		if _, err := os.Stat(gitDir); err == nil || dir == filepath.Dir(dir) {
			return false
		}
	}
}
