package deployment

import (
	"fmt"
	"path/filepath"
	"slices"

	v1 "reconcile/api/v1"
	"reconcile/internal/node/edits"
	"reconcile/internal/ostree/sysroot"
	"reconcile/internal/pass"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/inode"
	"reconcile/internal/sys/rootpath"
)

// refuseOutdated keeps a visit to an older entry from putting the manifests that it was left with in force again.
func refuseOutdated(p *pass.Pass, survey pass.Survey) {
	booted := p.Sysroot.Booted
	if p.Retry || !survey.Chosen {
		return
	}
	paths := pass.ManifestsInGeneration(p.Desired)
	for _, newer := range []*sysroot.Deployment{survey.Deployment(survey.Menu.Front(booted.Stateroot)), p.Sysroot.Default()} {
		at := slices.IndexFunc(paths, func(path string) bool { return newer != booted && differsIn(newer, booted, path) })
		if at < 0 {
			continue
		}
		err := fmt.Errorf("this is an older entry, and its %s differs from that of generation %s, so it is not applied; reboot into that one, or add --retry", paths[at], newer)
		for _, line := range p.Lines {
			p.Stop(line, line.ID(), err)
		}
		for _, remote := range v1.OfKind[*v1.Remote](p.Desired.Resources) {
			p.Fail(remote.ID(), err)
		}
		p.Prune = false
		return
	}
}

// differsIn reports whether another generation has something else at a path than the running one.
func differsIn(other, booted *sysroot.Deployment, path string) bool {
	here, there := resolvedIn(booted, path), resolvedIn(other, path)
	live, _ := inode.StatAt(inode.WorkingDir, here) // the manifests have been read
	own, _ := inode.StatAt(inode.WorkingDir, filepath.Join(booted.Root, here))
	switch {
	case live.ID != own.ID:
		// It lies on a mount that the generations share, so only a symlink of /etc can differ.
		return rootpath.Under(path, "/etc") && there != here
	case filetree.Exists(filepath.Join(other.Root, there)):
		return !edits.IsSameCopy(here, filepath.Join(other.Root, there))
	}
	// It has been removed there, unless it was only made during this visit.
	return other.Stateroot == booted.Stateroot && inode.BirthTime(here) < inode.BirthTime("/run/ostree-booted")
}

// resolvedIn follows the symlinks that a generation itself has. A path that cannot be resolved stays as it is.
func resolvedIn(d *sysroot.Deployment, path string) string {
	if resolved, err := rootpath.Resolve(path, rootpath.Dir(d.Root).Readlink); err == nil {
		return resolved
	}
	return path
}
