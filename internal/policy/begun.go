package policy

import (
	"path"

	"reconcile/internal/ostree/object"
)

// Unsettled stands for whatever a carry that did not finish has brought to a path. It is like no edit,
// so the path is looked at again, whatever has become of it in the truth.
var Unsettled = object.Sum([]byte("unsettled"))

// Begun is stored before a carry writes anything, and goes when that has finished.
type Begun struct {
	From ID `json:"from"`
	// Edits are the generation's own, at and below the paths to be written. A zero one stands for none.
	Edits Edits `json:"edits"`
}

// Begin returns the record of a carry that is about to write paths into a generation with its own
// edits. What an earlier one has left unsettled stays so.
func Begin(from ID, paths []string, own, unsettled Edits) Begun {
	b := Begun{From: from, Edits: Edits{}}
	for _, name := range paths {
		b.Edits[name] = object.Checksum{}
	}
	for name, edit := range own {
		if b.covers(name) {
			b.Edits[name] = edit
		}
	}
	b.Edits = b.Edits.With(unsettled)
	return b
}

func (b Begun) covers(name string) bool {
	for ; name != "/" && name != "."; name = path.Dir(name) {
		if _, found := b.Edits[name]; found {
			return true
		}
	}
	return false
}

// Written returns the paths that the carry has changed, if it was from this truth, each as Unsettled.
func (b Begun) Written(truth ID, own Edits) Edits {
	written := Edits{}
	if b.From != truth {
		return written
	}
	for name := range own.With(b.Edits) {
		if own[name] != b.Edits[name] && b.covers(name) {
			written[name] = Unsettled
		}
	}
	return written
}
