// Package dirwatch tells when something changes in a set of folders and files.
package dirwatch

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/fsnotify/fsnotify"
	"golang.org/x/sys/unix"

	"reconcile/internal/sys/durable"
)

// Watcher watches folders rather than files, so that it outlasts an editor's or git's renames.
type Watcher struct {
	// Changed has a value when there has been a change since it was last read.
	Changed chan struct{}

	inotify *fsnotify.Watcher
	mutex   sync.Mutex
	whole   map[string]bool // folders in which every entry counts
	named   map[string]bool // other paths that count
	above   map[string]bool // the folders above those, which count when they come or go
	skipped map[string]bool
	warned  bool
}

// New returns a watcher that watches nothing yet.
func New() (*Watcher, error) {
	inotify, err := fsnotify.NewWatcher()
	if err != nil {
		return nil, err
	}
	w := &Watcher{Changed: make(chan struct{}, 1), inotify: inotify}
	go w.forward()
	return w, nil
}

// Close ends the watching.
func (w *Watcher) Close() { w.inotify.Close() }

func (w *Watcher) forward() {
	for {
		select {
		case event, open := <-w.inotify.Events:
			if !open {
				return
			}
			if !w.counts(event) {
				continue
			}
		case _, open := <-w.inotify.Errors: // events were lost, so anything may have changed
			if !open {
				return
			}
		}
		w.Poke()
	}
}

// Poke reports a change.
func (w *Watcher) Poke() {
	select {
	case w.Changed <- struct{}{}:
	default:
	}
}

// isIgnored picks git's own folder, and the temporary files of editors and of reconcile.
func isIgnored(name string) bool {
	isSwapFile := strings.HasPrefix(name, ".") && (strings.HasSuffix(name, ".swp") || strings.HasSuffix(name, ".swx") || strings.HasPrefix(name, ".#"))
	return name == ".git" || name == durable.TempName || isSwapFile
}

func (w *Watcher) counts(event fsnotify.Event) bool {
	w.mutex.Lock()
	defer w.mutex.Unlock()
	path := filepath.Clean(event.Name)
	if w.above[path] && event.Has(fsnotify.Create|fsnotify.Rename|fsnotify.Remove) {
		return true
	}
	return w.named[path] || w.whole[path] || w.whole[filepath.Dir(path)] && !w.skipped[path] && !isIgnored(filepath.Base(path))
}

// Watch replaces what is watched with all that is in and below trees, and with single paths. None of
// them need exist. The files and folders of skip are not watched as part of a tree.
// It reports whether a path is watched now that was not before.
func (w *Watcher) Watch(trees, singles, skip []string) (grew bool) {
	whole, named := map[string]bool{}, map[string]bool{}
	w.mutex.Lock()
	defer w.mutex.Unlock()
	watched, realDirs := map[string]bool{}, map[string]string{}
	add := func(dir string) {
		if !watched[dir] {
			watched[dir] = true
			w.add(dir)
		}
	}
	// A path is watched from its folder, or from the nearest one above it that exists.
	addName := func(path string) {
		for ; path != filepath.Dir(path); path = filepath.Dir(path) {
			dir, known := realDirs[filepath.Dir(path)]
			if !known {
				dir, _ = filepath.EvalSymlinks(filepath.Dir(path)) // a missing one is ""
				realDirs[filepath.Dir(path)] = dir
			}
			if dir != "" {
				named[filepath.Join(dir, filepath.Base(path))] = true
				add(dir)
				return
			}
		}
	}
	for _, path := range singles {
		addName(path)
	}
	above := map[string]bool{}
	for path := range named {
		for dir := filepath.Dir(path); dir != filepath.Dir(dir) && !above[dir]; dir = filepath.Dir(dir) {
			above[dir] = true
			add(filepath.Dir(dir))
		}
	}
	for _, tree := range trees {
		addName(absolute(tree))
		Walk(tree, skip, func(path string, isDir, isLinked bool) {
			if isDir {
				whole[path] = true
				add(path)
			} else if isLinked {
				addName(path)
			}
		})
	}
	for _, dir := range w.inotify.WatchList() {
		if !watched[dir] {
			_ = w.inotify.Remove(dir) // it may be gone already
		}
	}
	for path := range named {
		grew = grew || !w.named[path]
	}
	w.whole, w.named, w.above, w.skipped = whole, named, above, realPaths(skip)
	return grew
}

func (w *Watcher) add(dir string) {
	if err := w.inotify.Add(dir); errors.Is(err, unix.ENOSPC) && !w.warned {
		w.warned = true
		slog.Warn("too many folders to watch, so some changes are seen only on the interval; raise fs.inotify.max_user_watches")
	}
}

func absolute(path string) string {
	if abs, err := filepath.Abs(path); err == nil {
		return abs
	}
	return path
}

// realPaths returns the set of those that exist.
func realPaths(paths []string) map[string]bool {
	set := map[string]bool{}
	for _, path := range paths {
		if resolved, err := filepath.EvalSymlinks(absolute(path)); err == nil {
			set[resolved] = true
		}
	}
	return set
}

// IsManifest goes by the name alone.
func IsManifest(path string) bool {
	extension := filepath.Ext(path)
	return extension == ".yaml" || extension == ".yml"
}

// Walk visits the real path of root and of all below it, a folder before what it holds. It follows
// root if that is a symlink, and symlinks to manifests.
func Walk(root string, skip []string, visit func(path string, isDir, isLinked bool)) {
	resolved, err := filepath.EvalSymlinks(absolute(root))
	if err != nil {
		return
	}
	skipped := realPaths(skip)
	_ = filepath.WalkDir(resolved, func(path string, entry fs.DirEntry, err error) error { // what cannot be read, the loader reports
		switch {
		case err != nil:
		case entry.IsDir() && (skipped[path] || isIgnored(entry.Name())):
			return filepath.SkipDir
		case !skipped[path] && !isIgnored(entry.Name()):
			visit(path, entry.IsDir(), path == resolved)
			if entry.Type()&os.ModeSymlink != 0 && IsManifest(path) {
				if target, err := filepath.EvalSymlinks(path); err == nil {
					visit(target, false, true)
				}
			}
		}
		return nil
	})
}
