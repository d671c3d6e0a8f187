package controller

import (
	"regexp"
	"strings"

	v1 "reconcile/api/v1"
)

// ResourceError is the error of one resource in a report.
type ResourceError struct {
	Resource v1.ID
	Message  string
}

var leadingPosition = regexp.MustCompile(`^\S+:\d+(:\d+)?: `)

// Error names the resource on each line, after the position where there is one, as the loader does.
func (e ResourceError) Error() string {
	lines := strings.Split(e.Message, "\n")
	for i, line := range lines {
		if position := leadingPosition.FindString(line); !strings.HasPrefix(line, " ") {
			lines[i] = position + e.Resource.String() + ": " + line[len(position):]
		}
	}
	return strings.Join(lines, "\n")
}
