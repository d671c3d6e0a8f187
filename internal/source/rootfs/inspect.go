package rootfs

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"reconcile/internal/boot/kernel"
	"reconcile/internal/ostree/keyfile"
	"reconcile/internal/ostree/tree"
)

// OS is what a boot entry needs to know about a tree.
type OS struct {
	Name   string
	Kernel *kernel.Kernel
}

// Inspect checks that a tree in OSTree's shape can be deployed and booted.
func Inspect(root *tree.Node) (OS, error) {
	name, err1 := osName(root)
	found, err2 := kernel.Find(root)
	return OS{name, found}, errors.Join(err1, err2, checkComposefs(root))
}

// ReadFile reads a file of a tree in OSTree's shape as a fresh deployment of it would show it,
// where /etc is a copy of /usr/etc. A missing file is nil.
func ReadFile(root *tree.Node, name string) ([]byte, error) {
	deployed := tree.NewDir(tree.PlainDir)
	top, err1 := root.Entries()
	etc, err2 := root.Get("/usr/etc")
	entries, err3 := deployed.Entries()
	if err := errors.Join(err1, err2, err3); err != nil {
		return nil, err
	}
	for name, node := range top {
		entries[name] = node
	}
	entries["etc"] = etc
	return deployed.ReadFile(name)
}

func osName(root *tree.Node) (string, error) {
	for _, path := range []string{"/usr/lib/os-release", "/etc/os-release"} {
		text, err := ReadFile(root, path)
		if err != nil {
			return "", err
		}
		if text == nil {
			continue
		}
		settings := Settings(text)
		if name := cmp.Or(settings["PRETTY_NAME"], settings["ID"]); name != "" {
			return name, nil
		}
		return "", fmt.Errorf("the tree's %s has neither PRETTY_NAME nor ID, one of which names the boot entry", path)
	}
	return "", errors.New("the tree has no os-release: it needs /usr/lib/os-release or /etc/os-release")
}

var doubleQuoted = strings.NewReplacer(`\"`, `"`, `\\`, `\`, `\$`, `$`, "\\`", "`")

// Settings reads the NAME=value lines of a file such as os-release.
func Settings(text []byte) map[string]string {
	settings := map[string]string{}
	for line := range strings.Lines(strings.TrimPrefix(string(text), "\ufeff")) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		if end := len(value) - 1; end > 0 && value[0] == value[end] && value[0] == '"' {
			value = doubleQuoted.Replace(value[1:end])
		} else if end > 0 && value[0] == value[end] && value[0] == '\'' {
			value = value[1:end]
		}
		settings[name] = value
	}
	return settings
}

// ErrComposefs says that a system would not boot without a composefs image.
var ErrComposefs = errors.New("reconcile does not write composefs images")

func checkComposefs(root *tree.Node) error {
	for _, path := range []string{"/etc/ostree/prepare-root.conf", "/usr/lib/ostree/prepare-root.conf"} {
		text, err := ReadFile(root, path)
		if err != nil {
			return err
		}
		if text == nil {
			continue
		}
		config, err := keyfile.Parse(string(text))
		if err != nil {
			return fmt.Errorf("the tree's %s:%w", path, err)
		}
		if RequiresComposefs(config.Get("composefs", "enabled")) || config.Bool("root", "transient", false) || config.Bool("root", "transient-ro", false) {
			return fmt.Errorf("the tree needs composefs to boot (%s), and %w; set enabled=maybe or no there, without a transient root, and rebuild its initramfs", path, ErrComposefs)
		}
		break
	}
	return nil
}

// RequiresComposefs reports whether a value of libostree's composefs settings makes it a must.
func RequiresComposefs(setting string) bool {
	return slices.Contains([]string{"yes", "true", "1", "on", "verity", "signed"}, strings.TrimSpace(setting))
}
