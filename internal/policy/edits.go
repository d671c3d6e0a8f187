package policy

import (
	"encoding/json"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"reconcile/internal/ostree/object"
)

// Edits holds a fingerprint of each local change of an /etc, by path. Declared paths are no edits.
type Edits map[string]object.Checksum

// With returns both sets of edits in a new one.
func (e Edits) With(more Edits) Edits {
	both := make(Edits, len(e)+len(more))
	maps.Copy(both, e)
	maps.Copy(both, more)
	return both
}

// MarshalJSON quotes the paths that are not UTF-8, which JSON cannot hold.
func (e Edits) MarshalJSON() ([]byte, error) {
	keyed := make(map[string]object.Checksum, len(e))
	for path, edit := range e {
		if !utf8.ValidString(path) {
			path = strconv.Quote(path)
		}
		keyed[path] = edit
	}
	return json.Marshal(keyed)
}

// UnmarshalJSON reads what MarshalJSON writes.
func (e *Edits) UnmarshalJSON(data []byte) error {
	var keyed map[string]object.Checksum
	err := json.Unmarshal(data, &keyed)
	*e = make(Edits, len(keyed))
	for path, edit := range keyed {
		if unquoted, err := strconv.Unquote(path); err == nil {
			path = unquoted
		}
		(*e)[path] = edit
	}
	return err
}

// Carry says which edits of its stateroot's Truth a generation has to get.
type Carry int

// The ways to carry.
const (
	// Nothing leaves the generation its own /etc.
	Nothing Carry = iota
	// Everything makes its edits those of the truth, and no others.
	Everything
	// SinceCarried does again what was edited since it last got edits. After a rollback that is what
	// was edited since the rollback, so the generation keeps its own /etc.
	SinceCarried
	// SinceLeft does again what was edited in a chosen entry since the machine last left that. A look
	// at an old system thus takes back nothing that was edited in the new one.
	SinceLeft
)

// CarryTo decides what a generation of the menu gets if it is to be the first of its stateroot.
func (m Machine) CarryTo(id ID) Carry {
	g := m.Menu.Get(id)
	truth := m.Menu.Get(m.Truth(g.Stateroot))
	switch {
	case id == truth.ID:
		return Nothing
	case id != m.Menu.Front(g.Stateroot):
		return Everything
	case g.CarriedFrom == truth.ID:
		return SinceCarried
	case m.Chosen && (g.Recorded || !m.MenuIsNewer):
		return SinceLeft
	case g.Recorded && truth.Health == Unhealthy:
		return Nothing // a rollback that left no record of the edits at that time
	}
	return Everything
}

// History is what a generation has exchanged with others. It is stored as it is.
type History struct {
	// Received are the edits that it has got From another.
	From     ID    `json:"from,omitempty"`
	Received Edits `json:"received,omitempty"`
	// Merged are the received account files once its tree's new accounts were added.
	Merged Edits `json:"merged,omitempty"`
	// Left are its edits when it last got those of another generation, or another last got its own.
	Left Edits `json:"left,omitzero"`
}

// Etc is the local changes of a generation.
type Etc struct {
	ID    ID
	Edits Edits
	History
}

// knows reports whether the generation has an edit of another, or has had it.
func (e Etc) knows(path string, other Etc) bool {
	versions := []object.Checksum{other.Edits[path]}
	if other.Merged[path] == other.Edits[path] {
		versions = append(versions, other.Received[path])
	}
	return slices.ContainsFunc([]Edits{e.Edits, e.Received, e.Merged, e.Left}, func(had Edits) bool {
		return !had[path].IsZero() && slices.Contains(versions, had[path])
	})
}

// Transfer is what it takes to carry edits into a generation. Paths are sorted.
type Transfer struct {
	// Copy are made as in the truth. Revert go back to the generation's own default.
	Copy, Revert []string
	// Displaced are edits that this overwrites, and that the truth never had. They must be set aside.
	Displaced []string
	// Before are the edits that the truth is taken to have had, and to have changed since.
	Before Edits
	// History is the generation's afterwards, but for Merged.
	History History
}

// Transfer works out a carry. carried is the truth's edits when into last got them, and what is Unsettled.
func (c Carry) Transfer(truth, into Etc, carried Edits) Transfer {
	var before Edits
	switch c {
	case Nothing:
		return Transfer{History: into.History}
	case Everything:
		before = into.Edits
	case SinceCarried:
		before = carried
	case SinceLeft:
		before = truth.whenLeft().With(carried)
	}
	t := Transfer{Before: before, History: History{From: truth.ID, Received: Edits{}, Merged: Edits{}, Left: Edits{}}}
	maps.Copy(t.History.Left, into.Edits)
	if into.From == truth.ID {
		maps.Copy(t.History.Received, into.Received)
		maps.Copy(t.History.Merged, into.Merged)
	}
	for _, path := range slices.Sorted(maps.Keys(truth.Edits)) {
		switch edit := truth.Edits[path]; {
		case into.Edits[path] == edit:
			t.History.Received[path] = edit
		case before[path] != edit:
			t.Copy = append(t.Copy, path)
			t.History.Received[path], t.History.Left[path] = edit, edit
		}
	}
	for _, path := range slices.Sorted(maps.Keys(before)) {
		if truth.Edits[path].IsZero() && !into.Edits[path].IsZero() {
			t.Revert = append(t.Revert, path)
			delete(t.History.Received, path)
			delete(t.History.Left, path)
		}
	}
	for _, path := range slices.Sorted(maps.Keys(into.Edits)) {
		if !truth.knows(path, into) && (c == Everything || into.Edits[path] != before[path]) && t.overwrites(path) {
			t.Displaced = append(t.Displaced, path)
		}
	}
	return t
}

// DisplaceOwn also counts as displaced the edits that the truth has had, and changed since. Those are
// what a rollback returns for.
func (t *Transfer) DisplaceOwn(own, carried Edits) {
	for path, edit := range own {
		if edit != carried[path] && t.overwrites(path) {
			t.Displaced = append(t.Displaced, path)
		}
	}
	slices.Sort(t.Displaced)
	t.Displaced = slices.Compact(t.Displaced)
}

// LeaveAlso notes edits of the receiving generation that took no part in the carry. They are no more
// news than its others, should it be chosen at the boot menu.
func (t *Transfer) LeaveAlso(own Edits) {
	for path, edit := range own {
		if t.History.Left[path].IsZero() && !t.overwrites(path) {
			t.History.Left[path] = edit
		}
	}
}

func (e Etc) whenLeft() Edits {
	if e.Left != nil {
		return e.Left
	}
	return e.Received.With(e.Merged)
}

// overwrites also counts what lies below a copied path, which may be a removal.
func (t Transfer) overwrites(path string) bool {
	if _, found := slices.BinarySearch(t.Revert, path); found {
		return true
	}
	for ; path != ""; path = path[:max(strings.LastIndexByte(path, '/'), 0)] {
		if _, found := slices.BinarySearch(t.Copy, path); found {
			return true
		}
	}
	return false
}

// Orphans returns the edits of which a generation holds the only copy, sorted. An edit is none if a
// generation that stays has it, or had it and was edited further.
func Orphans(going Etc, staying []Etc) (paths []string) {
	for _, path := range slices.Sorted(maps.Keys(going.Edits)) {
		if !slices.ContainsFunc(staying, func(other Etc) bool { return other.knows(path, going) }) {
			paths = append(paths, path)
		}
	}
	return paths
}
