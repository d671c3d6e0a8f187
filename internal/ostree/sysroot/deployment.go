package sysroot

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"reconcile/internal/boot/bootloader"
	"reconcile/internal/boot/kernel"
	"reconcile/internal/ostree/keyfile"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/repo"
	"reconcile/internal/ostree/tree"
	"reconcile/internal/source/rootfs"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
)

// Deployment is a checked-out commit with its own /etc.
type Deployment struct {
	Stateroot string
	Commit    object.Checksum
	Serial    int
	Root      string      // its folder; empty for one that is only planned
	Args      kernel.Args // without the arguments that lead to the deployment
	Origin    *keyfile.File
	Title     string // without the place in the menu

	bootSum object.Checksum
	entry   bootloader.Entry
	counter string         // the boot counter in the entry's file name, which is another tool's
	kernel  *kernel.Kernel // set while its files are not yet in /boot
}

// Name is the name of the deployment's folder.
func (d *Deployment) Name() string { return fmt.Sprintf("%s.%d", d.Commit, d.Serial) }

// ID is unique in a sysroot.
func (d *Deployment) ID() string { return d.Stateroot + "/" + d.Name() }

func (d *Deployment) String() string { return fmt.Sprintf("%s.%d", d.Commit.Short(), d.Serial) }

// Pinned reports whether the deployment is exempt from removal.
func (d *Deployment) Pinned() bool { return d.Origin.Bool("libostree-transient", "pinned", false) }

// WriteOrigin stores the origin file as it now is.
func (d *Deployment) WriteOrigin() error {
	return durable.WriteFile(d.Root+".origin", d.Origin.Bytes(), 0o644)
}

var deploymentName = regexp.MustCompile(`^([0-9a-f]{64})\.([0-9]{1,9})$`)

// deployment reads the deployment with the given folder name.
func (s *Sysroot) deployment(stateroot, name string) (d *Deployment, err error) {
	match := deploymentName.FindStringSubmatch(name)
	if match == nil {
		return nil, fmt.Errorf("%q is not the name of a deployment", name)
	}
	d = &Deployment{Stateroot: stateroot, Root: s.path("ostree/deploy", stateroot, "deploy", name)}
	d.Commit, _ = object.ParseChecksum(match[1])
	d.Serial, _ = strconv.Atoi(match[2])
	d.Origin, err = keyfile.Load(d.Root + ".origin")
	return d, err
}

// Plan describes a deployment of a tree without making it.
func Plan(stateroot string, system rootfs.OS) *Deployment {
	return &Deployment{Stateroot: stateroot, Origin: &keyfile.File{}, Title: system.Name, kernel: system.Kernel}
}

// Checkout makes a planned deployment from a published commit, with the tree's defaults as its /etc.
// It gets none of the IDs that are taken.
func (s *Sysroot) Checkout(ctx context.Context, d *Deployment, sum object.Checksum, taken ...string) error {
	commit, err := object.ReadCommit(s.Repo, sum)
	if err != nil {
		return err
	}
	dir := s.path("ostree/deploy", d.Stateroot, "deploy")
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	names, err := filetree.Names(dir)
	if err != nil {
		return err
	}
	// A name is not free while a dropped deployment's origin, backing folder or records are stuck.
	for _, item := range s.Repo.Leftovers.Items() {
		names = append(names, strings.TrimSuffix(filepath.Base(item.Path), ".origin"))
	}
	for _, id := range taken {
		names = append(names, filepath.Base(id))
	}
	d.Commit = sum
	for _, name := range names {
		if match := deploymentName.FindStringSubmatch(name); match != nil && match[1] == sum.String() {
			serial, _ := strconv.Atoi(match[2])
			d.Serial = max(d.Serial, serial+1)
		}
	}
	d.Root = filepath.Join(dir, d.Name())

	hashed := make(chan error, 1)
	go func() { hashed <- d.hashKernel() }()
	if err := errors.Join(s.Repo.Checkout(ctx, commit.Root, d.Root, repo.Link), <-hashed); err != nil {
		return err
	}
	etc := filepath.Join(d.Root, "etc")
	if err := durable.Remove(etc); err != nil { // a tree may have an empty one
		return err
	}
	if err := s.copyOut(ctx, commit.Root, "/usr/etc", etc); err != nil {
		return err
	}
	// Newer versions of libostree mount a transient root from here, and expect it of every deployment.
	for _, name := range []string{"work", "upper"} {
		if err := os.MkdirAll(filepath.Join(s.backing(d.Stateroot, d.Name()), "root-transient", name), 0o700); err != nil {
			return err
		}
	}
	return nil
}

func (d *Deployment) hashKernel() (err error) {
	if d.kernel != nil && d.bootSum.IsZero() {
		d.bootSum, err = d.kernel.Checksum()
	}
	return err
}

// copyOut copies a folder of a commit to the new path to.
func (s *Sysroot) copyOut(ctx context.Context, root object.Dir, name, to string) error {
	node, err := tree.Stored(s.Repo, root).Get(name)
	if err != nil {
		return err
	}
	if !node.IsDir() {
		return os.Mkdir(to, 0o755)
	}
	return s.Repo.Checkout(ctx, node.StoredAs(), to, repo.Copy)
}

func (s *Sysroot) backing(stateroot, name string) string {
	return s.path("ostree/deploy", stateroot, "backing", name)
}

// Finalise ends the changes to a new deployment. It has systemd run its post-upgrade jobs at the
// next boot, and writes the origin file.
func (s *Sysroot) Finalise(d *Deployment) error {
	return errors.Join(
		durable.Remove(filepath.Join(d.Root, "etc/.updated")),
		os.WriteFile(d.Root+".origin", d.Origin.Bytes(), 0o644),
		s.protect(d))
}

// protect leaves out a scratch folder, where the flag would only stand in the way of rm -r.
func (s *Sysroot) protect(d *Deployment) error {
	if s.Booted == nil && !isFilesystemRoot(s.Path) {
		return nil
	}
	return setImmutable(d.Root, true)
}

// setImmutable keeps programs from making entries at the top of a deployment, which would be lost.
func setImmutable(path string, on bool) error {
	const immutable = 0x10 // FS_IMMUTABLE_FL
	dir, err := inode.OpenDir(inode.WorkingDir, path)
	if err != nil {
		return err
	}
	defer dir.Close()
	flags, err := unix.IoctlGetUint32(int(dir), unix.FS_IOC_GETFLAGS)
	if err == nil && (flags&immutable != 0) != on {
		err = unix.IoctlSetPointerInt(int(dir), unix.FS_IOC_SETFLAGS, int(flags^immutable))
	}
	if err == nil || errors.Is(err, unix.EPERM) || errors.Is(err, unix.ENOTSUP) || errors.Is(err, unix.ENOTTY) {
		return nil
	}
	return fmt.Errorf("change the immutable flag of %s: %w", path, err)
}

// removeDeploymentDir removes a deployment's folder, which may be immutable.
func removeDeploymentDir(path string) error {
	if !filetree.Exists(path) {
		return nil
	}
	return errors.Join(setImmutable(path, false), filetree.Remove(path))
}
