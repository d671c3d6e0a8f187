package records

import (
	"time"

	"reconcile/internal/sys/leftover"
)

// Leftover is something that could not be removed. Its paths are relative to the sysroot.
type Leftover struct {
	leftover.Item
	// Since and Tried are the times of the first and the last attempt.
	Since time.Time `json:"since"`
	Tried time.Time `json:"tried"`
}

// Leftovers returns the record of what could not be removed. It exists only while there is some.
func (s Store) Leftovers() File[[]Leftover] { return File[[]Leftover]{s.path("leftovers.json")} }
