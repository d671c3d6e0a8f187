package overlay

import (
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"

	"reconcile/internal/config/files"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/sys/rootpath"
)

// warnOfHidden names the declared paths that a mount hides from the running system. Only in /var are
// files written through mounts.
func warnOfHidden(p *pass.Pass) {
	booted := p.Sysroot.Booted
	if booted == nil || p.Desired.Stateroots[booted.Stateroot] == nil {
		return
	}
	hiding := hidingMounts(booted)
	if len(hiding) == 0 {
		return
	}
	readlink := rootpath.Once(func(name string) (string, error) {
		if mountAbove(hiding, name) != "" || rootpath.Under(name, "/var") {
			return "", nil
		}
		return rootpath.Dir(booted.Root).Readlink(name)
	})
	named := map[string]bool{}
	for _, e := range p.Desired.Stateroots[booted.Stateroot].Composed {
		if len(e.Claims) == 0 {
			continue
		}
		name, _ := rootpath.ResolveParent(e.Path, readlink) // a loop is reported with the files
		if at := mountAbove(hiding, name); at != "" && !named[at] && (at != name || e.Kind != files.Folder) {
			named[at] = true
			pass.WarnOnNode(p, pass.IDOf(e.Claims[0].Resource), e.Claims[0].Position, e.Path+" has no effect on the running system, where a mount hides "+
				at+"; declare it where that mount comes from, in /var")
		}
	}
}

// hidingMounts goes by the list of mounts alone: to look at one that does not answer would hang the pass.
func hidingMounts(booted *sysroot.Deployment) map[string]bool {
	mounts, _ := mountinfo.GetMounts(nil) // without /proc none are known
	hiding := map[string]bool{}
	for _, m := range mounts {
		at := m.Mountpoint
		if slices.Contains([]string{"/", "/etc", "/usr"}, at) || rootpath.Under(at, "/var") || files.MountOf(at) != "" {
			continue
		}
		own := "/" + filepath.Base(booted.Root) + at
		showsInDeployment := slices.ContainsFunc(mounts, func(other *mountinfo.Info) bool { return strings.HasSuffix(other.Mountpoint, own) })
		if !strings.HasSuffix(m.Root, own) && !showsInDeployment {
			hiding[at] = true
		}
	}
	return hiding
}

// mountAbove returns the one of some mounts that a path lies at or in, or "".
func mountAbove(mounts map[string]bool, name string) string {
	for ; len(name) > 1; name = path.Dir(name) {
		if mounts[name] {
			return name
		}
	}
	return ""
}
