package etcmerge

import (
	"maps"
	"path"
	"slices"

	"reconcile/internal/sys/rootpath"
)

// A new tree may move a folder of /etc, and leave a symlink in its place. Local changes follow it.

// Destination returns where the deployment at root has a path of another's /etc.
func Destination(root, name string) string {
	dir, err := rootpath.Resolve(path.Dir(name), merger{Merge: Merge{To: root}}.readlink)
	if err != nil {
		return name
	}
	return path.Join(dir, path.Base(name))
}

// move reports whether a change is to be made at another path. It must not overwrite another change there.
func (m merger) move(c Change, to string) (bool, error) {
	if m.Yields != nil && m.Yields(c.Path) {
		return false, nil
	}
	other, isTaken := m.moved[to]
	if !isTaken {
		other = Change{Path: to, Local: infoAt(m.From, to), Exposed: c.Exposed}
		var err error
		if isTaken, err = IsChanged(m.From, to); err != nil {
			return false, err
		}
	}
	m.moved[to] = c
	if !isTaken || c.Local.Mode.IsDir() && other.Local.Mode.IsDir() {
		return true, nil
	}
	sums, err := Fingerprints(m.From, []Change{c, other})
	if err == nil && len(slices.Compact(slices.Collect(maps.Values(sums)))) > 1 {
		err = &Conflict{Why: "was changed on this machine, and so was " + other.Path + ", which is the same path in the new tree"}
	}
	return err == nil, err
}
