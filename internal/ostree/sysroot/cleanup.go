package sysroot

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"reconcile/internal/ostree/object"
	"reconcile/internal/ostree/repo"
	"reconcile/internal/sys/durable"
	"reconcile/internal/sys/filetree"
	"reconcile/internal/sys/leftover"
)

// RefreshLoaders makes sure that the bootloader shows the present menu, whose fallback is given,
// and that this is on disk. Only then may what the previous menu needed be removed.
func (s *Sysroot) RefreshLoaders(fallback *Deployment) error {
	if len(s.Deployments) == 0 {
		return nil
	}
	menu, err1 := s.render(Menu{s.Deployments, fallback}, s.seen.bootVersion)
	loaders, err2 := s.Loaders()
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	for _, loader := range loaders {
		written, err := loader.Refresh(s.Boot(), menu)
		if err == nil && written {
			err = s.SyncBoot()
		}
		if err != nil {
			return err
		}
	}
	return durable.SyncDir(s.Boot())
}

// Cleanup removes the deployments, kernels and links that the menu does not need. It must follow
// RefreshLoaders. What stays is no error; it is noted among the repository's Leftovers.
func (s *Sysroot) Cleanup() error {
	if err := s.writeRefs(s.Deployments, s.seen); err != nil {
		return err
	}
	stuck := &s.Repo.Leftovers
	s.removeInactiveMenu(stuck)
	s.removeUnusedKernels(stuck)
	stateroots, err := s.Stateroots()
	for _, stateroot := range stateroots {
		err = errors.Join(err, s.removeUnlisted(stateroot))
	}
	stuck.Remove(s.path(firstSwitchStamp))
	for _, dir := range []string{"ostree", "ostree/repo", "ostree/repo/tmp", "boot"} {
		err = errors.Join(err, s.Vacate(s.path(dir, durable.TempName)))
	}
	for _, parking := range []string{s.path("ostree", parkingName), s.path("boot", parkingName)} {
		before := len(stuck.Items())
		stuck.RemoveEntries(parking, func(string) bool { return true })
		if len(stuck.Items()) == before {
			stuck.Remove(parking)
		}
	}
	return err
}

// removeUnlisted removes what a stateroot has of deployments that are not in the menu.
func (s *Sysroot) removeUnlisted(stateroot string) error {
	stuck, dir := &s.Repo.Leftovers, s.path("ostree/deploy", stateroot)
	isUnlisted := func(name string) bool {
		return deploymentName.MatchString(name) && !slices.ContainsFunc(s.All(), func(d *Deployment) bool { return d.ID() == stateroot+"/"+name })
	}
	names, err := filetree.Names(filepath.Join(dir, "deploy"))
	for _, name := range names {
		path := filepath.Join(dir, "deploy", name)
		if isUnlisted(name) && !isMountPoint(path) {
			_ = setImmutable(path, false) // if the flag stays, so does the folder, which is noted
		}
		if isUnlisted(strings.TrimSuffix(name, ".origin")) {
			stuck.Remove(path)
		}
	}
	stuck.RemoveEntries(filepath.Join(dir, "backing"), isUnlisted)
	stuck.Remove(filepath.Join(dir, seedName))
	return errors.Join(err, s.Vacate(filepath.Join(dir, "deploy", durable.TempName)))
}

// parkingName is the folder, in /boot and in /ostree, for leftovers whose names were needed again.
const parkingName = ".reconcile-leftovers"

// Vacate frees a name in /boot or /ostree. What cannot be removed is moved away, and Cleanup sees to it.
func (s *Sysroot) Vacate(path string) error {
	if strings.HasPrefix(path, s.Boot()+"/") {
		return leftover.Vacate(path, s.path("boot", parkingName))
	}
	return leftover.Vacate(path, s.path("ostree", parkingName))
}

// All returns the listed deployments, and the staged one.
func (s *Sysroot) All() []*Deployment {
	if s.Staged == nil {
		return s.Deployments
	}
	return append([]*Deployment{s.Staged}, s.Deployments...)
}

// Commits returns the commits of All.
func (s *Sysroot) Commits() (commits []object.Checksum) {
	for _, d := range s.All() {
		commits = append(commits, d.Commit)
	}
	return commits
}

// menuPaths lists all that belongs to the menu of a state.
func (s *Sysroot) menuPaths(st state) []string {
	return []string{s.loaderDir(st.bootVersion), s.path("boot/loader.tmp"), s.path(fmt.Sprintf("ostree/boot.%d", st.bootVersion)), s.farmDir(st), s.refsDir(st)}
}

func (s *Sysroot) farmDir(st state) string {
	return s.path(fmt.Sprintf("ostree/boot.%d.%d", st.bootVersion, st.subVersion))
}

func (s *Sysroot) refsDir(st state) string { return s.Repo.RefPath(repo.Refspec{Ref: refPrefix(st)}) }

// removeInactiveMenu removes the half of /boot and of the links that is not in use.
func (s *Sysroot) removeInactiveMenu(stuck *leftover.Set) {
	other := state{bootVersion: 1 - s.seen.bootVersion}
	paths := s.menuPaths(other)
	for _, st := range []state{{bootVersion: other.bootVersion, subVersion: 1}, {bootVersion: s.seen.bootVersion, subVersion: 1 - s.seen.subVersion}} {
		paths = append(paths, s.farmDir(st), s.refsDir(st))
	}
	for _, path := range paths {
		stuck.Remove(path)
	}
}

// WipeAllButVar empties a sysroot of all but its stateroots' /var, and what was set aside, which may
// have come from there. It follows no symlink, and reads nothing, so the rest may be in any state.
func WipeAllButVar(path string) error {
	return wipe(path, [][]string{{"ostree", "deploy", "*", "var"}, {"ostree", "reconcile", "aside"}})
}

func wipe(dir string, keep [][]string) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		var below [][]string
		for _, parts := range keep {
			if leads, _ := filepath.Match(parts[0], entry.Name()); leads {
				below = append(below, parts[1:])
			}
		}
		switch {
		case entry.IsDir() && len(below) > 0 && len(below[0]) > 0:
			err = errors.Join(err, wipe(path, below))
		case entry.IsDir() && (len(below) > 0 || entry.Name() == "lost+found"):
		case entry.IsDir() && entry.Name() == "deploy":
			names, listErr := os.ReadDir(path)
			for _, name := range names {
				if name.IsDir() {
					err = errors.Join(err, removeDeploymentDir(filepath.Join(path, name.Name())))
				}
			}
			err = errors.Join(err, listErr, filetree.Remove(path))
		default:
			err = errors.Join(err, filetree.Remove(path))
		}
	}
	return err
}
