package sysroot

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
)

// seedName is the folder in which a stateroot's first /var is prepared.
const seedName = "var.seed"

// Stateroots lists the stateroots.
func (s *Sysroot) Stateroots() ([]string, error) {
	names, err := filetree.Names(s.path("ostree/deploy"))
	return slices.DeleteFunc(names, func(name string) bool { return !s.HasStateroot(name) }), err
}

// HasStateroot reports whether a stateroot exists.
func (s *Sysroot) HasStateroot(name string) bool {
	return filetree.Exists(s.path("ostree/deploy", name, "var"))
}

// CreateStateroot creates a stateroot with an empty /var.
func (s *Sysroot) CreateStateroot(name string) error {
	return durable.MkdirAll(s.path("ostree/deploy", name, "var"), 0o755)
}

// Var returns the path of a stateroot's /var. The running one may be a filesystem of its own.
func (s *Sysroot) Var(stateroot string) string {
	if s.Booted != nil && s.Booted.Stateroot == stateroot && isMountPoint("/var") {
		return "/var"
	}
	return s.path("ostree/deploy", stateroot, "var")
}

// skeleton is what a /var needs before a system without tmpfiles can boot.
var skeleton = map[string]struct {
	mode   uint32
	target string
}{"lib": {mode: 0o755}, "log": {mode: 0o755}, "tmp": {mode: 0o1777}, "run": {target: "../run"}, "lock": {target: "../run/lock"}}

// SkeletonLink returns the target of the symlink that a new /var gets at a path where its tree has nothing, or "".
func SkeletonLink(name string) string { return skeleton[strings.TrimPrefix(name, "/var/")].target }

// VarIsEmpty reports whether a stateroot's /var holds no more than a new one does.
func (s *Sysroot) VarIsEmpty(stateroot string) bool {
	dir := s.Var(stateroot)
	names, err := filetree.Names(dir)
	return err == nil && !isMountPoint(dir) && !slices.ContainsFunc(names, func(name string) bool {
		expected, known := skeleton[name]
		if !known {
			return name != ".ostree-selabeled"
		}
		if target, _ := os.Readlink(filepath.Join(dir, name)); target != "" {
			return target != expected.target
		}
		inside, err := filetree.Names(filepath.Join(dir, name))
		return err != nil || len(inside) > 0
	})
}

// PrepareVar copies a commit's /var beside the stateroot's empty one, and returns the copy's path.
// Nothing uses it until SeedVar.
func (s *Sysroot) PrepareVar(ctx context.Context, stateroot string, root object.Dir) (string, error) {
	seed := s.path("ostree/deploy", stateroot, seedName)
	if err := s.Vacate(seed); err != nil {
		return "", err
	}
	if err := s.copyOut(ctx, root, "/var", seed); err != nil {
		return "", err
	}
	for name, entry := range skeleton {
		var err error
		switch path := filepath.Join(seed, name); {
		case filetree.Exists(path):
		case entry.target != "":
			err = os.Symlink(entry.target, path)
		default:
			err = errors.Join(os.Mkdir(path, 0o700), unix.Chmod(path, entry.mode))
		}
		if err != nil {
			return "", err
		}
	}
	return seed, nil
}

// SeedVar makes what PrepareVar prepared the stateroot's /var.
func (s *Sysroot) SeedVar(stateroot string) error {
	seed, dir := s.path("ostree/deploy", stateroot, seedName), s.Var(stateroot)
	if err := durable.SyncFilesystem(seed); err != nil {
		return err
	}
	if !s.VarIsEmpty(stateroot) {
		return nil
	}
	if err := unix.Renameat2(unix.AT_FDCWD, seed, unix.AT_FDCWD, dir, unix.RENAME_EXCHANGE); err != nil {
		return fmt.Errorf("seed %s: %w", dir, err)
	}
	return nil
}
