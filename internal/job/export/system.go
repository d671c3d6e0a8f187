package export

import (
	"path"

	"reconcile/internal/config/files"
	"reconcile/internal/sys/rootpath"
)

// system shows a generation with its stateroot's /var in place.
type system struct {
	root, variable *files.Disk
	wasExposed     map[string]bool
}

func (s system) viewOf(name string) *files.Disk {
	if rootpath.Under(name, "/var") {
		return s.variable
	}
	return s.root
}

func (s system) Stat(name string) (files.State, error) { return s.viewOf(name).Stat(name) }
func (s system) Names(name string) ([]string, error)   { return s.viewOf(name).Names(name) }

// anyAbove reports whether something holds for one of the paths above a path.
func (s system) anyAbove(name string, holds func(dir string, state files.State) bool) bool {
	for dir := path.Dir(name); dir != "/"; dir = path.Dir(dir) {
		if state, err := s.Stat(dir); err != nil || holds(dir, state) {
			return true
		}
	}
	return false
}

// isExposed reports whether an account can, or once could, put something at a path.
func (s system) isExposed(name string) bool {
	return s.anyAbove(name, func(dir string, state files.State) bool { return state.IsExposed() || s.wasExposed[dir] })
}

// doubt says why what is found at a path must not become a declaration, or returns "". Root follows
// a declared symlink, and removes what is declared absent wherever its path leads.
func (s system) doubt(name string, found files.State) string {
	isNoFolder := func(_ string, state files.State) bool { return state.Exists() && !state.Mode.IsDir() }
	switch {
	case found.Mode.IsSymlink() && (found.IsAccounts() || s.isExposed(name)):
		return "it is a symlink that an account other than root could have made"
	case found.Mode.IsRegular() && found.IsLinked() && s.isExposed(name):
		return "it is a hard link that an account other than root could have made"
	case !found.Exists() && s.anyAbove(name, isNoFolder):
		return "something else has taken the place of a folder above it"
	}
	return ""
}

// intended shows a system with the modes that are on record, whatever has become of them.
type intended struct {
	system
	claims map[string]claim
}

func (i intended) Stat(name string) (files.State, error) {
	if c := i.claims[name]; c.recorded != nil && c.recorded.Exists() && !c.keepPerm {
		return *c.recorded, nil
	}
	return i.system.Stat(name)
}
