// Package leftover removes what is no longer needed, and keeps account of what will not go, so that
// no such thing stands in the way of other work.
package leftover

import (
	"errors"
	"maps"
	"path/filepath"
	"slices"
	"sync"

	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
)

// Item is a file or folder that could not be removed.
type Item struct {
	Path string `json:"path"`
	// Obstacle is the path that holds it back: the item itself, something in it, or its folder.
	Obstacle string `json:"obstacle"`
	// Cause is empty if it is none that we know. Error then says what the kernel did.
	Cause Cause  `json:"cause,omitempty"`
	Error string `json:"error,omitempty"`
}

// Set collects the items that could not be removed. The zero Set is empty.
type Set struct {
	mutex sync.Mutex
	items map[string]Item
}

// Add notes an item.
func (s *Set) Add(item Item) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.items == nil {
		s.items = map[string]Item{}
	}
	s.items[item.Path] = item
}

// Note adds a path whose removal has failed with err.
func (s *Set) Note(path string, err error) { s.Add(explain(inode.WorkingDir, path, path, err)) }

// Has reports whether a path is among the items.
func (s *Set) Has(path string) bool {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	_, has := s.items[path]
	return has
}

// Items lists the items by path.
func (s *Set) Items() (items []Item) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	for _, path := range slices.Sorted(maps.Keys(s.items)) {
		items = append(items, s.items[path])
	}
	return items
}

// Keep forgets the items that keep does not pick.
func (s *Set) Keep(keep func(Item) bool) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	maps.DeleteFunc(s.items, func(_ string, item Item) bool { return !keep(item) })
}

// Faults returns the errors that have no known cause, and so may be those of a failing disk.
func (s *Set) Faults() (err error) {
	for _, item := range s.Items() {
		if item.Cause == "" {
			err = errors.Join(err, errors.New(item.Error))
		}
	}
	return err
}

// Remove deletes as much of a path as it can, and notes it if some of it stays.
func (s *Set) Remove(path string) {
	err := filetree.Remove(path)
	if err == nil {
		return
	}
	parent, openErr := inode.OpenDir(inode.WorkingDir, filepath.Dir(path)+"/.")
	if openErr != nil {
		s.Note(path, err)
		return
	}
	defer parent.Close()
	item := removeAround(parent, filepath.Base(path), path, err)
	if item.Path = path; item.Cause == "" {
		item.Error = err.Error()
	}
	s.Add(item)
}

// RemoveEntries is Remove for the entries of dir that unwanted picks.
func (s *Set) RemoveEntries(dir string, unwanted func(name string) bool) {
	names, err := filetree.Names(dir)
	if err != nil {
		s.Note(dir, err)
	}
	for _, name := range names {
		if unwanted(name) {
			s.Remove(filepath.Join(dir, name))
		}
	}
}

// removeAround goes on below an entry whose removal has failed with err, since that has stopped at the
// first obstacle. It returns an obstacle that is left.
func removeAround(parent inode.FD, name, path string, err error) Item {
	found := explain(parent, name, path, err)
	if found.Cause != "" {
		return found
	}
	dir, err := inode.OpenDir(parent, name)
	if err != nil {
		return found
	}
	defer dir.Close()
	entries, _ := dir.List() // found has an error to show for it already
	for _, entry := range entries {
		err := filetree.RemoveAt(dir, entry.Name)
		if err == nil {
			continue
		}
		inner := removeAround(dir, entry.Name, filepath.Join(path, entry.Name), err)
		// The same one on every attempt, whatever the order of the listing.
		if inner.Cause != "" && (found.Cause == "" || inner.Obstacle < found.Obstacle) {
			found = inner
		}
	}
	return found
}
