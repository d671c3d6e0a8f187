// Package bootloader writes Boot Loader Specification entries, and the configs of GRUB, syslinux and
// U-Boot that show the same menu.
package bootloader

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
)

// Entry is a Boot Loader Specification entry.
type Entry struct {
	Title                            string
	Version                          int // the entry with the highest is the default
	Options                          string
	Linux, DeviceTree, DeviceTreeDir string
	Initrds                          []string
	Other                            []string // whole lines with keys that mean nothing here
}

// ParseEntry reads an entry.
func ParseEntry(text string) Entry {
	var e Entry
	fields := map[string]*string{"title": &e.Title, "options": &e.Options, "linux": &e.Linux, "devicetree": &e.DeviceTree, "fdtdir": &e.DeviceTreeDir}
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		split := strings.IndexAny(line, " \t")
		if split < 0 || line[0]|0x20 < 'a' || line[0]|0x20 > 'z' {
			continue
		}
		switch key, value := line[:split], strings.TrimSpace(line[split:]); {
		case fields[key] != nil:
			*fields[key] = value
		case key == "version":
			e.Version, _ = strconv.Atoi(value) // one that is no number sorts last
		case key == "initrd":
			e.Initrds = append(e.Initrds, value)
		default:
			e.Other = append(e.Other, line)
		}
	}
	return e
}

// Bytes returns the entry's text.
func (e Entry) Bytes() []byte {
	var out lines
	out.add("title ", e.Title)
	out.add("version ", strconv.Itoa(e.Version))
	out.add("options ", e.Options)
	out.add("devicetree ", e.DeviceTree)
	out.add("linux ", e.Linux)
	for _, initrd := range e.Initrds {
		out.add("initrd ", initrd)
	}
	out.add("fdtdir ", e.DeviceTreeDir)
	for _, line := range e.Other {
		out.add("", line)
	}
	return out
}

// lines builds a config in which no value can start a line of its own.
type lines []byte

// add adds a line, unless its value is empty.
func (l *lines) add(prefix, value string) {
	if value != "" {
		*l = fmt.Appendf(*l, "%s%s\n", prefix, oneLine(value))
	}
}

func oneLine(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, s)
}

// fromRoot makes an entry's path start with /boot. That holds on the root partition, and also on a
// partition of its own, which has a symlink from boot to itself.
func fromRoot(path string) string {
	if path == "" || strings.HasPrefix(path, "/boot/") {
		return path
	}
	return "/boot" + path
}

func allFromRoot(paths []string) []string {
	prefixed := make([]string, len(paths))
	for i, path := range paths {
		prefixed[i] = fromRoot(path)
	}
	return prefixed
}
