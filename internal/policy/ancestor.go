package policy

import (
	"cmp"
	"slices"
)

// Dropped is a generation that has left the menu, beside a deployment that another tool has made.
type Dropped struct {
	ID, From ID // From gave it its edits
	Health   Health
	NeverRan bool // see Generation
	// Same and Other count its declared paths that the deployment has as declared, and those that it has not.
	Same, Other int
}

// Ancestor picks the generation whose /etc the deployment has most likely got, or "" if it shows a
// sign of none. That is the last good one, unless that was only waiting and its files have not arrived.
func Ancestor(dropped []Dropped) ID {
	if !slices.ContainsFunc(dropped, func(g Dropped) bool { return g.Same > 0 }) {
		return ""
	}
	best := dropped[0]
	for _, g := range dropped[1:] {
		if cmp.Or(cmp.Compare(lateness(g, dropped), lateness(best, dropped)), cmp.Compare(g.Same-g.Other, best.Same-best.Other)) > 0 {
			best = g
		}
	}
	return best.ID
}

// lateness counts the generations through which one has got its edits. It is -1 for an unlikely one.
func lateness(g Dropped, all []Dropped) (count int) {
	if g.Health == Unhealthy || g.NeverRan && g.Other > 0 {
		return -1
	}
	for ; count < len(all); count++ { // two may have got them from each other
		i := slices.IndexFunc(all, func(other Dropped) bool { return other.ID == g.From })
		if i < 0 {
			break
		}
		g = all[i]
	}
	return count
}
