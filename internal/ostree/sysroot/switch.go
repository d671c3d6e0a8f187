package sysroot

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"reconcile/internal/boot/bootloader"
	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/leftover"
)

// firstSwitchStamp exists while a sysroot gets its first menu. See checkBootMounted.
const firstSwitchStamp = "ostree/.first-switch"

// Switch makes m the boot menu. Until its one rename the machine boots the old menu, whole.
// When Deployments is m's afterwards, the switch was made, even if there is an error.
// An earlier switch must have been followed by RefreshLoaders.
func (s *Sysroot) Switch(ctx context.Context, m Menu) error {
	if s.Booted != nil && !slices.Contains(m.Deployments, s.Booted) {
		return errors.New("refusing to remove the booted deployment")
	}
	next := state{bootVersion: 1 - s.seen.bootVersion, subVersion: 1}
	menu, err := s.render(m, next.bootVersion)
	if err != nil {
		return err
	}
	if err := s.prepareSwitch(m, menu, next); err != nil {
		return err
	}
	if err := errors.Join(durable.SyncFilesystem(s.path("ostree/.")), s.SyncBoot(), context.Cause(ctx)); err != nil {
		return err
	}

	if err := os.Rename(s.path("boot/loader.tmp"), s.path("boot/loader")); err != nil {
		return err
	}

	s.Deployments, s.seen = m.Deployments, next
	for i, d := range m.Deployments {
		d.entry, d.kernel = menu.Entries[i], nil
	}
	return errors.Join(s.SyncBoot(), s.touch())
}

func (s *Sysroot) prepareSwitch(m Menu, menu bootloader.Menu, next state) error {
	if !filetree.Exists(s.path("boot/loader")) {
		if err := durable.WriteFile(s.path(firstSwitchStamp), nil, 0o644); err != nil {
			return err
		}
	}
	if err := s.makeWay(m, next); err != nil {
		return err
	}
	for _, d := range m.Deployments {
		if err := s.installKernel(d); err != nil {
			return err
		}
	}
	for _, step := range []func() error{
		func() error { return s.writeLinks(m, next) },
		func() error { return s.writeRefs(m.Deployments, next) },
		func() error { return s.writeLoaderDir(m, menu, next.bootVersion) },
	} {
		if err := step(); err != nil {
			return err
		}
	}
	// With this link, paths that start with /boot work on a partition of its own too.
	if !filetree.Exists(s.path("boot/boot")) {
		if err := os.Symlink(".", s.path("boot/boot")); err != nil {
			return err
		}
	}
	return os.Symlink(filepath.Base(s.loaderDir(next.bootVersion)), s.path("boot/loader.tmp"))
}

// makeWay removes what the present menu does not use. Of what stays, it moves away what has a name
// that the next menu needs.
func (s *Sysroot) makeWay(m Menu, next state) error {
	var stuck leftover.Set
	s.removeInactiveMenu(&stuck)
	s.removeUnusedKernels(&stuck)
	if err := stuck.Faults(); err != nil {
		return err
	}
	needed := s.menuPaths(next)
	for _, d := range m.Deployments {
		needed = append(needed, filepath.Join(s.Boot(), d.kernelDir()))
	}
	for _, path := range needed {
		if !stuck.Has(path) {
			continue
		}
		if err := s.Vacate(path); err != nil {
			return err
		}
	}
	return nil
}

// writeLinks makes the symlinks by which the initramfs gets from ostree= to a deployment.
func (s *Sysroot) writeLinks(m Menu, next state) error {
	link := fmt.Sprintf("boot.%d", next.bootVersion)
	farm := fmt.Sprintf("%s.%d", link, next.subVersion)
	for i, argument := range m.links(next.bootVersion) {
		path, d := s.path(strings.Replace(argument, link, farm, 1)), m.Deployments[i]
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		if err := os.Symlink(filepath.Join("../../../deploy", d.Stateroot, "deploy", d.Name()), path); err != nil {
			return err
		}
	}
	return os.Symlink(farm, s.path("ostree", link))
}

func refPrefix(st state) string { return fmt.Sprintf("ostree/%d/%d", st.bootVersion, st.subVersion) }

// writeRefs keeps the deployments' commits from any tool's pruning.
func (s *Sysroot) writeRefs(list []*Deployment, st state) error {
	if s.Staged != nil {
		list = append([]*Deployment{s.Staged}, list...)
	}
	refs := map[string]object.Checksum{}
	for i, d := range list {
		refs[strconv.Itoa(i)] = d.Commit
	}
	return s.Repo.ReplaceRefs(refPrefix(st), refs)
}

func (s *Sysroot) writeLoaderDir(m Menu, menu bootloader.Menu, bootVersion int) error {
	dir := s.loaderDir(bootVersion)
	if err := os.MkdirAll(filepath.Join(dir, "entries"), 0o755); err != nil {
		return err
	}
	for i, entry := range menu.Entries {
		d := m.Deployments[i]
		name := fmt.Sprintf("ostree-%d-%s%s.conf", entry.Version, d.Stateroot, d.counter)
		if err := os.WriteFile(filepath.Join(dir, "entries", name), entry.Bytes(), 0o644); err != nil {
			return err
		}
	}
	loaders, err := s.Loaders()
	if err != nil {
		return err
	}
	for _, loader := range loaders {
		config, err := loader.Render(s.Boot(), menu)
		if err == nil {
			err = os.WriteFile(filepath.Join(dir, loader.Config), config, loader.Perm())
		}
		if err != nil {
			return fmt.Errorf("write the %s config: %w", loader.Name, err)
		}
	}
	return s.carryForeignFiles(dir)
}

// carryForeignFiles keeps the entries and settings that other tools put into /boot/loader.
func (s *Sysroot) carryForeignFiles(to string) error {
	for _, sub := range []string{".", "entries"} {
		from := filepath.Join(s.loaderDir(s.seen.bootVersion), sub)
		names, err := filetree.Names(from)
		for _, name := range names {
			if err == nil && name != "entries" && !isOurEntry(name) && !bootloader.IsConfig(name) {
				err = filetree.Copy(filepath.Join(from, name), filepath.Join(to, sub, name))
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}
