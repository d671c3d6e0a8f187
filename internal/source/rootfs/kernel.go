package rootfs

import (
	"cmp"
	"errors"
	"path"
	"regexp"
	"slices"
	"strings"

	"reconcile/internal/boot/kernel"
	"reconcile/internal/ostree/tree"
)

// placeKernel moves a kernel from where a distribution installs it to where libostree looks. In an
// ordinary tree it also fetches the initramfs of a kernel that is in the right place already.
func placeKernel(root *tree.Node, ordinary bool) error {
	found, err := kernel.Find(root)
	if err == nil && (!ordinary || found.Initramfs != "") || err != nil && !errors.Is(err, kernel.ErrNotFound) {
		return err
	}
	for _, dir := range []string{kernel.LegacyDir, kernel.BootDir} {
		version, image, err := newestKernel(root, dir)
		if err != nil {
			return err
		}
		if version != "" && (image != "" || dir == kernel.BootDir) {
			return moveKernel(root, dir, version, image)
		}
	}
	return nil
}

// newestKernel returns the version to boot, and the name of its image in dir if it has one there.
func newestKernel(root *tree.Node, dir string) (version, image string, err error) {
	placed, err1 := kernel.Versions(root)
	files, err2 := names(root, dir)
	if err := errors.Join(err1, err2); err != nil {
		return "", "", err
	}
	if len(placed) > 0 {
		return placed[0], "", nil
	}
	var versions []string
	for _, name := range files {
		if version, isKernel := strings.CutPrefix(name, "vmlinuz-"); isKernel && !strings.Contains(version, "rescue") && !strings.HasSuffix(version, ".old") {
			versions = append(versions, version)
		}
	}
	if len(versions) > 0 {
		version = slices.MaxFunc(versions, compareVersions)
		return version, "vmlinuz-" + version, nil
	}
	if !slices.Contains(files, "vmlinuz") {
		return "", "", nil
	}
	modules, err := names(root, kernel.ModulesDir)
	if len(modules) != 1 {
		return "unversioned", "vmlinuz", err
	}
	return modules[0], "vmlinuz", err
}

func moveKernel(root *tree.Node, from, version, image string) error {
	to, err := root.Resolve(path.Join(kernel.ModulesDir, version))
	if err != nil {
		return err
	}
	moves := []struct {
		name       string
		candidates []string
	}{
		{"vmlinuz", []string{image}},
		{"initramfs.img", []string{"initrd.img-%", "initramfs-%.img", "initramfs-%", "initrd-%", "initrd-%.img", "initrd.img", "initramfs.img", "initramfs", "initrd"}},
		{"devicetree", []string{"devicetree-%", "devicetree"}},
		{"dtb", []string{"dtbs/%", "dtb-%"}},
		{".vmlinuz.hmac", []string{".vmlinuz-%.hmac"}},
	}
	for _, move := range moves {
		for _, candidate := range move.candidates {
			source := path.Join(from, strings.ReplaceAll(candidate, "%", version))
			node, err := root.Follow(source)
			if err != nil {
				return err
			}
			if node == nil || candidate == "" || node.IsDir() != (move.name == "dtb") {
				continue
			}
			_, err = root.Remove(source)
			if err := errors.Join(err, root.Put(path.Join(to, move.name), node.Clone())); err != nil {
				return err
			}
			break
		}
	}
	// Debian's shortcuts to the moved files would dangle.
	for _, shortcut := range []string{"/vmlinuz", "/vmlinuz.old", "/initrd.img", "/initrd.img.old"} {
		if target, _ := root.Follow(shortcut); target == nil {
			if _, err := root.Remove(shortcut); err != nil {
				return err
			}
		}
	}
	return nil
}

var versionPart = regexp.MustCompile(`[0-9]+|[^0-9]+`)

// compareVersions orders runs of digits by their value, so that 6.10 comes after 6.9.
func compareVersions(a, b string) int {
	return slices.CompareFunc(versionPart.FindAllString(a, -1), versionPart.FindAllString(b, -1), func(x, y string) int {
		if x[0] >= '0' && x[0] <= '9' && y[0] >= '0' && y[0] <= '9' {
			return cmp.Or(cmp.Compare(len(x), len(y)), strings.Compare(x, y))
		}
		return strings.Compare(x, y)
	})
}
