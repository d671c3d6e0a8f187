package policy

import "slices"

// Dropped is a generation that has left the menu, beside a deployment that another tool has made.
type Dropped struct {
	ID, From ID // From gave it its edits
	Health   Health
	// Same and Other count its declared paths that the deployment has as declared, and those that it has not.
	Same, Other int
}

// Ancestor picks the generation whose /etc the deployment has most likely got, or "" if it shows a
// sign of none. That is the one which it contradicts least, and of those the last good one.
func Ancestor(dropped []Dropped) ID {
	if !slices.ContainsFunc(dropped, func(g Dropped) bool { return g.Same > 0 }) {
		return ""
	}
	best := dropped[0]
	for _, g := range dropped[1:] {
		if g.Other < best.Other || g.Other == best.Other && lateness(g, dropped) > lateness(best, dropped) {
			best = g
		}
	}
	return best.ID
}

// lateness counts the generations through which a good one has got its edits.
func lateness(g Dropped, all []Dropped) (count int) {
	if g.Health == Unhealthy {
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
