// Package sysroot reads and changes the deployments under /ostree and /boot.
//
// A change is made in three steps. Checkout prepares deployments that nothing refers to. Switch
// makes a new list of deployments the boot menu, in one rename. Cleanup removes what the menu no
// longer needs. Whatever precedes that rename is disposable, and whatever follows can be done again.
package sysroot

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"reconcile/internal/ostree/repo"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filelock"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
)

// Sysroot is a sysroot as it was when it was opened, with the changes made through it since.
type Sysroot struct {
	Path        string
	Repo        *repo.Repo    // nil until the sysroot is initialised
	Deployments []*Deployment // in the order of the boot menu
	Booted      *Deployment   // nil unless this machine is running one of them
	Staged      *Deployment   // what libostree will add to the menu at shutdown

	seen state
	lock *filelock.Lock
}

// state changes whenever a tool changes the sysroot.
type state struct {
	bootVersion, subVersion int
	touched                 unix.Timespec
}

// Open reads a sysroot, and writes nothing. A missing or empty folder is one without deployments.
func Open(path string) (*Sysroot, error) {
	s := &Sysroot{Path: path}
	if err := s.load(); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// OpenLocked is Open for a caller that may go on to Acquire. It takes the lock first, if that needs
// no write; we leave the lock file in place so that it normally does not.
func OpenLocked(ctx context.Context, path string) (*Sysroot, error) {
	s := &Sysroot{Path: path}
	var err error
	s.lock, err = filelock.Acquire(ctx, s.path("ostree/lock"), 0, 0, filelock.Exclusive)
	if err == nil || errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) || errors.Is(err, unix.EROFS) || errors.Is(err, unix.ENOTDIR) {
		err = s.load()
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Close releases the sysroot and its locks.
func (s *Sysroot) Close() {
	if s.Repo != nil {
		s.Repo.Close()
	}
	s.lock.Release()
}

// ErrStale says that the sysroot was changed between reading and locking it. Open it again.
var ErrStale = errors.New("another program changed the sysroot in the meantime")

// Acquire readies the sysroot for writing: it locks it, and initialises it if need be.
func (s *Sysroot) Acquire(ctx context.Context) error {
	if err := s.checkWriter(); err != nil {
		return err
	}
	if s.lock == nil {
		err := durable.MkdirAll(s.path("ostree"), 0o755)
		if err == nil {
			s.lock, err = filelock.Acquire(ctx, s.path("ostree/lock"), os.O_CREATE, 0o600, filelock.Exclusive)
		}
		if err != nil {
			return fmt.Errorf("cannot write to the sysroot: %w", err)
		}
		if now, err := s.readState(); err != nil || now != s.seen || repo.Exists(s.path("ostree/repo")) != (s.Repo != nil) {
			return ErrStale
		}
	}
	if s.Repo == nil {
		if err := s.initialise(); err != nil {
			return fmt.Errorf("initialise %s: %w", s.Path, err)
		}
	}
	return errors.Join(s.touch(), s.Repo.Lock(ctx, filelock.Shared))
}

func (s *Sysroot) checkWriter() error {
	if s.Repo == nil {
		return nil
	}
	info, err := inode.Read(s.path("ostree/repo/objects"))
	switch {
	case s.Repo.Mode == repo.Bare && os.Geteuid() != 0:
		return fmt.Errorf("only root can change the sysroot %s; run this as root", s.Path)
	case s.Repo.Mode == repo.BareUser && info.UID != uint32(os.Geteuid()):
		return fmt.Errorf("%s is a scratch sysroot of user %d; run this as that user, or choose another folder", s.Path, info.UID)
	}
	return err
}

// IsScratch reports whether the sysroot is, or will be, one that is made without root and cannot boot.
func (s *Sysroot) IsScratch() bool {
	if s.Repo == nil {
		return os.Geteuid() != 0
	}
	return s.Repo.Mode != repo.Bare
}

func (s *Sysroot) initialise() (err error) {
	mode := repo.Bare
	if s.IsScratch() {
		mode = repo.BareUser
	}
	err = errors.Join(os.MkdirAll(s.Boot(), 0o755), os.MkdirAll(s.path("ostree/deploy"), 0o755))
	if err == nil {
		err = repo.Init(s.path("ostree/repo"), mode)
	}
	if err == nil {
		s.Repo, err = repo.Open(s.path("ostree/repo"))
	}
	return err
}

// touch tells long-running users of libostree, and other passes, to read the sysroot again.
func (s *Sysroot) touch() error { return os.Chtimes(s.path("ostree/deploy"), time.Time{}, time.Now()) }

// Boot returns the path of /boot.
func (s *Sysroot) Boot() string { return s.path("boot") }

func (s *Sysroot) path(parts ...string) string { return filepath.Join(s.Path, filepath.Join(parts...)) }

// setting returns a value from the [sysroot] group of the repository's config.
func (s *Sysroot) setting(key string) string {
	if s.Repo == nil {
		return ""
	}
	return s.Repo.Config.Get("sysroot", key)
}

// checkEmpty keeps a folder that is in other use from being made a sysroot by a slip of the hand.
func (s *Sysroot) checkEmpty() error {
	names, err := filetree.Names(s.Path)
	for _, name := range names {
		if !slices.Contains([]string{"boot", "ostree", "lost+found"}, name) && name[0] != '.' {
			return fmt.Errorf("%s is neither a sysroot nor empty (it holds %s); choose an empty folder, or run `ostree admin init-fs %[1]s`", s.Path, name)
		}
	}
	return err
}
