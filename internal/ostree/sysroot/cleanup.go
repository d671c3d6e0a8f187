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
// RefreshLoaders.
func (s *Sysroot) Cleanup() error {
	if err := errors.Join(s.writeRefs(s.Deployments, s.seen), s.removeInactiveMenu(), s.removeUnusedKernels()); err != nil {
		return err
	}
	stateroots, err := s.Stateroots()
	for _, stateroot := range stateroots {
		dir := s.path("ostree/deploy", stateroot)
		isUnlisted := func(name string) bool {
			return deploymentName.MatchString(name) && !slices.ContainsFunc(s.All(), func(d *Deployment) bool { return d.ID() == stateroot+"/"+name })
		}
		names, listErr := filetree.Names(filepath.Join(dir, "deploy"))
		for _, name := range names {
			if path := filepath.Join(dir, "deploy", name); isUnlisted(name) {
				err = errors.Join(err, removeDeploymentDir(path))
			} else if isUnlisted(strings.TrimSuffix(name, ".origin")) || name == durable.TempName {
				err = errors.Join(err, durable.Remove(path))
			}
		}
		err = errors.Join(err, listErr, filetree.RemoveEntries(filepath.Join(dir, "backing"), isUnlisted), filetree.Remove(filepath.Join(dir, seedName)))
	}
	return errors.Join(err, durable.Remove(s.path(firstSwitchStamp)), durable.Remove(s.path("ostree", durable.TempName)), durable.Remove(s.path("boot", durable.TempName)))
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

// removeInactiveMenu removes the half of /boot and of the links that is not in use.
func (s *Sysroot) removeInactiveMenu() error {
	active, other := s.seen.bootVersion, 1-s.seen.bootVersion
	errs := []error{
		filetree.Remove(s.loaderDir(other)),
		durable.Remove(s.path("boot/loader.tmp")),
		durable.Remove(s.path(fmt.Sprintf("ostree/boot.%d", other))),
	}
	for _, st := range []state{{bootVersion: other}, {bootVersion: other, subVersion: 1}, {bootVersion: active, subVersion: 1 - s.seen.subVersion}} {
		errs = append(errs,
			filetree.Remove(s.path(fmt.Sprintf("ostree/boot.%d.%d", st.bootVersion, st.subVersion))),
			s.Repo.DeleteRefs(repo.Refspec{Ref: refPrefix(st)}))
	}
	return errors.Join(errs...)
}

// WipeAllButVar empties a sysroot of all but its stateroots' /var. It follows no symlink, and reads
// nothing, so the rest may be in any state.
func WipeAllButVar(path string) error { return wipe(path, []string{"ostree", "deploy", "*", "var"}) }

func wipe(dir string, keep []string) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		switch leads, _ := filepath.Match(keep[0], entry.Name()); {
		case entry.IsDir() && leads && len(keep) > 1:
			err = errors.Join(err, wipe(path, keep[1:]))
		case entry.IsDir() && (leads || entry.Name() == "lost+found"):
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
