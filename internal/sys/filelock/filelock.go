// Package filelock takes the locks that libostree takes: whole-file locks on an open file
// description. flock(2) would not exclude them.
package filelock

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Kind is the strength of a lock.
type Kind int16

// Any number of Shared holders exclude an Exclusive one.
const (
	Shared    Kind = unix.F_RDLCK
	Exclusive Kind = unix.F_WRLCK
)

// Lock is a held lock.
type Lock struct{ file *os.File }

// Acquire opens path with the extra open flags, and waits for the lock until ctx ends.
func Acquire(ctx context.Context, path string, flags int, perm fs.FileMode, kind Kind) (*Lock, error) {
	for {
		file, err := os.OpenFile(path, os.O_RDWR|flags, perm)
		if err != nil {
			return nil, err
		}
		lock := &Lock{file}
		var st unix.Stat_t
		if err := errors.Join(lock.Change(ctx, kind), unix.Fstat(int(file.Fd()), &st)); err != nil {
			lock.Release()
			return nil, err
		}
		// libostree unlinks some lock files on release; a lock on the unlinked file guards nothing.
		if st.Nlink > 0 {
			return lock, nil
		}
		lock.Release()
	}
}

// TryAcquire takes an exclusive lock on path, or returns nil when somebody holds it.
func TryAcquire(path string) (*Lock, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	lock := &Lock{file}
	if held, err := lock.try(Exclusive); !held {
		lock.Release()
		return nil, err
	}
	return lock, nil
}

func (l *Lock) try(kind Kind) (bool, error) {
	err := unix.FcntlFlock(l.file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: int16(kind)})
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		return false, nil
	} else if err != nil {
		return false, &fs.PathError{Op: "lock", Path: l.file.Name(), Err: err}
	}
	return true, nil
}

// Change makes the lock one of another kind, and says whom it waits for if it must wait.
func (l *Lock) Change(ctx context.Context, kind Kind) error {
	for waited := false; ; waited = true {
		if held, err := l.try(kind); held || err != nil {
			return err
		}
		if !waited {
			slog.Info("waiting for a lock", "path", l.file.Name(), "holder", l.holder())
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("%s is locked by %s: %w", l.file.Name(), l.holder(), context.Cause(ctx))
		case <-time.After(50 * time.Millisecond):
		}
	}
}

// holder finds who else has the file locked. The kernel names no owner for this kind of lock, but
// shows it among the details of the descriptor that holds it.
func (l *Lock) holder() string {
	own, err := l.file.Stat()
	descriptors, _ := filepath.Glob("/proc/[0-9]*/fd/*")
	for _, descriptor := range descriptors {
		process := filepath.Dir(filepath.Dir(descriptor))
		if target, _ := os.Readlink(descriptor); err != nil || filepath.Base(target) != own.Name() {
			continue
		}
		info, statErr := os.Stat(descriptor)
		details, _ := os.ReadFile(filepath.Join(process, "fdinfo", filepath.Base(descriptor)))
		pid := filepath.Base(process)
		if statErr == nil && os.SameFile(own, info) && strings.Contains(string(details), "lock:") && pid != fmt.Sprint(os.Getpid()) {
			name, _ := os.ReadFile(filepath.Join(process, "comm"))
			return fmt.Sprintf("%s (pid %s)", strings.TrimSpace(string(name)), pid)
		}
	}
	return "another process"
}

// Release gives the lock up. A nil lock is fine.
func (l *Lock) Release() {
	if l != nil {
		_ = l.file.Close() // nothing was written, so closing cannot lose anything
	}
}
