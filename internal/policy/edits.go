package policy

import (
	"maps"
	"slices"
	"strings"

	"reconcile/internal/ostree/object"
)

// Edits holds a fingerprint of each local change of an /etc, by path. Declared paths are no edits.
type Edits map[string]object.Checksum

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

// got reports whether the generation has had an edit from another one.
func (h History) got(path string, edit object.Checksum) bool {
	return h.Received[path] == edit || h.Merged[path] == edit
}

// Transfer is what it takes to carry edits into a generation. Paths are sorted.
type Transfer struct {
	// Copy are made as in the truth. Revert go back to the generation's own default.
	Copy, Revert []string
	// Displaced are edits that this overwrites, and that the truth never had. They must be set aside.
	Displaced []string
	// History is the generation's afterwards, but for Merged.
	History History
}

// Transfer works out a carry. carried is the truth's edits when into last got them.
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
		before = truth.whenLeft()
	}
	t := Transfer{History: History{From: truth.ID, Received: Edits{}, Merged: Edits{}, Left: Edits{}}}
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
		edit := into.Edits[path]
		known := edit == truth.Edits[path] || truth.got(path, edit) || into.From == truth.ID && into.got(path, edit)
		if !known && (c == Everything || edit != before[path]) && t.overwrites(path) {
			t.Displaced = append(t.Displaced, path)
		}
	}
	return t
}

func (e Etc) whenLeft() Edits {
	if e.Left != nil {
		return e.Left
	}
	edits := Edits{}
	maps.Copy(edits, e.Received)
	maps.Copy(edits, e.Merged)
	return edits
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
		edit := going.Edits[path]
		if !slices.ContainsFunc(staying, func(other Etc) bool {
			return other.Edits[path] == edit || other.got(path, edit) || other.ID == going.From && going.got(path, edit)
		}) {
			paths = append(paths, path)
		}
	}
	return paths
}
