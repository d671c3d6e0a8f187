// Package rpm reads RPM files and databases, and installs RPMs on a tree with the host's rpm.
package rpm

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"runtime"
	"slices"
	"strings"

	"github.com/sassoftware/go-rpmutils"
)

// Package identifies one build of a package.
type Package struct {
	Name, Epoch, Version, Release, Arch string // Epoch is empty for 0
}

// EVR returns the package's version as RPM writes it.
func (p Package) EVR() string { return strings.TrimPrefix(p.Epoch+":"+p.Version+"-"+p.Release, ":") }

func (p Package) String() string { return p.Name + "-" + p.EVR() + "." + p.Arch }

var packagePattern = regexp.MustCompile(`^([\w.+][\w.+-]*)-(?:([0-9]+):)?([\w.+~^]+)-([\w.+~^]+)\.(\w+)$`)

// ParsePackage reads what String writes.
func ParsePackage(s string) (Package, error) {
	match := packagePattern.FindStringSubmatch(s)
	if match == nil {
		return Package{}, fmt.Errorf("%.100q is not a package's name-version-release.arch", s)
	}
	return Package{match[1], strings.TrimLeft(match[2], "0"), match[3], match[4], match[5]}, nil
}

// ParsePackages reads packages that are separated by white space, and passes over anything else.
func ParsePackages(s string) []Package {
	var packages []Package
	for word := range strings.FieldsSeq(s) {
		if p, err := ParsePackage(word); err == nil {
			packages = append(packages, p)
		}
	}
	return packages
}

// FormatPackages writes what ParsePackages reads, sorted.
func FormatPackages(packages []Package) string {
	words := make([]string, len(packages))
	for i, p := range packages {
		words[i] = p.String()
	}
	slices.Sort(words)
	return strings.Join(words, " ")
}

// Compare orders two builds of a package by RPM's rules.
func Compare(a, b Package) int {
	return cmp.Or(compareVersions(cmp.Or(a.Epoch, "0"), cmp.Or(b.Epoch, "0")), compareVersions(a.Version, b.Version), compareVersions(a.Release, b.Release))
}

// compareVersions adds the caret, which the library does not know: 1.0 < 1.0^git1 < 1.0.1.
func compareVersions(a, b string) int {
	return slices.CompareFunc(strings.Split(a, "^"), strings.Split(b, "^"), rpmutils.Vercmp)
}

// Slot is equal for builds of which only one can be installed. Those for a 32-bit sibling of this
// machine have a slot of their own.
func (p Package) Slot() string {
	if p.Arch == "noarch" || p.Arch == BaseArch() {
		return p.Name
	}
	return p.Name + "." + p.Arch
}

// Newest returns the newest build in each slot.
func Newest(packages []Package) map[string]Package {
	newest := map[string]Package{}
	for _, p := range packages {
		if rival, taken := newest[p.Slot()]; !taken || Compare(p, rival) > 0 {
			newest[p.Slot()] = p
		}
	}
	return newest
}

// Differences lists the packages that were added, removed, upgraded and downgraded, by name.
func Differences(before, after []Package) []string {
	old, fresh := Newest(before), Newest(after)
	var lines []string
	for _, slot := range slices.Sorted(maps.Keys(Newest(slices.Concat(before, after)))) {
		a, had := old[slot]
		b, has := fresh[slot]
		switch order := Compare(a, b); {
		case !had:
			lines = append(lines, fmt.Sprintf("added %s %s", slot, b.EVR()))
		case !has:
			lines = append(lines, fmt.Sprintf("removed %s %s", slot, a.EVR()))
		case order < 0:
			lines = append(lines, fmt.Sprintf("upgraded %s %s -> %s", slot, a.EVR(), b.EVR()))
		case order > 0:
			lines = append(lines, fmt.Sprintf("downgraded %s %s -> %s", slot, a.EVR(), b.EVR()))
		}
	}
	return lines
}

// architectures lists what runs on each kind of machine, starting with its $basearch.
var architectures = map[string][]string{
	"amd64":   {"x86_64", "x86_64_v2", "i686", "i586", "i386"},
	"386":     {"i386", "i586", "i686"},
	"arm64":   {"aarch64"},
	"arm":     {"armhfp", "armv7hl"},
	"ppc64le": {"ppc64le"},
	"s390x":   {"s390x"},
	"riscv64": {"riscv64"},
}

// BaseArch returns this machine's architecture as RPM names it.
func BaseArch() string { return append(architectures[runtime.GOARCH], runtime.GOARCH)[0] }

// RunsHere reports whether packages of an architecture can be installed on this machine.
func RunsHere(arch string) bool {
	return arch == "noarch" || slices.Contains(architectures[runtime.GOARCH], arch)
}
