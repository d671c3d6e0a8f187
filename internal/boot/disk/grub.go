package disk

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"

	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/subprocess"
)

var (
	mkimage = subprocess.Tool{Names: []string{"grub-mkimage", "grub2-mkimage"}, Package: "grub-common (grub2-tools)"}
	mformat = subprocess.Tool{Names: []string{"mformat"}, Package: "mtools"}
	mcopy   = subprocess.Tool{Names: []string{"mcopy"}, Package: "mtools"}
)

// platform is a kind of firmware that GRUB is built for.
type platform struct {
	name, pkg string
	efiFile   string // empty for the BIOS
	modules   []string
}

var platforms = map[string][]platform{
	"amd64": {
		{"i386-pc", "grub-pc-bin (grub2-pc-modules)", "", []string{"biosdisk", "linux16"}},
		{"x86_64-efi", "grub-efi-amd64-bin (grub2-efi-x64-modules)", "BOOTX64.EFI", []string{"efi_gop"}},
	},
	"arm64": {{"arm64-efi", "grub-efi-arm64-bin (grub2-efi-aa64-modules)", "BOOTAA64.EFI", []string{"efi_gop", "fdt"}}},
}[runtime.GOARCH]

// modules are built into each image, so that nothing of GRUB's has to be on the root filesystem.
var modules = []string{"part_gpt", "ext2", "search", "normal", "configfile", "linux", "gzio", "test", "true", "echo", "loadenv", "syslinuxcfg", "serial", "terminal", "ls", "cat", "reboot", "halt"}

func (p platform) dir() string { return filepath.Join("/usr/lib/grub", p.name) }

func (p platform) check() error {
	if !filetree.Exists(filepath.Join(p.dir(), "normal.mod")) {
		return fmt.Errorf("GRUB for %s is not installed; install the package %s", p.name, p.pkg)
	}
	return nil
}

// stub is the config that GRUB starts with. reconcile writes a config of GRUB's own with each menu.
// libostree could do that only with GRUB's tools inside the system, but it writes one for syslinux
// by itself, and GRUB can read that too.
const stub = `set default=0
set timeout=2
if [ -f /boot/loader/grub.cfg ]; then
	source /boot/loader/grub.cfg
else
	syslinux_source --root / --cwd / /boot/loader/syslinux.cfg
	set default=0
	set timeout=2
fi
`

// PrepareBoot readies an empty sysroot for the GRUB that InstallGRUB installs.
func PrepareBoot(sysroot string) error {
	syslinux := filepath.Join(sysroot, "boot/syslinux")
	return errors.Join(durable.WriteFile(filepath.Join(sysroot, "boot/grub/grub.cfg"), []byte(stub), 0o644),
		os.MkdirAll(syslinux, 0o755), os.Symlink("../loader/syslinux.cfg", filepath.Join(syslinux, "syslinux.cfg")))
}

// InstallGRUB fills the two partitions before the root.
func (d Disk) InstallGRUB(ctx context.Context, filesystem Filesystem) error {
	if len(platforms) == 0 {
		return fmt.Errorf("disk images cannot be made on %s", runtime.GOARCH)
	}
	work, err := os.MkdirTemp("", "reconcile-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	early := filepath.Join(work, "early.cfg")
	if err := os.WriteFile(early, []byte("search.fs_uuid "+filesystem.UUID+" root\nset prefix=($root)/boot/grub\n"), 0o644); err != nil {
		return err
	}
	for _, p := range platforms {
		image := filepath.Join(work, "EFI/BOOT", p.efiFile)
		if p.efiFile == "" {
			image = filepath.Join(work, "core.img")
		}
		args := slices.Concat([]string{"--directory", p.dir(), "--format", p.name, "--prefix", "/boot/grub", "--config", early, "--output", image}, p.modules, modules)
		if err := os.MkdirAll(filepath.Dir(image), 0o755); err != nil {
			return err
		}
		if _, err := mkimage.Run(ctx, args...); err != nil {
			return err
		}
		if p.efiFile == "" {
			if err := d.writeCore(image); err != nil {
				return err
			}
		}
	}
	return d.writeEFI(ctx, work)
}

func (d Disk) writeCore(path string) error {
	core, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if len(core) < sectorSize || len(core) > efiStart-coreStart {
		return fmt.Errorf("GRUB's core image has %d bytes, which its partition cannot hold", len(core))
	}
	// The image's first sector ends with the place of the rest.
	binary.LittleEndian.PutUint64(core[sectorSize-12:], coreStart/sectorSize+1)
	return d.writeAt(core, coreStart)
}

// writeBootCode fills the part of the first sector that precedes the partition table.
func (d Disk) writeBootCode() error {
	const codeSize, corePointer = 440, 0x5c
	if platforms[0].efiFile != "" {
		return nil
	}
	code, err := os.ReadFile(filepath.Join(platforms[0].dir(), "boot.img"))
	if err != nil || len(code) < codeSize {
		return errors.Join(errors.New("GRUB's boot.img cannot be read"), err)
	}
	binary.LittleEndian.PutUint64(code[corePointer:], coreStart/sectorSize)
	return d.writeAt(code[:codeSize], 0)
}

func (d Disk) writeAt(data []byte, offset int64) error {
	return d.withFile(os.O_WRONLY, func(file *os.File) error {
		_, err := file.WriteAt(data, offset)
		return err
	})
}

// writeEFI makes the filesystem in a file of its own, since mtools reads too much into a disk's path.
func (d Disk) writeEFI(ctx context.Context, work string) error {
	const size = rootStart - efiStart
	path := filepath.Join(work, "efi.img")
	if err := errors.Join(os.WriteFile(path, nil, 0o600), os.Truncate(path, size)); err != nil {
		return err
	}
	if _, err := mformat.Run(ctx, "-i", path, "-F", "-T", strconv.Itoa(size/sectorSize), "-h", "64", "-s", "32", "-H", strconv.Itoa(efiStart/sectorSize), "-v", "EFI", "::"); err != nil {
		return err
	}
	if _, err := mcopy.Run(ctx, "-i", path, "-s", filepath.Join(work, "EFI"), "::"); err != nil {
		return err
	}
	image := Disk{Path: path, Size: size}
	return image.withFile(os.O_RDONLY, func(from *os.File) error {
		return d.withFile(os.O_WRONLY, func(to *os.File) error {
			if err := zero(to, efiStart, size); err != nil {
				return err
			}
			return eachFilled(ctx, from, size, func(offset int64, data []byte) error {
				_, err := to.WriteAt(data, efiStart+offset)
				return err
			})
		})
	})
}
