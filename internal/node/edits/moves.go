package edits

import (
	"maps"
	"slices"

	"reconcile/internal/ostree/etcmerge"
	"reconcile/internal/ostree/object"
	"reconcile/internal/policy"
	"reconcile/internal/sys/rootpath"
)

// Where a tree has moved a folder, a generation has an edit at another path than the one that gave it.

// forgetMoved keeps such edits out of a history, which goes by paths. So they count as the only copies
// in the generation that they came from, whatever becomes of them here.
func forgetMoved(places etcmerge.Destinations, histories ...policy.Edits) {
	for _, edits := range histories {
		maps.DeleteFunc(edits, func(name string, _ object.Checksum) bool { return places.Of(name) != name })
	}
}

// followMoves prepares for taking back an edit that the generation has at another path.
func (c *carry) followMoves(own policy.Edits) {
	for name, edit := range c.before {
		if !c.offered[name].IsZero() || !own[name].IsZero() {
			continue
		}
		if moved := c.places.Of(name); own[moved] == edit && c.offered[moved].IsZero() {
			own[name] = edit
		}
	}
}

// displaceAtDestinations adds the generation's edits that the carry overwrites by way of a moved folder.
func (c *carry) displaceAtDestinations() {
	for _, name := range slices.Concat(c.Copy, c.Revert) {
		to := c.places.Of(name)
		if to == name {
			continue
		}
		if edit := c.into.edits[to]; !edit.IsZero() && edit != c.Before[name] && edit != c.offered[name] {
			c.Displaced = append(c.Displaced, to)
		}
		if isFolder(c.into.Root+to) && !isFolder(c.truth.Root+name) {
			inside := slices.Collect(maps.Keys(c.into.edits))
			c.Displaced = append(c.Displaced, slices.DeleteFunc(inside, func(there string) bool { return !rootpath.Under(there, to) })...)
		}
	}
	slices.Sort(c.Displaced)
	c.Displaced = slices.Compact(c.Displaced)
}
