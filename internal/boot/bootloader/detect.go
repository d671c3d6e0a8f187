package bootloader

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
)

// Menu is what the bootloader offers.
type Menu struct {
	Entries []Entry // the default first
	Trial   *Trial  // set while the default has yet to prove itself
	UBoot   string  // the default tree's own additions to uEnv.txt
}

// Loader is a bootloader whose config lives in /boot/loader, and so changes with the switch.
type Loader struct {
	Name   string
	Config string // the file's name in /boot/loader
	live   string // the path that the bootloader reads, normally a symlink to that file
	render func(current string, menu Menu) []byte
}

// The names of the configs in /boot/loader.
const (
	grubConfig     = "grub.cfg"
	syslinuxConfig = "syslinux.cfg"
	ubootConfig    = "uEnv.txt"
)

// IsConfig reports whether a file in /boot/loader is made anew for each menu.
func IsConfig(name string) bool {
	return name == grubConfig || name == syslinuxConfig || name == ubootConfig
}

// Detect returns the bootloaders to write a config for, given the repository's sysroot.bootloader
// setting. With none, the entries alone are written, for a bootloader that reads them itself.
func Detect(boot, setting string) ([]Loader, error) {
	grub := Loader{"GRUB", grubConfig, findGRUB(boot), renderGRUB}
	syslinux := Loader{"syslinux", syslinuxConfig, filepath.Join(boot, "syslinux", syslinuxConfig), renderSyslinux}
	uboot := Loader{"U-Boot", ubootConfig, filepath.Join(boot, "loader", ubootConfig), renderUBoot}
	auto := setting == "" || setting == "auto"
	switch {
	case setting == "syslinux" || auto && filetree.Exists(syslinux.live):
		if grub.forwards() {
			return []Loader{syslinux, grub}, nil // one of our disk images
		}
		return []Loader{syslinux}, nil
	case setting == "grub2" || auto && grub.live != "" && !hasStaticGRUB(boot):
		return []Loader{grub}, nil
	case setting == "uboot" || auto && filetree.Exists(uboot.live):
		return []Loader{uboot}, nil
	case setting == "none" || auto:
		return nil, nil
	}
	return nil, fmt.Errorf("the repository's config asks for the bootloader %q; reconcile supports grub2, syslinux, uboot and none", setting)
}

func findGRUB(boot string) string {
	candidates := []string{filepath.Join(boot, "grub", grubConfig), filepath.Join(boot, "grub2", grubConfig)}
	vendors, _ := filetree.Names(filepath.Join(boot, "efi/EFI")) // only root may read an EFI partition
	for _, vendor := range vendors {
		if vendor != "BOOT" {
			candidates = append(candidates, filepath.Join(boot, "efi/EFI", vendor, grubConfig))
		}
	}
	for _, path := range candidates {
		if filetree.Exists(path) {
			return path
		}
	}
	return ""
}

var staticConfigs = regexp.MustCompile(`"static-configs"\s*:\s*[^n\s]`)

// hasStaticGRUB reports whether bootupd has installed a config that reads the entries itself.
func hasStaticGRUB(boot string) bool {
	state, _ := os.ReadFile(filepath.Join(boot, "bootupd-state.json"))
	return staticConfigs.Match(state)
}

// liveCopy returns the live config if it is a file of its own rather than a way into /boot/loader.
func (l Loader) liveCopy() (text []byte, isCopy bool) {
	info, err := os.Lstat(l.live)
	if err != nil || !info.Mode().IsRegular() || l.Config == ubootConfig {
		return nil, false
	}
	text, err = os.ReadFile(l.live)
	return text, err == nil
}

// forwards reports whether the live config is a stub that loads the one in /boot/loader.
func (l Loader) forwards() bool {
	text, isCopy := l.liveCopy()
	return isCopy && bytes.Contains(text, []byte("/loader/"+l.Config))
}

// Render returns the config for a menu. What the current config holds beside the menu is kept.
func (l Loader) Render(boot string, menu Menu) ([]byte, error) {
	current, isCopy := l.liveCopy()
	if !isCopy || l.forwards() {
		var err error
		if current, err = os.ReadFile(filepath.Join(boot, "loader", l.Config)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	return l.render(strings.ReplaceAll(string(current), "\r\n", "\n"), menu), nil
}

// Refresh updates a live config that is a file of its own, as it must be on an EFI partition. It
// has to come between the switch and the cleanup: until then, the old config still boots the old menu.
func (l Loader) Refresh(boot string, menu Menu) (written bool, err error) {
	current, isCopy := l.liveCopy()
	if !isCopy || l.forwards() {
		return l.addTrial(boot, menu)
	}
	wanted, err := l.Render(boot, menu)
	if err != nil || bytes.Equal(current, wanted) {
		return false, err
	}
	return true, durable.WriteFile(l.live, wanted, l.Perm())
}

// addTrial rewrites GRUB's config in /boot/loader if the default's trial has begun after the switch.
func (l Loader) addTrial(boot string, menu Menu) (written bool, err error) {
	if menu.Trial == nil || l.Config != grubConfig {
		return false, nil
	}
	path := filepath.Join(boot, "loader", l.Config)
	current, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil // the tool that made this menu writes no config
	}
	if err != nil || bytes.Contains(current, []byte(counterName(menu.Trial.Generation))) {
		return false, err
	}
	wanted, err := l.Render(boot, menu)
	if err != nil {
		return false, err
	}
	return true, durable.WriteFile(path, wanted, l.Perm())
}

// Perm is the mode for a new config: that of the live one, which may hold a password's hash.
func (l Loader) Perm() fs.FileMode {
	if info, err := os.Stat(l.live); err == nil {
		return info.Mode().Perm()
	}
	return 0o644
}
