package sysroot

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"

	"reconcile/internal/config/selinux"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/leftover"
)

// kernelDir is the folder of the deployment's kernel, relative to /boot.
func (d *Deployment) kernelDir() string { return fmt.Sprintf("ostree/%s-%s", d.Stateroot, d.bootSum) }

func (s *Sysroot) installKernel(d *Deployment) error {
	if d.kernel == nil {
		return nil
	}
	for _, file := range d.kernel.Files {
		dest := filepath.Join(s.Boot(), d.kernelDir(), file.Name)
		if filetree.Exists(dest) {
			continue
		}
		if err := os.MkdirAll(filepath.Dir(dest), 0o755); err != nil {
			return err
		}
		source := filepath.Join(d.Root, file.Source)
		if os.Link(source, dest) == nil {
			continue
		}
		if err := copyKernelFile(d, source, dest); err != nil {
			return fmt.Errorf("install %s: %w", dest, err)
		}
	}
	return nil
}

// copyKernelFile never leaves a part of a file under its name, where it would be trusted.
func copyKernelFile(d *Deployment, source, dest string) error {
	info, err1 := inode.Read(source)
	policy, err2 := selinux.OfDir(d.Root)
	temp := filepath.Join(filepath.Dir(dest), durable.TempName)
	if err := errors.Join(err1, err2, durable.Remove(temp)); err != nil {
		return err
	}
	from, err := os.Open(source)
	if err != nil {
		return err
	}
	defer from.Close()
	to, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, fs.FileMode(info.Mode.Perm())&fs.ModePerm)
	if err != nil {
		return err
	}
	if _, err = io.Copy(to, from); err == nil {
		err = errors.Join(policy.LabelDir(temp, "/boot/"+filepath.Base(dest)), to.Sync())
	}
	if err := errors.Join(err, to.Close()); err != nil {
		return err
	}
	return os.Rename(temp, dest)
}

var kernelDirName = regexp.MustCompile(`-[0-9a-f]{64}$`)

// removeUnusedKernels removes the kernels and overlay initrds that no listed deployment boots.
func (s *Sysroot) removeUnusedKernels(stuck *leftover.Set) {
	used := map[string]bool{}
	for _, d := range s.Deployments {
		used[filepath.Base(d.kernelDir())], used[filepath.Base(filepath.Dir(d.entry.Linux))] = true, true
		for _, initrd := range d.entry.Initrds {
			used[filepath.Base(initrd)] = true
		}
	}
	stuck.RemoveEntries(s.path("boot/ostree"), func(name string) bool { return kernelDirName.MatchString(name) && !used[name] })
	stuck.RemoveEntries(s.path("boot/ostree/initramfs-overlays"), func(name string) bool { return !used[name] })
}

// menuRoom is a generous allowance for the entries and the bootloader's config.
const menuRoom = 64 << 10

// MakeRoom checks that the kernels of list fit into /boot beside the present ones. If they fit only
// once the deployments that list drops anyway are gone, it returns those; the default is never one.
func (s *Sysroot) MakeRoom(list []*Deployment) (dropFirst []*Deployment, err error) {
	var boot unix.Statfs_t
	if unix.Statfs(s.Boot(), &boot) != nil || sameMount(s.Boot(), s.path("ostree/.")) {
		return nil, nil // /boot is yet to be made, or takes hard links, which need no room
	}
	blocks := func(size int64) int64 { return (size + boot.Bsize - 1) / boot.Bsize * boot.Bsize }
	free, needed := int64(boot.Bavail)*boot.Bsize, int64(menuRoom)
	wanted := map[string]bool{}
	for _, d := range list {
		if err := d.hashKernel(); err != nil {
			return nil, err
		}
		if dir := d.kernelDir(); d.kernel != nil && !wanted[dir] {
			for _, file := range d.kernel.Files {
				if !filetree.Exists(filepath.Join(s.Boot(), dir, file.Name)) {
					needed += blocks(file.Size)
				}
			}
		}
		wanted[d.kernelDir()] = true
	}
	// A kernel that no entry uses was left by a pass that was cut short, and goes in any case.
	freeWithout := func(keep func(dir string) bool) int64 {
		total := free
		dirs, _ := filetree.Names(s.path("boot/ostree"))
		for _, name := range dirs {
			dir := "ostree/" + name
			isStuck := s.Repo != nil && s.Repo.Leftovers.Has(filepath.Join(s.Boot(), dir))
			if kernelDirName.MatchString(name) && !wanted[dir] && !keep(dir) && !isStuck {
				total += diskUsage(filepath.Join(s.Boot(), dir))
			}
		}
		return total
	}
	if needed <= freeWithout(func(dir string) bool {
		return slices.ContainsFunc(s.Deployments, func(d *Deployment) bool { return d.kernelDir() == dir })
	}) {
		return nil, nil
	}
	available := freeWithout(func(dir string) bool { return s.Default() != nil && dir == s.Default().kernelDir() })
	if needed > available {
		return nil, fmt.Errorf("not enough space in %s: the new kernel needs %s, %s is free, and dropping what `keep` allows would make that %s; lower `keep`, unpin a deployment, or enlarge /boot",
			s.Boot(), humanize.IBytes(uint64(needed)), humanize.IBytes(uint64(free)), humanize.IBytes(uint64(available)))
	}
	return slices.DeleteFunc(slices.Clone(s.Deployments[1:]), func(d *Deployment) bool { return slices.Contains(list, d) }), nil
}

func diskUsage(dir string) (total int64) {
	_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error { // what cannot be read counts as nothing
		var st unix.Stat_t
		if unix.Lstat(path, &st) == nil {
			total += st.Blocks * 512
		}
		return nil
	})
	return total
}
