package deployment

import (
	"fmt"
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
	for _, newer := range []*sysroot.Deployment{survey.Deployment(survey.Menu.Front(booted.Stateroot)), p.Sysroot.Default()} {
		paths := pass.ManifestsInGeneration(p.Desired)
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
	here, err1 := rootpath.Dir("/").Join(path)
	there, err2 := rootpath.Dir(other.Root).Join(path)
	if err1 == nil && err2 == nil && filetree.Exists(there) {
		return !edits.IsSameCopy(here, there)
	}
	// It has been removed there, unless it was only made during this visit.
	isFromBefore := inode.BirthTime(here) < inode.BirthTime("/run/ostree-booted")
	return other.Stateroot == booted.Stateroot && rootpath.Under(here, "/etc") && isFromBefore
}
