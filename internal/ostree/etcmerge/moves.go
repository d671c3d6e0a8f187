package etcmerge

import (
	"fmt"
	"path"

	"reconcile/internal/sys/rootpath"
)

// Destinations tells where a deployment has the paths of another's /etc. Its tree may have moved a
// folder, and left a symlink in its place.
type Destinations struct {
	root    string
	folders map[string]string
}

// NewDestinations is for the deployment at root.
func NewDestinations(root string) Destinations { return Destinations{root, map[string]string{}} }

// Of returns a path's destination. Most are their own.
func (d Destinations) Of(name string) string {
	dir := path.Dir(name)
	if _, known := d.folders[dir]; !known {
		d.folders[dir] = dir
		if resolved, err := rootpath.Resolve(dir, merger{Merge: Merge{To: d.root}}.readlink); err == nil {
			d.folders[dir] = resolved
		}
	}
	return path.Join(d.folders[dir], path.Base(name))
}

// move reports whether a change is to be made at another path. It must not undo another change there.
func (m merger) move(c Change, to string) (bool, error) {
	if m.Yields != nil && m.Yields(c.Path) && !c.Local.Mode.IsDir() {
		return false, nil
	}
	rivals := []Change{{Path: to, Local: infoAt(m.From, to), Exposed: c.Exposed}} // an earlier merge may have made it
	if changed, err := IsChanged(m.From, to); err != nil {
		return false, err
	} else if !changed {
		rivals = nil
	}
	for _, other := range append(rivals, m.Changes...) {
		if clashes, err := m.clash(c, other); err != nil {
			return false, err
		} else if clashes {
			return false, &Conflict{Why: "was changed on this machine, and so was " + other.Path + ", which meets it in the new tree"}
		}
	}
	m.noteMove(c.Path)
	return true, nil
}

// clash reports whether two changes cannot both be made, since they end up at one path, or one in the other.
func (m merger) clash(a, b Change) (bool, error) {
	first, second := m.destinations.Of(a.Path), m.destinations.Of(b.Path)
	switch {
	case a.Path == b.Path || a.Local.Mode.IsDir() && b.Local.Mode.IsDir():
		return false, nil
	case first == second:
		sums, err := Fingerprints(m.From, []Change{a, b})
		return sums[a.Path] != sums[b.Path], err
	case rootpath.Under(first, second):
		return a.Local.Exists() && !b.Local.Mode.IsDir(), nil
	}
	return rootpath.Under(second, first) && b.Local.Exists() && !a.Local.Mode.IsDir(), nil
}

func (m merger) noteMove(name string) {
	link := path.Dir(name)
	for link != m.destinations.Of(link) {
		link = path.Dir(link)
	}
	if !m.noted[link] && m.Note != nil {
		m.noted[link] = true
		m.Note(fmt.Sprintf("the tree has moved %s to %s, and the local changes follow; check their owners and relative symlinks, and move them yourself if the folder ever moves back",
			link, path.Dir(m.destinations.Of(path.Join(link, "file")))))
	}
}
