// Package repo is an OSTree repository on disk: objects, refs, transactions, checkout and pruning.
package repo

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"reconcile/internal/ostree/keyfile"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filelock"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/leftover"
)

// Mode is how a repository stores files.
type Mode string

// The modes. Only Bare and BareUser are written; all can be read.
const (
	Bare         Mode = "bare"
	BareUser     Mode = "bare-user"
	BareUserOnly Mode = "bare-user-only"
	Archive      Mode = "archive-z2"
)

// Repo is an open repository.
type Repo struct {
	// Leftovers collects what could not be removed, here and in the sysroot around it.
	Leftovers leftover.Set

	Path   string
	Mode   Mode
	Config *keyfile.File

	objects  inode.FD
	lock     *filelock.Lock
	listings sync.Map // object.Checksum to object.DirTree
}

// Exists reports whether path holds an initialised repository.
func Exists(path string) bool { return filetree.Exists(filepath.Join(path, "objects")) }

// Init creates a repository, or finishes one whose creation was cut short.
func Init(path string, mode Mode) error {
	for _, dir := range []string{"tmp", "extensions", "state", "refs/heads", "refs/mirrors", "refs/remotes"} {
		if err := os.MkdirAll(filepath.Join(path, dir), 0o755); err != nil {
			return err
		}
	}
	config := "[core]\nrepo_version=1\nmode=" + string(mode) + "\n"
	if err := durable.WriteFile(filepath.Join(path, "config"), []byte(config), 0o644); err != nil {
		return err
	}
	// This folder is what marks a repository as complete, so it comes last.
	return durable.MkdirAll(filepath.Join(path, "objects"), 0o755)
}

// Open opens a repository without writing to it.
func Open(path string) (*Repo, error) {
	r := &Repo{Path: path}
	var err error
	if r.Config, err = keyfile.Load(r.path("config")); err != nil {
		return nil, err
	}
	if r.Mode, err = ModeOf(r.Config); err != nil {
		return nil, fmt.Errorf("%s: %w", r.path("config"), err)
	}
	if r.Config.Get("core", "parent") != "" {
		return nil, fmt.Errorf("%s: a repository with a parent is not supported; copy the parent's commits in with `ostree pull-local --repo=REPO PARENT`, and remove core.parent", r.path("config"))
	}
	r.objects, err = inode.OpenDir(inode.WorkingDir, r.path("objects")+"/.")
	return r, err
}

// ModeOf reads the mode from a repository's config.
func ModeOf(config *keyfile.File) (Mode, error) {
	if config.Get("core", "repo_version") != "1" {
		return "", errors.New("not an OSTree repository: repo_version=1 is missing")
	}
	switch mode := Mode(config.Get("core", "mode")); mode {
	case "":
		return Bare, nil
	case "archive":
		return Archive, nil
	case Bare, BareUser, BareUserOnly, Archive:
		return mode, nil
	default:
		return "", fmt.Errorf("repository mode %q is not supported", mode)
	}
}

// Close releases the repository and its lock.
func (r *Repo) Close() {
	r.lock.Release()
	r.objects.Close()
}

// EditConfig changes the repository's config file, keeping whatever edit leaves alone.
func (r *Repo) EditConfig(edit func(*keyfile.File)) error {
	config, err := keyfile.Load(r.path("config"))
	if err != nil {
		return err
	}
	edit(config)
	if err := durable.WriteFile(r.path("config"), config.Bytes(), 0o644); err != nil {
		return err
	}
	r.Config = config
	return nil
}

// Lock takes the repository's lock, or changes the kind of the one held. A Shared lock keeps other
// programs from pruning what is about to be used; pruning needs an Exclusive one.
func (r *Repo) Lock(ctx context.Context, kind filelock.Kind) (err error) {
	seconds, parseErr := strconv.Atoi(r.Config.Get("core", "lock-timeout-secs"))
	if parseErr != nil {
		seconds = 300
	}
	if seconds >= 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, time.Duration(seconds)*time.Second, fmt.Errorf("gave up after %d seconds", seconds))
		defer cancel()
	}
	if r.lock != nil {
		return r.lock.Change(ctx, kind)
	}
	r.lock, err = filelock.Acquire(ctx, r.path(".lock"), os.O_CREATE, 0o660, kind)
	return err
}

func (r *Repo) path(parts ...string) string { return filepath.Join(r.Path, filepath.Join(parts...)) }

// writeFile replaces a small file by way of tmp/, since readers take any file under refs/ for a ref.
func (r *Repo) writeFile(path string, data []byte) error {
	return durable.WriteFileVia(r.path("tmp", durable.TempName), r.path(path), data, 0o644)
}
