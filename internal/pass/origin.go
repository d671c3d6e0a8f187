package pass

import (
	v1 "reconcile/api/v1"
	"reconcile/internal/boot/kernel"
	"reconcile/internal/ostree/keyfile"
	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/packages/rpm"
)

// originGroup is our group in a deployment's origin file.
const originGroup = "reconcile"

// Origin is what a generation was made from.
type Origin struct {
	Deployment string      // empty for a deployment that another tool made
	Source     string      // the Deployment's source, without any path
	Args       kernel.Args // the arguments that were declared, and so are owned

	Base       object.Checksum // the source's commit
	Foundation object.Checksum // the base with packages and account numbers, without files
	Packages   Packages        // without Install
}

// OriginOf reads a deployment's origin.
func OriginOf(d *sysroot.Deployment) Origin {
	get := func(key string) string { return d.Origin.Get(originGroup, key) }
	sum := func(key string) object.Checksum {
		parsed, _ := object.ParseChecksum(get(key)) // a missing one is zero
		return parsed
	}
	o := Origin{Deployment: get("deployment"), Source: get("source"), Args: kernel.ParseArgs(get("kernel-args")), Base: d.Commit, Foundation: d.Commit}
	// `ostree admin upgrade` copies the group to a deployment of another commit, which has no layers.
	if sum("commit") == d.Commit && !sum("base").IsZero() && !sum("foundation").IsZero() {
		o.Base, o.Foundation = sum("base"), sum("foundation")
		o.Packages = Packages{
			Requested: sum("packages-requested"), Active: sum("packages-active"),
			Layered: rpm.ParsePackages(get("packages")), Inactive: rpm.ParsePackages(get("packages-inactive")),
		}
	}
	return o
}

// IsBuiltHere reports whether a deployment's origin is ours, and was not copied from that of another commit.
func IsBuiltHere(d *sysroot.Deployment) bool {
	return d.Origin.Get(originGroup, "commit") == d.Commit.String()
}

// WriteTo sets our group in the origin of a deployment of the commit.
func (o Origin) WriteTo(file *keyfile.File, commit object.Checksum) {
	digits := func(sum object.Checksum) string {
		text, _ := sum.MarshalText()
		return string(text)
	}
	for _, entry := range [][2]string{
		{"deployment", o.Deployment}, {"source", o.Source}, {"kernel-args", o.Args.String()},
		{"commit", digits(commit)}, {"base", digits(o.Base)}, {"foundation", digits(o.Foundation)},
		{"packages", rpm.FormatPackages(o.Packages.Layered)}, {"packages-inactive", rpm.FormatPackages(o.Packages.Inactive)},
		{"packages-requested", digits(o.Packages.Requested)}, {"packages-active", digits(o.Packages.Active)},
	} {
		file.Set(originGroup, entry[0], entry[1])
	}
}

// Irreproducible says what a deployment has that no manifest can give its successor, or returns "".
func Irreproducible(d *sysroot.Deployment) string {
	for _, group := range []string{"packages", "overrides", "modules", "rpmostree"} {
		for _, key := range d.Origin.Keys(group) {
			if value := d.Origin.Get(group, key); value != "" && value != "false" {
				return "rpm-ostree layers (" + group + "." + key + "=" + value + ")"
			}
		}
	}
	switch {
	case d.Origin.Get("origin", "baserefspec") != "":
		return "a commit that rpm-ostree assembled"
	case d.Origin.Get("origin", "unlocked") == "hotfix":
		return "a hotfix from `ostree admin unlock`"
	}
	return ""
}

// PackagesKey is the commit metadata that lists the packages of a base that a Suite built.
const PackagesKey = "reconcile.packages"

// ResourceOf returns the resource that a report names for a deployment.
func ResourceOf(d *sysroot.Deployment) v1.ID {
	if name := OriginOf(d).Deployment; name != "" {
		return v1.ID{Kind: v1.KindDeployment, Name: name}
	}
	return SysrootID
}
