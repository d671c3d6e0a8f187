package overlay

import (
	"path"
	"path/filepath"
	"slices"

	"github.com/moby/sys/mountinfo"

	"reconcile/internal/config/files"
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
	mounts, _ := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { // without /proc none are known
		at := m.Mountpoint
		return slices.Contains([]string{"/", "/etc", "/usr"}, at) || rootpath.Under(at, "/var") || files.MountOf(at) != "", false
	})
	hiding := map[string]bool{}
	for _, m := range mounts {
		hiding[m.Mountpoint] = !isSameFile(m.Mountpoint, filepath.Join(booted.Root, m.Mountpoint))
	}
	for _, e := range p.Desired.Stateroots[booted.Stateroot].Composed {
		for dir := path.Dir(e.Path); len(hiding) > 0 && dir != "/"; dir = path.Dir(dir) {
			if hiding[dir] && len(e.Claims) > 0 {
				hiding[dir] = false // one path stands for all
				pass.WarnOnNode(p, pass.IDOf(e.Claims[0].Resource), e.Claims[0].Position, e.Path+" has no effect on the running system, nor has any other path below "+
					dir+", because a filesystem is mounted there; declare it where that comes from, in /var")
			}
		}
	}
}
