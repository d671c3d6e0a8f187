package rpm

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"reconcile/internal/ostree/object"
	"reconcile/internal/source/keys"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/rootpath"
)

// Store is the RPM files that a stateroot keeps in its /var.
type Store struct{ Var string }

// StoreDir is where the store is, below /var.
const StoreDir = "lib/reconcile/packages"

// dir keeps a symlink in a guest's /var from leading to the host.
func (s Store) dir(name string) string {
	if path, err := rootpath.Dir(s.Var).Join(name); err == nil {
		return path
	}
	return filepath.Join(s.Var, name) // using it gives the same error
}

// Declared is the folder that mirrors what the manifests declare.
func (s Store) Declared() string { return s.dir(StoreDir + "/declared") }

// Captured is the folder for what an administrator has installed.
func (s Store) Captured() string { return s.dir(StoreDir + "/captured") }

// capturedDirs adds imgbased's folder, whose files are used where they are.
func (s Store) capturedDirs() []string {
	return []string{s.Captured(), s.dir("imgbased/persisted-rpms")}
}

// StoredName is the name of a package's file in the store.
func (p Package) StoredName() string {
	return fmt.Sprintf("%s-%s-%s.%s.rpm", p.Name, p.Version, p.Release, p.Arch)
}

// CapturedFiles checks and returns the captured RPMs, with an error for those that fail. Their
// signatures are not checked again: the administrator has installed them.
func (s Store) CapturedFiles() (files []File, err error) {
	for _, dir := range s.capturedDirs() {
		names, listErr := filetree.Names(dir)
		err = errors.Join(err, listErr)
		for _, name := range slices.DeleteFunc(names, func(name string) bool { return !strings.HasSuffix(name, ".rpm") }) {
			if file, checkErr := Check(filepath.Join(dir, name), keys.Keyring{}); checkErr != nil {
				err = errors.Join(err, checkErr)
			} else {
				files = append(files, file)
			}
		}
	}
	return files, err
}

// Capture stores what a transaction has installed, in place of other versions, and drops what it
// has removed. A package that is in both lists was upgraded or reinstalled, and stays.
func (s Store) Capture(installed []File, removed []Package) error {
	before, _ := s.CapturedFiles() // a damaged file is the next pass's to report
	outdated, fresh := map[string]bool{}, map[string]bool{}
	for _, p := range removed {
		outdated[p.Slot()] = true
	}
	for _, file := range installed {
		path := filepath.Join(s.Captured(), file.StoredName())
		if err := file.CopyTo(path); err != nil {
			return err
		}
		outdated[file.Slot()], fresh[path] = true, true
	}
	for _, file := range before {
		if outdated[file.Slot()] && !fresh[file.Path] {
			if err := os.Remove(file.Path); err != nil {
				return err
			}
		}
	}
	return nil
}

// IsAt reports whether the file at path has the content that was checked.
func (f File) IsAt(path string) bool {
	sum, err := copyAndSum(io.Discard, path)
	return err == nil && sum == f.Sum
}

func copyAndSum(to io.Writer, path string) (object.Checksum, error) {
	from, err := os.Open(path)
	if err != nil {
		return object.Checksum{}, err
	}
	defer from.Close()
	hash := sha256.New()
	_, err = io.Copy(io.MultiWriter(to, hash), from)
	return object.SumOf(hash), err
}

// CopyTo copies the file, and fails if it is no longer what was checked.
func (f File) CopyTo(path string) error {
	// A package may hold files that only root is to read.
	return durable.Write(path, 0o600, func(to io.Writer) error {
		sum, err := copyAndSum(to, f.Path)
		if err == nil && sum != f.Sum {
			err = fmt.Errorf("%s has changed since it was checked", f.Path)
		}
		return err
	})
}
