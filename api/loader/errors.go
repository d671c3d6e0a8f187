package loader

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/hashicorp/go-multierror"

	v1 "reconcile/api/v1"
)

// Error is a fault at one place in a manifest.
type Error struct {
	v1.Position
	Resource v1.ID // as much of it as is known
	Message  string
}

func (e *Error) Error() string {
	switch {
	case e.Line == 0:
		return e.Message
	case e.Resource.Kind == "":
		return fmt.Sprintf("%s: %s", e.Position, e.Message)
	case e.Resource.Name == "":
		return fmt.Sprintf("%s: %s: %s", e.Position, e.Resource.Kind, e.Message)
	}
	return fmt.Sprintf("%s: %s: %s", e.Position, e.Resource, e.Message)
}

func errorAt(r v1.Resource, field, format string, args ...any) *Error {
	return &Error{r.Head().At(field), r.Head().ID(), fmt.Sprintf(format, args...)}
}

// maxErrors is how many errors are reported before the rest are only counted.
const maxErrors = 200

// join returns all the errors as one, a line each, in the order of the files.
func join(errs []*Error) error {
	slices.SortStableFunc(errs, func(a, b *Error) int {
		return cmp.Or(strings.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line), cmp.Compare(a.Column, b.Column))
	})
	all := &multierror.Error{ErrorFormat: func(errs []error) string {
		var lines []string
		for _, err := range errs[:min(len(errs), maxErrors)] {
			lines = append(lines, err.Error())
		}
		if len(errs) > maxErrors {
			lines = append(lines, fmt.Sprintf("and %d more errors", len(errs)-maxErrors))
		}
		return strings.Join(lines, "\n")
	}}
	for _, err := range errs {
		all.Errors = append(all.Errors, err)
	}
	return all.ErrorOrNil()
}

// suggest names the known word that was probably meant, or else all of them.
func suggest(word string, known []string, otherwise string) string {
	fold := func(s string) string { return strings.ToLower(strings.NewReplacer("_", "", "-", "").Replace(s)) }
	best, least := "", min(len(word)/3+1, 3)+1
	for _, candidate := range known {
		if len(word) > 200 {
			break
		}
		if distance := levenshtein.ComputeDistance(fold(word), fold(candidate)); distance < least {
			best, least = candidate, distance
		}
	}
	if best != "" {
		return fmt.Sprintf("did you mean %q?", best)
	}
	return otherwise
}
