package rpm

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"reconcile/internal/ostree/object"
	"reconcile/internal/source/keys"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// Store is the RPM files that a stateroot keeps in its /var.
type Store struct{ Var string }

// StoreDir is where the store is, below /var.
const StoreDir = "lib/reconcile/packages"

// ErrUnsafeStore says that an account could change what a folder of the store holds, or where it leads.
var ErrUnsafeStore = errors.New("an account other than root can change it, so the RPMs there are not used; give it to root alone")

// dir resolves a folder of the store within /var, so that a guest's symlink does not lead to the
// host. Whoever can change the way there could have root install, write or delete files.
func (s Store) dir(name string) (string, error) {
	var unsafe string
	resolved, err := rootpath.Resolve(name, func(name string) (string, error) {
		above, err1 := inode.Read(filepath.Join(s.Var, filepath.Dir(name)) + "/.")
		info, err2 := inode.Read(filepath.Join(s.Var, name))
		// In a sticky folder of root's, nobody can replace a folder of root's.
		isFirm := above.Mode&unix.S_ISVTX != 0 && !above.IsAccounts() && info.Mode.IsDir()
		switch {
		case unsafe != "":
		case info.Exists() && info.IsAccounts():
			unsafe = name
		case info.Exists() && isShared(above) && !isFirm:
			unsafe = filepath.Dir(name)
		default:
			return info.Target, errors.Join(err1, err2)
		}
		return "", nil
	})
	dir := filepath.Join(s.Var, resolved)
	if last, _ := inode.Read(dir); unsafe == "" && isShared(last) {
		unsafe = resolved
	}
	switch {
	case err != nil:
		return "", err
	case unsafe != "":
		return "", fmt.Errorf("%s: %w", filepath.Join("/var", unsafe), ErrUnsafeStore)
	}
	return dir, nil
}

// isShared is IsExposed, but takes root's own group for root: a tree made with umask 002 has such folders.
func isShared(folder inode.Info) bool {
	if folder.GID == uint32(os.Getegid()) && folder.Xattrs.Get(inode.AccessACL) == nil {
		folder.Mode &^= 0o020
	}
	return folder.IsExposed()
}

// Prepare makes a folder of the store, such as DeclaredDir, and returns its path once it is safe to use.
func (s Store) Prepare(name string) (string, error) {
	dir, err := s.dir(name)
	if err != nil || filetree.Exists(dir) {
		return dir, err
	}
	made, err := rootpath.Dir(s.Var).MkdirAll(strings.TrimPrefix(dir, s.Var), func(string) uint32 { return 0o755 })
	if err != nil {
		return "", err
	}
	made.Close()
	return s.dir(name)
}

// The folders of the store, below /var.
const (
	DeclaredDir = StoreDir + "/declared"
	capturedDir = StoreDir + "/captured"
	imgbasedDir = "imgbased/persisted-rpms" // its files are used where they are
)

// Declared is the folder that mirrors what the manifests declare, or "" if that is not safe to use.
func (s Store) Declared() string {
	dir, _ := s.dir(DeclaredDir)
	return dir
}

// Captured is the folder for what an administrator has installed, to be watched.
func (s Store) Captured() string {
	dir, _ := s.dir(capturedDir)
	return cmp.Or(dir, filepath.Join(s.Var, capturedDir))
}

// StoredName is the name of a package's file in the store.
func (p Package) StoredName() string {
	return fmt.Sprintf("%s-%s-%s.%s.rpm", p.Name, p.Version, p.Release, p.Arch)
}

// Check fails if CapturedFiles passes over a folder because it is not safe to use.
func (s Store) Check() (err error) {
	for _, name := range []string{capturedDir, imgbasedDir} {
		if _, dirErr := s.dir(name); errors.Is(dirErr, ErrUnsafeStore) {
			err = errors.Join(err, dirErr)
		}
	}
	return err
}

// CapturedFiles checks and returns the captured RPMs, with an error for those that fail. Their
// signatures are not checked again: the administrator has installed them.
func (s Store) CapturedFiles() (files []File, err error) {
	for _, name := range []string{capturedDir, imgbasedDir} {
		dir, dirErr := s.dir(name)
		names, listErr := filetree.Names(dir)
		if errors.Is(dirErr, ErrUnsafeStore) {
			continue // see Check
		}
		err = errors.Join(err, dirErr, listErr)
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
		dir, err := s.Prepare(capturedDir)
		if err != nil {
			return err
		}
		path := filepath.Join(dir, file.StoredName())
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
	from, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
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
