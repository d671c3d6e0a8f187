package sysroot

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"reconcile/internal/boot/bootloader"
	"reconcile/internal/boot/kernel"
	"reconcile/internal/ostree/object"
	"reconcile/internal/sys/rootpath"
)

// Menu is a list of deployments to boot from.
type Menu struct {
	Deployments []*Deployment // the default first
	// Fallback is booted when the default has used up its trial boots. It is nil outside a trial.
	Fallback *Deployment
}

// links returns the ostree= argument of each deployment. Those that share a kernel are counted
// across all stateroots.
func (m Menu) links(bootVersion int) []string {
	sharing := map[object.Checksum]int{}
	links := make([]string, len(m.Deployments))
	for i, d := range m.Deployments {
		links[i] = fmt.Sprintf("/ostree/boot.%d/%s/%s/%d", bootVersion, d.Stateroot, d.bootSum, sharing[d.bootSum])
		sharing[d.bootSum]++
	}
	return links
}

func (s *Sysroot) render(m Menu, bootVersion int) (menu bootloader.Menu, err error) {
	mixed := slices.ContainsFunc(m.Deployments, func(d *Deployment) bool { return d.Stateroot != m.Deployments[0].Stateroot })
	for i, link := range m.links(bootVersion) {
		d := m.Deployments[i]
		entry := d.entry
		if d.kernel != nil {
			entry = s.newEntry(d)
		}
		entry.Title, entry.Version = fmt.Sprintf("%s (ostree:%d)", d.Title, i), len(m.Deployments)-i
		if mixed {
			entry.Title = fmt.Sprintf("%s (ostree:%s:%d)", d.Title, d.Stateroot, i)
		}
		leading := kernel.Args{"ostree=" + link}
		if _, ownInit := d.Args.Value("init"); len(entry.Initrds) == 0 && !ownInit {
			leading = slices.Insert(leading, 0, "init="+link+"/usr/lib/ostree/ostree-prepare-root")
		}
		entry.Options = kernel.Converge(d.Args, nil, leading).String()
		entry.Other = s.appendExceptDefault(entry.Other, i == 0)
		menu.Entries = append(menu.Entries, entry)
	}
	if len(m.Deployments) == 0 {
		return menu, nil
	}
	if fallback := slices.Index(m.Deployments, m.Fallback); fallback > 0 {
		menu.Trial = &bootloader.Trial{Generation: m.Deployments[0].ID(), Fallback: fallback}
	}
	uboot, err := rootpath.Dir(m.Deployments[0].Root).ReadFile(kernel.LegacyDir + "/uEnv.txt")
	menu.UBoot = string(uboot)
	return menu, err
}

func (s *Sysroot) newEntry(d *Deployment) bootloader.Entry {
	place := func(name string) string {
		switch {
		case name == "":
			return ""
		case s.Repo.Config.Bool("sysroot", "bootprefix", false):
			return path.Join("/boot", d.kernelDir(), name)
		}
		return path.Join("/", d.kernelDir(), name)
	}
	k := d.kernel
	entry := bootloader.Entry{Linux: place(k.Image), DeviceTree: place(k.DeviceTree), DeviceTreeDir: place(k.DeviceTreeDir)}
	if k.Initramfs != "" {
		entry.Initrds = []string{place(k.Initramfs)}
	}
	return entry
}

// appendExceptDefault gives every entry but the default the keys that the repository's config asks for.
func (s *Sysroot) appendExceptDefault(lines []string, isDefault bool) []string {
	lines = slices.Clone(lines)
	for pair := range strings.SplitSeq(s.setting("bls-append-except-default"), ";") {
		key, value, valid := strings.Cut(pair, "=")
		if !valid {
			continue
		}
		lines = slices.DeleteFunc(lines, func(line string) bool { return strings.HasPrefix(line, key+" ") })
		if !isDefault {
			lines = append(lines, key+" "+value)
		}
	}
	return lines
}

// Loaders returns the bootloaders whose configs follow the menu.
func (s *Sysroot) Loaders() ([]bootloader.Loader, error) {
	return bootloader.Detect(s.Boot(), s.setting("bootloader"))
}

// Counters returns the file in which GRUB counts trial boots.
func (s *Sysroot) Counters() bootloader.Counters { return bootloader.Counters{Boot: s.Boot()} }
