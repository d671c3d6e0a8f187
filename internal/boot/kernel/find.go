// Package kernel finds the kernel in a tree, and handles its command line.
package kernel

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"path"
	"regexp"
	"strings"

	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/tree"
)

// Where a tree may keep its kernel.
const (
	ModulesDir = "/usr/lib/modules"
	LegacyDir  = "/usr/lib/ostree-boot"
	BootDir    = "/boot"
)

// ErrNotFound says that a tree has no kernel.
var ErrNotFound = errors.New("the tree has no kernel: it needs /usr/lib/modules/VERSION/vmlinuz or /boot/vmlinuz-VERSION")

// Kernel is what a tree puts into /boot. The names are those in /boot, and empty for what it lacks.
type Kernel struct {
	Image, Initramfs, DeviceTree, DeviceTreeDir string
	Files                                       []File

	sum object.Checksum
}

// File is one file to install.
type File struct {
	Source string // its path in the tree
	Name   string // its path in the kernel's folder in /boot
	Size   int64
	node   *tree.Node
	hashed bool
}

// Find finds the kernel as libostree does: the one in ModulesDir, unless only a legacy layout has
// an initramfs.
func Find(root *tree.Node) (*Kernel, error) {
	modern, err1 := findModern(root)
	legacy, err2 := findLegacy(root)
	switch {
	case err1 != nil || err2 != nil:
		return nil, errors.Join(err1, err2)
	case modern != nil && (legacy == nil || modern.Initramfs != "" || legacy.Initramfs == ""):
		return modern, nil
	case legacy != nil:
		return legacy, nil
	}
	return nil, ErrNotFound
}

// add adds the file that source leads to, if there is one, and returns its name in /boot.
func (k *Kernel) add(root *tree.Node, source, name string, hashed bool) (string, error) {
	resolved, err := root.Resolve(source)
	if err != nil {
		return "", err
	}
	node, err := root.Get(resolved)
	if node == nil || node.IsDir() {
		return "", err
	}
	header, err := node.Header()
	k.Files = append(k.Files, File{resolved, name, header.Size, node, hashed})
	return name, err
}

var plainName = regexp.MustCompile(`^[\w.+~@:,=-]+$`)

// checkName keeps a name that would need quoting out of boot entries and bootloader configs.
func checkName(dir, name string) error {
	if !plainName.MatchString(name) {
		return fmt.Errorf("%s: the kernel's name %q has characters that a boot entry cannot hold", dir, name)
	}
	return nil
}

// Versions lists the folders of ModulesDir that hold a kernel.
func Versions(root *tree.Node) ([]string, error) {
	modules, err := root.Follow(ModulesDir)
	if err != nil {
		return nil, err
	}
	names, err := modules.Names()
	var versions []string
	for _, name := range names {
		image, err := modules.Get(name + "/vmlinuz")
		if err != nil {
			return nil, err
		}
		if image != nil && !image.IsDir() {
			versions = append(versions, name)
		}
	}
	return versions, err
}

func findModern(root *tree.Node) (*Kernel, error) {
	versions, err := Versions(root)
	if err != nil || len(versions) == 0 {
		return nil, err
	}
	if len(versions) > 1 {
		// libostree takes whichever the filesystem lists first, so the two tools could disagree.
		return nil, fmt.Errorf("the tree has several kernels in %s (%s); remove all but one", ModulesDir, strings.Join(versions, ", "))
	}
	version, k := versions[0], &Kernel{}
	dir := path.Join(ModulesDir, version)
	errs := []error{checkName(ModulesDir, version)}
	add := func(source, name string, hashed bool) string {
		added, err := k.add(root, dir+"/"+source, name, hashed)
		errs = append(errs, err)
		return added
	}
	if k.Image = add("vmlinuz", "vmlinuz-"+version, true); k.Image == "" {
		return nil, errors.Join(errs...)
	}
	if k.Initramfs = add("initramfs.img", "initramfs-"+version+".img", true); k.Initramfs == "" {
		k.Initramfs = add("initramfs", "initramfs-"+version+".img", true)
	}
	if k.DeviceTree = add("devicetree", "devicetree-"+version, true); k.DeviceTree == "" {
		dtb, err := root.Follow(dir + "/dtb")
		if dtb.IsDir() {
			k.DeviceTreeDir = "dtb"
			err = dtb.Walk("dtb", func(name string, node *tree.Node) (*tree.Node, error) {
				add(name, name, true)
				return node, nil
			})
		}
		errs = append(errs, err)
	}
	add(".vmlinuz.hmac", ".vmlinuz-"+version+".hmac", false)
	return k, errors.Join(errs...)
}

var legacyName = regexp.MustCompile(`^((vmlinuz|initramfs|devicetree)(?:-.*)?)-([0-9a-f]{64})$`)

func findLegacy(root *tree.Node) (*Kernel, error) {
	dirName := LegacyDir
	dir, err := root.Follow(dirName)
	if err == nil && !dir.IsDir() {
		dirName = BootDir
		dir, err = root.Follow(dirName)
	}
	if err != nil {
		return nil, err
	}
	names, err := dir.Names()
	if err != nil {
		return nil, err
	}
	k := &Kernel{}
	roles := map[string]*string{"vmlinuz": &k.Image, "initramfs": &k.Initramfs, "devicetree": &k.DeviceTree}
	for _, name := range names {
		match := legacyName.FindStringSubmatch(name)
		if match == nil {
			continue
		}
		role := roles[match[2]]
		sum, _ := object.ParseChecksum(match[3])
		if *role != "" || !k.sum.IsZero() && sum != k.sum {
			return nil, fmt.Errorf("%s must hold one kernel, whose files all end in the same checksum; %s does not fit", dirName, name)
		}
		k.sum = sum
		*role, err = k.add(root, dirName+"/"+name, match[1], false)
		if err := errors.Join(err, checkName(dirName, name)); err != nil {
			return nil, err
		}
	}
	if k.Image == "" {
		return nil, nil
	}
	return k, nil
}

// Checksum returns the boot checksum, under which deployments share these files in /boot.
func (k *Kernel) Checksum() (object.Checksum, error) {
	if !k.sum.IsZero() {
		return k.sum, nil
	}
	hash := sha256.New()
	for _, file := range k.Files {
		if !file.hashed {
			continue
		}
		content, err := file.node.Open()
		if err != nil {
			return object.Checksum{}, err
		}
		_, err = io.Copy(hash, content)
		if err := errors.Join(err, content.Close()); err != nil {
			return object.Checksum{}, fmt.Errorf("read %s: %w", file.Source, err)
		}
	}
	k.sum = object.SumOf(hash)
	return k.sum, nil
}
