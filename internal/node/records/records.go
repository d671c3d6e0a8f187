// Package records keeps what reconcile must remember beside what libostree's format can hold.
// All of it is in ostree/reconcile, which only the sysroot's owner can read.
package records

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/leftover"
)

// Format is the version of the records' layout and fields.
const Format = "1"

// Store is the records of one sysroot.
type Store struct{ dir string }

// Open checks that the records, if there are any, have a format that this program knows.
func Open(sysroot string) (Store, error) {
	s := Store{filepath.Join(sysroot, "ostree/reconcile")}
	text, err := os.ReadFile(s.path("format"))
	if errors.Is(err, fs.ErrNotExist) {
		return s, nil
	}
	if format := strings.TrimSpace(string(text)); err == nil && format != Format {
		err = fmt.Errorf("the records in %s have format %s, and this reconcile knows only %s; use a newer one", s.dir, format, Format)
	}
	return s, err
}

func (s Store) path(parts ...string) string { return filepath.Join(s.dir, filepath.Join(parts...)) }

// Begin notes that a pass is changing the sysroot, so that the next one tidies up if this one dies.
func (s Store) Begin() error {
	if !filetree.Exists(s.path("format")) {
		if err := durable.MkdirAll(s.dir, 0o700); err != nil {
			return err
		}
		if err := durable.WriteFile(s.path("format"), []byte(Format+"\n"), 0o644); err != nil {
			return err
		}
	}
	return errors.Join(os.WriteFile(s.path("unfinished"), nil, 0o600), durable.SyncDir(s.dir))
}

// Unfinished reports whether a pass has begun and not finished.
func (s Store) Unfinished() bool { return filetree.Exists(s.path("unfinished")) }

// Finish takes the note of Begin away, once all that the pass did is on disk.
func (s Store) Finish() error {
	if err := durable.SyncFilesystem(s.dir); err != nil {
		return err
	}
	return durable.Remove(s.path("unfinished"))
}

// Sweep has the temporary files removed that a killed pass left among the records.
func (s Store) Sweep(remove func(path string) error) error {
	return filepath.WalkDir(s.dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		isTemp := entry.Name() == durable.TempName
		if isTemp {
			err = remove(path)
		}
		if err == nil && entry.IsDir() && (isTemp || s.isCopy(path)) {
			return filepath.SkipDir
		}
		return err
	})
}

// isCopy reports whether a path among the records holds what others wrote. Below it, no name means
// anything to us, and there is no limit to the depth.
func (s Store) isCopy(path string) bool {
	relative, _ := filepath.Rel(s.dir, path)
	for _, pattern := range []string{"aside/*/copy/*", "generations/*/*/etc/saved/*", "stateroots/*/var/saved/*"} {
		if matches, _ := filepath.Match(pattern, relative); matches {
			return true
		}
	}
	return false
}

// Generations lists those of a stateroot that have records, sorted.
func (s Store) Generations(stateroot string) []string {
	names, _ := filetree.Names(s.path("generations", stateroot)) // Forget reports it
	for i, name := range names {
		names[i] = stateroot + "/" + name
	}
	slices.Sort(names)
	return names
}

// Forget removes the records of the generations and the caches of the Deployments that are gone.
func (s Store) Forget(stuck *leftover.Set, hasGeneration, hasDeployment func(string) bool) {
	stateroots, err := filetree.Names(s.path("generations"))
	if err != nil {
		stuck.Note(s.path("generations"), err)
	}
	for _, stateroot := range stateroots {
		stuck.RemoveEntries(s.path("generations", stateroot), func(name string) bool { return !hasGeneration(stateroot + "/" + name) })
	}
	stuck.RemoveEntries(s.path("cache"), func(name string) bool { return !hasDeployment(name) })
}

// File is a record kept as JSON. A missing one reads as the zero T.
type File[T any] struct{ Path string }

// Exists reports whether the record was ever saved.
func (f File[T]) Exists() bool { return filetree.Exists(f.Path) }

// Load reads the record.
func (f File[T]) Load() (value T, err error) {
	data, err := os.ReadFile(f.Path)
	if errors.Is(err, fs.ErrNotExist) {
		return value, nil
	} else if err != nil {
		return value, err
	}
	if err := json.Unmarshal(data, &value); err != nil {
		return value, fmt.Errorf("the record %s is damaged: %w", f.Path, err)
	}
	return value, nil
}

// Save replaces the record, unless it has this value already.
func (f File[T]) Save(value T) error {
	data, err := json.MarshalIndent(value, "", " ")
	if err != nil {
		return err
	}
	if old, _ := os.ReadFile(f.Path); bytes.Equal(old, data) {
		return nil
	}
	return durable.WriteFile(f.Path, data, 0o600)
}

// Create is Save for a generation that is in no menu yet. The switch puts it on disk.
func (f File[T]) Create(value T) error {
	data, err := json.MarshalIndent(value, "", " ")
	if err != nil {
		return err
	}
	return errors.Join(os.MkdirAll(filepath.Dir(f.Path), 0o700), os.WriteFile(f.Path, data, 0o600))
}

// Update loads, changes and saves the record.
func (f File[T]) Update(change func(*T)) error {
	value, err := f.Load()
	if err != nil {
		return err
	}
	change(&value)
	return f.Save(value)
}
