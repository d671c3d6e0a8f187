package files

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"reconcile/internal/sys/rootpath"
)

// Compose settles all claims into one entry a path, sorted. Paths are resolved through the declared
// symlinks and through those of the target, which readlink knows. Entries of kind Existing give
// their owner to the entry at their path, if there is one.
func Compose(entries []Entry, readlink rootpath.Readlink) ([]Entry, []*Error) {
	c := composer{byPath: make(map[string]Entry, len(entries)), target: readlink, ownerOrder: map[string]int{}}
	// A symlink must be known before what lies behind it, and owners come last.
	phase := map[Kind]int{Folder: 1}
	depth := func(e Entry) int {
		if e.Kind == Existing {
			return 1 << 30
		}
		return strings.Count(e.Path, "/")
	}
	entries = slices.Clone(entries)
	slices.SortStableFunc(entries, func(a, b Entry) int {
		return cmp.Or(cmp.Compare(depth(a), depth(b)), cmp.Compare(phase[a.Kind], phase[b.Kind]), cmp.Compare(b.Order, a.Order))
	})
	var faults []*Error
	for _, e := range entries {
		add := c.add
		if e.Kind == Existing {
			add = c.own
		}
		if err := add(e); err != nil {
			faults = append(faults, e.fault(err))
		}
	}
	composed := make([]Entry, 0, len(c.byPath))
	for _, name := range slices.Sorted(maps.Keys(c.byPath)) {
		composed = append(composed, c.byPath[name])
	}
	return composed, faults
}

type composer struct {
	byPath     map[string]Entry
	target     rootpath.Readlink
	ownerOrder map[string]int // of the first entry of kind Existing at each path, which has the highest
}

// readlinkFor notes in an entry the symlinks of the target that it reads.
func (c composer) readlinkFor(e *Entry) rootpath.Readlink {
	return func(name string) (string, error) {
		if declared, isDeclared := c.byPath[name]; isDeclared {
			if declared.Target != "" {
				e.alias = cmp.Or(e.alias, e.Path)
			}
			return declared.Target, nil
		}
		target, err := c.target(name)
		if target != "" {
			e.Written, e.Via = cmp.Or(e.Written, e.Path), append(slices.Clip(e.Via), name)
		}
		return target, err
	}
}

// precedence is positive when a wins over b, and zero when nothing says which does.
func precedence(a, b Entry) int {
	if a.Order != b.Order || a.Claims[0].Resource != b.Claims[0].Resource || a.Inline == b.Inline {
		return cmp.Compare(a.Order, b.Order)
	} else if a.Inline {
		return 1
	}
	return -1
}

func (c composer) add(e Entry) (err error) {
	if e.Path, err = rootpath.ResolveParent(e.Path, c.readlinkFor(&e)); err != nil {
		return err
	}
	if rival, claimed := c.byPath[e.Path]; e.Kind == Folder && (!claimed || precedence(e, rival) <= 0) {
		if e.Path, err = rootpath.Resolve(e.Path, c.readlinkFor(&e)); err != nil {
			return err
		}
	}
	for dir := path.Dir(e.Path); dir != "/"; dir = path.Dir(dir) {
		rival, claimed := c.byPath[dir]
		switch {
		case !claimed || rival.Kind == Folder:
		case precedence(e, rival) > 0:
			delete(c.byPath, dir)
		case precedence(e, rival) < 0:
			return nil
		default:
			return fmt.Errorf("%s needs the folder %s, but %s", e.Path, dir, rivalry(e, rival, "declares something else there"))
		}
	}
	rival, claimed := c.byPath[e.Path]
	folders := claimed && e.Kind == Folder && rival.Kind == Folder
	switch {
	case !claimed, folders && rival.KeepPerm && !e.KeepPerm:
	case folders && e.KeepPerm:
		return nil
	case precedence(e, rival) < 0:
		e = rival.overriding(e)
	case precedence(e, rival) > 0:
		e = e.overriding(rival)
	case folders && e.Perm == rival.Perm && (e.Owner == rival.Owner || e.LacksOwner):
		return nil
	case folders && e.Perm == rival.Perm && rival.LacksOwner:
	default:
		return fmt.Errorf("%s is claimed twice: %s", e.Path, rivalry(e, rival, "has it too"))
	}
	c.byPath[e.Path] = e
	return nil
}

// overriding gives an entry the units of one that it wins over: they still read that path.
func (e Entry) overriding(loser Entry) Entry {
	for _, unit := range loser.Units {
		if loser.Kind != Folder && !slices.Contains(e.Units, unit) {
			e.Units = append(slices.Clip(e.Units), unit)
		}
	}
	return e
}

func rivalry(e, rival Entry, what string) string {
	claim := rival.Claims[0]
	if claim.Resource == e.Claims[0].Resource {
		return fmt.Sprintf("%s %s; remove one of them", claim.Position, what)
	}
	return fmt.Sprintf("%s %s (%s), with the same order; give the Overlay that should win a higher `order`", claim.Resource, what, claim.Position)
}

func (c composer) own(e Entry) (err error) {
	if e.Path, err = rootpath.Resolve(e.Path, c.readlinkFor(&e)); err != nil {
		return err
	}
	order, hasOwnership := c.ownerOrder[e.Path]
	if hasOwnership && order > e.Order {
		return nil
	}
	c.ownerOrder[e.Path] = e.Order
	owned, claimed := c.byPath[e.Path]
	if !claimed {
		c.byPath[e.Path] = e
		return nil
	}
	last := owned.ownerClaim()
	switch {
	case owned.Kind == Absent:
		return fmt.Errorf("%s is declared absent (%s), so it can have no owner", e.Path, last.Position)
	case hasOwnership && last.Resource != e.Claims[0].Resource && owned.Owner != e.Owner:
		return fmt.Errorf("%s is given to %s by %s (%s); remove one of the two, or give one a higher `order`", e.Path, owned.Owner, last.Resource, last.Position)
	}
	owned.Owner.User, owned.Owner.Group = cmp.Or(e.Owner.User, owned.Owner.User), cmp.Or(e.Owner.Group, owned.Owner.Group)
	owned.Claims = append(slices.Clone(owned.Claims), e.Claims[0])
	c.byPath[e.Path] = owned
	return nil
}
