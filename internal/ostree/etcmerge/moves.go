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
	local   map[string]bool // changed folders, which take the place of a symlink
}

// NewDestinations is for the deployment at root, once some changes have been made there.
func NewDestinations(root string, changes []Change) Destinations {
	d := Destinations{root, map[string]string{}, map[string]bool{}}
	for _, c := range changes {
		if c.Local.Mode.IsDir() {
			d.local[c.Path] = true
		}
	}
	return d
}

func (d Destinations) readlink(name string) (string, error) {
	if d.local[name] {
		return "", nil
	}
	return shippedLink(d.root, name)
}

// Of returns a path's destination. Most are their own.
func (d Destinations) Of(name string) string {
	dir := path.Dir(name)
	if _, known := d.folders[dir]; !known {
		d.folders[dir] = dir
		if resolved, err := rootpath.Resolve(dir, d.readlink); err == nil {
			d.folders[dir] = resolved
		}
	}
	return path.Join(d.folders[dir], path.Base(name))
}

// arrivals indexes the changes of a merge by their destinations.
type arrivals struct {
	at    map[string][]Change
	below map[string]Change // one of those that put something into a folder
}

func (m merger) indexArrivals() {
	for _, c := range m.Changes {
		to := m.destinations.Of(c.Path)
		m.arrivals.at[to] = append(m.arrivals.at[to], c)
		for dir := path.Dir(to); dir != "/" && c.Local.Exists(); dir = path.Dir(dir) {
			m.arrivals.below[dir] = c
		}
	}
}

// rivals returns the changes that may clash with one that goes to a path.
func (m merger) rivals(to string) (rivals []Change) {
	if len(m.arrivals.at) == 0 {
		m.indexArrivals()
	}
	if inside, holds := m.arrivals.below[to]; holds {
		rivals = append(rivals, inside)
	}
	for ; to != "/"; to = path.Dir(to) {
		rivals = append(rivals, m.arrivals.at[to]...)
	}
	return rivals
}

// staysBehind picks what a manifest has put into a folder that the tree has moved. A folder goes along
// if the tree has nothing in its place, since it may hide local files.
func (m merger) staysBehind(c Change) bool {
	if m.Yields == nil || !m.Yields(c.Path) {
		return false
	}
	to := m.destinations.Of(c.Path)
	return to != c.Path && (!c.Local.Mode.IsDir() || defaultAt(m.To, to).Exists())
}

// move reports whether a change is to be made at another path. It must not undo another change there.
func (m merger) move(c Change, to string) (bool, error) {
	if m.staysBehind(c) {
		return false, nil
	}
	rivals := m.rivals(to)
	if changed, err := IsChanged(m.From, to); err != nil {
		return false, err
	} else if changed {
		rivals = append(rivals, Change{Path: to, Local: infoAt(m.From, to), Exposed: c.Exposed}) // an earlier merge has made it
	}
	for _, other := range rivals {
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
